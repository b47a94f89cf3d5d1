"""Tools that compute on an AnnData and store the outcome in it."""

from ._factorize import factorize, top_features
from ._rank import rank, result

__all__ = ["factorize", "rank", "result", "top_features"]
