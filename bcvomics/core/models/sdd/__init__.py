"""The semi-discrete decomposition."""
