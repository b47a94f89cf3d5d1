"""Other ways to choose a rank, to set beside bi-cross-validation."""

from ._compare import compare

__all__ = ["compare"]
