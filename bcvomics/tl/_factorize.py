"""Fit the chosen model to all of the data."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import require_key, require_writable, stored_result, whitened_scales
from ..core import factors
from ..core.jobs.job import Factors
from ..core.matrix.source import Transform
from ..core.notices import logger
from ..core.plan.docstrings import with_shared_docs
from ..core.plan.options import Options, boolean, whole_number
from ..core.result import Result
from ._stale import repeat
from ._themes import clear_themes, write_themes


@with_shared_docs
def factorize(
    adata: AnnData,
    *,
    rank: int | None = None,
    key: str = "bcv",
    key_added: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Fit the model that :func:`rank` scored to all of the data, prepared in the same way.

    The factors are on the data's own scale, also after whitening: the data is about `scores @ loadings.T`, plus the
    column means for PCA, plus the effects of any covariates. After `aim="detect"` the scores are an embedding for
    `sc.pp.neighbors(adata, use_rep="X_bcv")`. After `aim="themes"` they are the topics or the scales; see
    :doc:`themes` for their scale, and for the further slots such as `.var["name_theme"]`.

    Parameters
    ----------
    adata
        The data, with a stored result.
    rank
        The number of components. `None` uses the chosen rank.
    key
        The `key_added` of the run of :func:`rank`.
    key_added
        The name under which to write, called `name` below. `None` uses `key`.
    {threads}
    {copy}

    Returns
    -------
    AnnData or None
        The copy, if `copy`. These are written:

        - `.obsm["X_name"]`: the scores, observations x rank; NaN for observations that were masked out.
        - `.varm["name_loadings"]`: the loadings, variables x rank, zero for variables that were masked out.
        - `.var["name_mean"]`: the column means, for PCA.
        - `.obs["name_cluster"]`: the labels, for k-means, whose loadings are the centres.
        - `.uns["name_factors"]`: `model`, `aim`, `rank` and `format_version`. After a run on `obsm`, or on a `.raw`
          with other variables, the `loadings`, the `mean` and the names of the `features` are here instead.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> bcv.tl.factorize(adata)
    >>> adata.obsm["X_bcv"].shape, adata.varm["bcv_loadings"].shape
    ((300, 5), (100, 5))
    """
    require_writable(adata, copy=boolean("copy", copy))
    name = key if key_added is None else key_added
    require_key(name)
    chosen = stored_result(adata, key)
    selection, options = repeat(adata, chosen.params, n_jobs, progress)
    rank = checked_rank(rank, chosen, options)
    fitted = factors.factorize(selection.source, rank, options, selection.labels, selection.covariates)
    fitted = _before_whitening(fitted, adata, selection.params, options)

    adata = adata.copy() if copy else adata
    _clear(adata, name)
    record = _write(adata, name, fitted, selection.params, options)
    adata.uns[f"{name}_factors"] = record | {"result_checksum": curve_checksum(chosen)}
    logger.info("Stored %d components in .obsm[%r] and .varm[%r]", rank, f"X_{name}", f"{name}_loadings")
    return adata if copy else None


def curve_checksum(result: Result) -> int:
    """A number by which factors are tied to the run that chose their rank."""
    return zlib.crc32(np.asarray(result.error, "<f8").tobytes())


def checked_rank(rank: int | None, chosen: Result, options: Options) -> int:
    """The number of components to fit."""
    if rank is None and chosen.rank == 0:
        raise ValueError("The chosen rank is 0, so there are no components to fit. To fit some anyway, pass rank=.")
    rank = chosen.rank if rank is None else whole_number("rank", rank, 1)
    if rank > (limit := options.model.rank_limit(*chosen.params["shape"])):
        raise ValueError(f"rank={rank} is more than the matrix can fit. The limit is {limit}.")
    return rank


def _before_whitening(fitted: Factors, adata: AnnData, params: Mapping[str, Any], options: Options) -> Factors:
    """The factors on the scale that the matrix had before `pp.whiten`, if that was run."""
    if params["obsm"] is not None or params["use_raw"] or options.aim == "themes":
        return fitted
    if (scales := whitened_scales(adata, params["layer"])) is None:
        return fitted
    rows, columns = (
        each if mask is None else each[mask]
        for each, mask in zip(scales, (params["obs_mask"], params["var_mask"]), strict=True)
    )
    return factors.untransformed(fitted, Transform(row_weights=1 / rows, column_weights=1 / columns))


def _clear(adata: AnnData, name: str) -> None:
    """Remove what an earlier model left under the same name."""
    if f"{name}_factors" not in adata.uns:
        return
    if adata.is_view:
        # Setting this turns a view into a copy, from which things can be removed.
        adata.uns[f"{name}_factors"] = {}
    clear_themes(adata, name)
    adata.varm.pop(f"{name}_loadings", None)
    adata.uns.pop(f"{name}_components", None)
    for frame, column in ((adata.var, f"{name}_mean"), (adata.obs, f"{name}_cluster")):
        if isinstance(frame, pd.DataFrame) and column in frame.columns:
            del frame[column]


def _write(adata: AnnData, name: str, fitted: Factors, params: Mapping[str, Any], options: Options) -> dict[str, Any]:
    """Write the slots outside `.uns`, and return the record for it."""
    rank, rows = fitted.scores.shape[1], params["obs_mask"]
    record: dict[str, Any] = {"model": options.model_name, "aim": options.aim, "rank": rank, "format_version": 1}
    adata.obsm[f"X_{name}"] = _padded(fitted.scores, rows, np.nan)
    by_variable = {"loadings": fitted.loadings} | ({} if fitted.mean is None else {"mean": fitted.mean})
    mask = np.ones(len(fitted.loadings), bool) if params["var_mask"] is None else params["var_mask"]
    raw: Any = adata.raw
    has_own_variables = params["obsm"] is not None or (params["use_raw"] and not raw.var_names.equals(adata.var_names))
    if has_own_variables:
        record |= by_variable
        if params["use_raw"]:
            record["features"] = np.asarray(raw.var_names[mask], dtype=object)
    else:
        adata.varm[f"{name}_loadings"] = _padded(fitted.loadings, mask, 0.0)
        if fitted.mean is not None:
            adata.var[f"{name}_mean"] = _padded(fitted.mean, mask, 0.0)
    if fitted.labels is not None:
        codes = _padded(fitted.labels, rows, -1)
        adata.obs[f"{name}_cluster"] = pd.Categorical.from_codes(codes, [str(label) for label in range(rank)])
    if options.aim == "themes":
        record |= write_themes(adata, name, fitted, None if has_own_variables else mask, rows=rows)
    return record


def _padded(values: np.ndarray, mask: np.ndarray | None, filling: float) -> np.ndarray:
    """The values at the positions in `mask`, and `filling` at the others."""
    if mask is None:
        return np.ascontiguousarray(values)
    padded = np.full((len(mask), *values.shape[1:]), filling, values.dtype)
    padded[mask] = values
    return padded
