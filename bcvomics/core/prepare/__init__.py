"""From the user's values to the matrix that is fitted."""
