"""Tools that compute on an AnnData and store the outcome in it."""

from ._compare import compare
from ._factorize import factorize, top_features
from ._rank import rank, result

__all__ = ["compare", "factorize", "rank", "result", "top_features"]
