"""Fit the chosen model to all of the data."""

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
from ..core.plan.options import boolean, check_options, whole_number
from ._select import select, var_checksum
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
    """Fit the model that :func:`rank` scored to all of the data, with the same layer, variables and whitening.

    The factors are on the data's own scale, also after whitening: the data is about `scores @ loadings.T`, plus the
    column means for PCA.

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

        - `.obsm["X_name"]`: the scores, observations x rank.
        - `.varm["name_loadings"]`: the loadings, variables x rank, zero for variables that were masked out.
        - `.var["name_mean"]`: the column means, for PCA.
        - `.obs["name_cluster"]`: the labels, for k-means, whose loadings are the centres.
        - `.uns["name_factors"]`: `model`, `rank` and `format_version`. After a run on `obsm`, the `loadings` and
          `mean` are here too.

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
    params = chosen.params
    _require_same_data(adata, params)
    if rank is None and chosen.rank == 0:
        raise ValueError("The chosen rank is 0, so there are no components to fit. To fit some anyway, pass rank=.")
    rank = chosen.rank if rank is None else whole_number("rank", rank, 1)
    repeated = {option: params[option] for option in ("model", "aim", "residual", "loss", "whiten", "random_state")}
    options = check_options(**repeated, n_jobs=n_jobs, progress=progress)
    if rank > (limit := options.model.rank_limit(*params["shape"])):
        raise ValueError(f"rank={rank} is more than the matrix can fit. The limit is {limit}.")

    selection = select(adata, params.get("layer"), params.get("obsm"), params.get("var_mask"))
    fitted = factors.factorize(selection.source, rank, options, selection.labels)
    mask = np.ones(adata.n_vars, bool) if params.get("var_mask") is None else params["var_mask"]
    if params.get("obsm") is None and (scales := whitened_scales(adata, params.get("layer"))) is not None:
        fitted = factors.untransformed(fitted, Transform(row_weights=1 / scales[0], column_weights=1 / scales[1][mask]))

    adata = adata.copy() if copy else adata
    _write(adata, name, fitted, None if params.get("obsm") else mask, params)
    logger.info("Stored %d components in .obsm[%r] and .varm[%r]", rank, f"X_{name}", f"{name}_loadings")
    return adata if copy else None


def _require_same_data(adata: AnnData, params: Mapping[str, Any]) -> None:
    if (shape := tuple(map(int, params["adata_shape"]))) != adata.shape:
        raise ValueError(
            f"The rank was chosen when the object's shape was {shape}, and it is now {adata.shape}. "
            "Run bcv.tl.rank again."
        )
    mask = params.get("var_mask")
    if mask is not None and not mask.all() and params["var_checksum"] != var_checksum(adata):
        raise ValueError("The variables were renamed or reordered since the rank was chosen. Run bcv.tl.rank again.")


def _write(adata: AnnData, name: str, fitted: Factors, mask: np.ndarray | None, params: Mapping[str, Any]) -> None:
    """Write the factors, and clear what an earlier model left under the same name. An embedding has no `mask`."""
    record: dict[str, Any] = {
        "model": params["model"],
        "aim": params["aim"],
        "rank": fitted.scores.shape[1],
        "format_version": 1,
    }
    adata.obsm[f"X_{name}"] = np.ascontiguousarray(fitted.scores)
    if f"{name}_factors" in adata.uns:
        clear_themes(adata, name)
        adata.varm.pop(f"{name}_loadings", None)
        for frame, column in ((adata.var, f"{name}_mean"), (adata.obs, f"{name}_cluster")):
            if isinstance(frame, pd.DataFrame) and column in frame.columns:
                del frame[column]
    if mask is None:
        record |= {"loadings": fitted.loadings} | ({} if fitted.mean is None else {"mean": fitted.mean})
    else:
        adata.varm[f"{name}_loadings"] = _on_all_variables(fitted.loadings, mask)
        if fitted.mean is not None:
            adata.var[f"{name}_mean"] = _on_all_variables(fitted.mean, mask)
    if fitted.labels is not None:
        names = [str(label) for label in range(record["rank"])]
        adata.obs[f"{name}_cluster"] = pd.Categorical.from_codes(fitted.labels, names)
    if params["aim"] == "themes":
        record |= write_themes(adata, name, fitted, mask)
    adata.uns[f"{name}_factors"] = record


def _on_all_variables(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(mask), *values.shape[1:]))
    padded[mask] = values
    return padded
