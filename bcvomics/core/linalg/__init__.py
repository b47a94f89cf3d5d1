"""Leading singular vectors of matrices that are centred, or rotated, only implicitly."""
