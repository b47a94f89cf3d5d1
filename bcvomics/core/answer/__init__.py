"""From a curve to a rank, and to its summary."""
