"""Arrays in, numbers out. Internal: nothing here is imported by users, and nothing imports anndata or matplotlib."""

# It stands here because each result records it.
__version__ = "0.4.0"
