"""Tools that compute on an AnnData and store the outcome in it."""

from ._compare import compare
from ._components import components
from ._factorize import factorize
from ._project import project
from ._rank import rank, result
from ._rank_by import rank_by
from ._surrogates import surrogates
from ._tables import loadings, scales, shares_by, top_documents, top_features

__all__ = [
    "compare",
    "components",
    "factorize",
    "loadings",
    "project",
    "rank",
    "rank_by",
    "result",
    "scales",
    "shares_by",
    "surrogates",
    "top_documents",
    "top_features",
]
