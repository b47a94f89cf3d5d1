"""Fits that see only some cells, and the scattered hold-outs that they score."""
