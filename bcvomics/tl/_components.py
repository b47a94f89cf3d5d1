"""Say what each component is, and read the stored table back."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import require_writable, stored_result
from ..core.aims.themes.topics import relevance
from ..core.components import describe, explained
from ..core.notices import logger, some
from ..core.plan.docstrings import with_shared_docs
from ..core.plan.options import boolean, whole_number
from ..core.result import FORMAT_VERSION, Result
from ..core.wording import echo, named, say
from ._factorize import checked_rank, curve_checksum
from ._select import column, covariate_frame
from ._stale import repeat

EXPLAINED = "r2_"


@with_shared_docs
def components(
    adata: AnnData,
    obs: str | Iterable[str] | None = None,
    *,
    n_features: int = 5,
    gene_symbols: str | None = None,
    key: str = "bcv",
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> pd.DataFrame | AnnData:
    """Describe each component, so that depth, batch, a rare type and noise can be told apart.

    The components are those that :func:`factorize` wrote under `key`, or else those of the chosen rank. This fits all
    observations once more, and each half of them.

    Parameters
    ----------
    adata
        The data, after :func:`rank` with PCA, the SVD or NMF.
    obs
        Columns of `.obs` to set against the components.
    n_features
        How many leading genes or terms to name.
    gene_symbols
        The column of `.var` to name them by, instead of `.var_names`.
    key
        The `key_added` of the run of :func:`rank`.
    {threads}
    {copy}

    Returns
    -------
    pandas.DataFrame or AnnData
        One row for each component, counted from 0, or the copy if `copy`. `.uns[key + "_components"]` gets the table.

        - `variance_ratio`: its share of the variance, after any whitening and covariates. Without centring it is a
          share of the sum of squares, and a topic's is its share of the documents.
        - `heldout_gain`: how far the held-out loss falls on going up to this many components, as a share of the loss
          at the lowest rank. Only for PCA and the SVD is that step this very component.
        - `recurrence`: from 0 to 1, how alike it comes out in two disjoint halves of the observations.
        - `n_cells`: about how many observations carry it. Normally distributed scores give a third of all.
        - `top_features`: its leading genes or terms; `(-)` marks one that falls as the score rises.
        - `r2_NAME`, for each name in `obs`: the share of its scores' variance that this column explains, beyond chance.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> list(bcv.tl.components(adata).columns)
    ['variance_ratio', 'heldout_gain', 'recurrence', 'n_cells', 'top_features']
    """
    require_writable(adata, copy=boolean("copy", copy))
    chosen, n_features = stored_result(adata, key), whole_number("n_features", n_features, 1)
    require_describable(chosen.params["model"])
    against = covariate_frame(adata, obs, "obs")
    selection, options = repeat(adata, chosen.params, n_jobs, progress)
    names = _feature_names(adata, selection.params, selection.labels.column_names, gene_symbols)

    rank, index = _rank_in_use(adata, key, chosen), pd.RangeIndex(0, name="component")
    table = pd.DataFrame({"variance_ratio": [], "heldout_gain": [], "recurrence": []}, index)
    table["n_cells"], table["top_features"] = np.zeros(0, np.int64), pd.Series(index=index, dtype=object)
    scores = np.zeros((selection.source.shape[0], 0))
    if rank:
        found = describe(
            selection.source, checked_rank(rank, chosen, options), options, selection.labels, selection.covariates
        )
        scores, index = found.factors.scores, pd.RangeIndex(rank, name="component")
        is_topics = options.aim == "themes" and options.model.non_negative
        weights = relevance(found.factors.loadings) if is_topics else np.abs(found.factors.loadings)
        leading = pd.Series(_leading(found.factors.loadings, weights, names, n_features), index, object)
        values = (found.variance_share, _gains(chosen, rank), found.recurrence, found.n_rows, leading)
        table = pd.DataFrame(dict(zip(table.columns, values, strict=True)), index)
    rows = selection.params["obs_mask"]
    for name, values in () if against is None else against.items():
        table[f"{EXPLAINED}{name}"] = explained(scores, values if rows is None else values[rows])

    adata = adata.copy() if copy else adata
    # A column's name may hold a slash, which no store takes as a key.
    numbered = table.set_axis([str(position) for position in range(table.shape[1])], axis=1)
    adata.uns[f"{key}_components"] = {
        "table": numbered.reset_index(drop=True),
        "columns": np.array(list(table.columns), dtype=object),
        "format_version": FORMAT_VERSION,
    }
    logger.info("Stored the table of %d components in .uns[%r]", rank, f"{key}_components")
    return adata if copy else table


def require_describable(model: str) -> None:
    """Refuse the models whose components are discrete."""
    if model not in ("pca", "svd", "nmf"):
        raise ValueError(
            say("Only the components of PCA, the SVD and NMF are described, not those of ", echo(model=model), ".")
        )


def _rank_in_use(adata: AnnData, key: str, chosen: Result) -> int:
    """The rank of the stored factors, if they come from this result."""
    record = adata.uns.get(f"{key}_factors")
    if isinstance(record, Mapping) and int(np.asarray(record.get("result_checksum", -1))) == curve_checksum(chosen):
        return int(np.asarray(record["rank"]))
    return chosen.rank


def _feature_names(adata: AnnData, params: Mapping[str, Any], names: Any, gene_symbols: str | None) -> Any:
    if gene_symbols is None:
        return names
    var = adata.raw.var if params["use_raw"] and adata.raw is not None else adata.var
    if params["obsm"] is not None or gene_symbols not in var.columns:
        has = some(list(var.columns), 20) or "none"
        raise ValueError(
            named("gene_symbols") + f" must be a column of .var that names the ranked variables. It has: {has}."
        )
    symbols = column(var, gene_symbols).astype(object)
    symbols = symbols if params["var_mask"] is None else symbols[params["var_mask"]]
    return np.where(symbols.isna(), np.asarray(names, dtype=object), symbols)


def _leading(loadings: np.ndarray, weights: np.ndarray, names: Any, n_features: int) -> list[str]:
    def signed(row: int, loading: float) -> str:
        return f"{row if names is None else names[row]}{' (-)' if loading < 0 else ''}"

    top = np.argsort(-weights, axis=0, kind="stable")[:n_features].T
    return [
        ", ".join(signed(row, own[row]) for row in rows if own[row]) for own, rows in zip(loadings.T, top, strict=True)
    ]


def _gains(chosen: Result, rank: int) -> np.ndarray:
    """NaN where one of the two ranks was not tried, and for the first theme: one group has nothing to be told from."""
    error = pd.Series(chosen.error, chosen.ranks).reindex(range(rank + 1))
    if chosen.params["aim"] == "themes":
        error[0] = np.nan
    return (error.to_numpy()[:-1] - error.to_numpy()[1:]) / (chosen.error[0] or 1.0)


def stored_components(adata: AnnData, key: str) -> pd.DataFrame:
    """The table as :func:`components` returned it, after any round trip through a file."""
    stored = adata.uns.get(f"{key}_components")
    if not isinstance(stored, Mapping) or not {"format_version", "table", "columns"} <= set(stored):
        raise ValueError(f"adata.uns[{key + '_components'!r}] holds no table. Run bcv.tl.components(adata) first.")
    table = stored["table"] if isinstance(stored["table"], pd.DataFrame) else stored["table"].to_memory()
    named_table = table.set_axis([str(name) for name in np.asarray(stored["columns"])], axis=1)
    return named_table.set_axis(pd.RangeIndex(len(table), name="component"))
