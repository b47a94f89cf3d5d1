"""PCA and the truncated SVD."""
