"""Matrix access: the one place that knows dense, sparse, on-disk and Dask containers."""
