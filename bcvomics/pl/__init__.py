"""Plots of what the tools stored."""

from ._compare import compare
from ._components import components, loadings, top_features
from ._rank import rank, rank_by, spectrum, stability
from ._scores import scores
from ._sources import profiles, shares
from ._themes import topics, tree

__all__ = [
    "compare",
    "components",
    "loadings",
    "profiles",
    "rank",
    "rank_by",
    "scores",
    "shares",
    "spectrum",
    "stability",
    "top_features",
    "topics",
    "tree",
]
