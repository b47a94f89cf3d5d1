"""List what each component is made of."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import require_anndata
from ..core.plan.options import whole_number


def top_features(adata: AnnData, n: int = 10, *, key: str = "bcv") -> pd.DataFrame:
    """The genes or terms with the largest loadings, by magnitude, in each component that :func:`factorize` wrote.

    Parameters
    ----------
    adata
        The data.
    n
        How many to list for each component. Variables with a loading of zero are never listed.
    key
        The name under which the factors were written.

    Returns
    -------
    pandas.DataFrame
        One row for each feature, largest first, with the columns `component` (its column in the scores, from 0),
        `feature` and `loading`.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> bcv.tl.factorize(adata)
    >>> bcv.tl.top_features(adata, 3).shape
    (15, 3)
    """
    require_anndata(adata)
    n = whole_number("n", n, 1)
    if f"{key}_loadings" not in adata.varm:
        raise ValueError(
            f"There are no loadings in .varm[{key + '_loadings'!r}]. Run bcv.tl.factorize(adata) first, after a run on "
            ".X or a layer."
        )
    loadings: np.ndarray = np.asarray(adata.varm[f"{key}_loadings"])
    top = np.argsort(-np.abs(loadings), axis=0, kind="stable")[:n].T
    component = np.repeat(np.arange(len(top)), top.shape[1])
    names = np.asarray(adata.var_names, dtype=object)[top.ravel()]
    table = pd.DataFrame({"component": component, "feature": names, "loading": loadings[top.ravel(), component]})
    return table[table["loading"] != 0].reset_index(drop=True)
