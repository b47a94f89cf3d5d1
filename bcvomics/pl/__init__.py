"""Plots of what the tools stored."""

from ._compare import compare
from ._components import components
from ._loadings import loadings
from ._profiles import profiles
from ._rank import rank
from ._rank_by import rank_by
from ._scores import scores
from ._shares import shares
from ._spectrum import spectrum
from ._top_features import top_features
from ._topics import topics
from ._tree import tree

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
    "top_features",
    "topics",
    "tree",
]
