"""List what each component is made of."""

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.aims.themes.topics import relevance
from ..core.plan.options import whole_number
from ._loadings import stored_loadings


def top_features(adata: AnnData, n: int = 10, *, key: str = "bcv", gene_symbols: str | None = None) -> pd.DataFrame:
    """The genes or terms with the largest loadings, by magnitude, in each component that :func:`factorize` wrote.

    The topics of `aim="themes"` are ranked by relevance instead: a term's loading times the topic's share of that
    term's loadings, so that words common to all topics do not lead.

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
        `feature` and `loading`; for topics, also `relevance`.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> bcv.tl.factorize(adata)
    >>> bcv.tl.top_features(adata, 3).shape
    (15, 3)
    """
    loadings = stored_loadings(adata, key, gene_symbols)
    n, values = whole_number("n", n, 1), loadings.values
    weights = relevance(values) if loadings.are_topics else np.abs(values)
    top = np.argsort(-weights, axis=0, kind="stable")[:n].T
    component, feature = np.repeat(np.arange(len(top)), top.shape[1]), top.ravel()
    table = pd.DataFrame(
        {"component": component, "feature": loadings.names[feature], "loading": values[feature, component]}
    )
    if loadings.are_topics:
        table["relevance"] = weights[feature, component]
    return table[table["loading"] != 0].reset_index(drop=True)
