"""List what each component is made of."""

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.models.fit import Fit
from ..core.models.sources.fit import Sources
from ..core.models.topics.fit import Topics
from ..core.plan.options import whole_number
from ._stored_fit import stored_fit


def top_features(adata: AnnData, n: int = 10, *, key: str = "bcv", gene_symbols: str | None = None) -> pd.DataFrame:
    """The genes or terms with the largest loadings, by magnitude, in each component that :func:`factorize` wrote.

    The topics of `aim="themes"` are ranked by relevance instead: a term's loading times the topic's share of that
    term's loadings, so that words common to all topics do not lead. The markers of `aim="sources"` are ranked in a like
    way, by how far they stand above the other sources.

    Parameters
    ----------
    adata
        The data.
    n
        How many to list for each component. Variables with a loading of zero are never listed.
    key
        The name under which the factors were written.
    gene_symbols
        The column of `.var` to name the variables by, instead of `.var_names`.

    Returns
    -------
    pandas.DataFrame
        One row for each feature, largest first, with the columns `component` (its column in the scores, from 0),
        `feature` and `loading`; for topics and sources, also `relevance`.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> bcv.tl.factorize(adata)
    >>> bcv.tl.top_features(adata, 3).shape
    (15, 3)
    """
    stored = stored_fit(adata, key, gene_symbols)
    return leading(stored.fit, stored.names, whole_number("n", n, 1))


def leading(fit: Fit, names: np.ndarray, n: int) -> pd.DataFrame:
    """The table of :func:`top_features`."""
    importance = fit.importance()
    top = np.argsort(-importance, axis=0, kind="stable")[:n].T
    component, feature = np.repeat(np.arange(len(top)), top.shape[1]), top.ravel()
    table = pd.DataFrame(
        {"component": component, "feature": names[feature], "loading": fit.loadings[feature, component]}
    )
    if isinstance(fit, Topics | Sources):
        table["relevance"] = importance[feature, component]
    return table[table["loading"] != 0].reset_index(drop=True)
