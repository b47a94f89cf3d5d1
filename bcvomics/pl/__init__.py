"""Plots of what the tools stored."""

from ._rank import rank
from ._top_features import top_features

__all__ = ["rank", "top_features"]
