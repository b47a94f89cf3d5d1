"""Arrays in, numbers out. Internal: nothing here is imported by users, and nothing imports anndata or matplotlib."""
