"""Plots of what the tools stored."""

from ._compare import compare
from ._rank import rank
from ._top_features import top_features

__all__ = ["compare", "rank", "top_features"]
