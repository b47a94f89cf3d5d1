"""The recipe for two-way tables, such as yield by genotype and environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._anndata import RECIPE_KEY
from ..core.matrix import blocks
from ..core.matrix.blocks import Block
from ..core.notices import alert, some, warn
from ._steps import Step, apply, constants_of, dense_copy, matrix_of, recipe_name, steps_before


def recipe_interaction(adata: AnnData, *, copy: bool = False) -> AnnData | None:
    """Remove additive row and column effects, leaving the interaction (Owen and Perry 2009, section 3).

    The effects are fitted by least squares to the observed cells, so they are right for incomplete tables, where
    subtracting row and column means is not. Missing cells stay NaN. The result is dense.

    Parameters
    ----------
    adata
        A two-way table in ``.X``, such as genotypes x environments.
    copy
        Return a changed copy and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if asked for. Sets ``.X``, ``layers["table"]`` (the input), ``obs["main_effect"]`` and
        ``var["main_effect"]`` (each with mean zero) and ``uns["bcv_recipe"]``, which has the ``"grand_mean"``.

    Examples
    --------
    >>> import anndata, numpy as np, bcvomics as bcv
    >>> adata = anndata.AnnData(np.array([[1.0, 2.0], [3.0, 8.0]]))
    >>> bcv.pp.recipe_interaction(adata)
    >>> adata.X
    array([[ 1., -1.],
           [-1.,  1.]])
    """
    X = matrix_of(adata, "recipe_interaction")
    if min(adata.shape) < 2:
        raise ValueError(
            f"An interaction needs two rows and two columns, and adata has shape {adata.shape}. "
            "Reshape a long table with DataFrame.pivot first."
        )
    steps = steps_before(adata, "recipe_interaction", "table")
    values = dense_copy(X)
    if sparse.issparse(X):
        warn(
            alert(
                "zeros_as_measurements",
                f"{recipe_name('interaction')} takes the zeros of a sparse matrix as measurements, and its result is "
                "dense. If they are missing cells, pass a dense table with NaN in their place.",
            )
        )
    observed = ~np.isnan(values)
    for what, names, seen in (("rows", adata.obs_names, observed), ("columns", adata.var_names, observed.T)):
        if len(thin := names[seen.sum(axis=1) < 2]):
            warn(
                alert(
                    "too_few_observed",
                    f"{len(thin):,} {what} have fewer than two observed cells, so they can show no interaction: "
                    f"{some(list(thin))}. They are kept; consider dropping them.",
                    concerns=thin,
                )
            )

    mean = np.nanmean(values)
    values -= mean
    total = np.nansum(values**2)
    row, column = _additive_fit(values, observed)
    values -= row[:, None]
    values -= column

    clause = "removed additive row and column effects"
    if total > 0:
        clause += f" ({max(1 - np.nansum(values**2) / total, 0):.1%} of the variance)"
    if not observed.all():
        clause += f", fitted to the observed cells, with {(~observed).sum():,} missing cells left as NaN"
    step = Step("recipe_interaction", clause, "table", constants_of(adata, levels=mean + column))
    adata = apply(adata, values, [*steps, step], copy=copy)
    adata.obs["main_effect"] = row - np.nanmean(row)
    adata.var["main_effect"] = column - np.nanmean(column)
    adata.uns[RECIPE_KEY]["grand_mean"] = float(mean + np.nanmean(row) + np.nanmean(column))
    return adata if copy else None


def interaction_again(block: Block, constants: Mapping[str, Any], at: np.ndarray) -> Block:
    """The recipe for new rows: the columns keep their effects, and each row has its own."""
    values = blocks.dense(block) - constants["levels"][at]
    n_observed = np.maximum(np.sum(~np.isnan(values), axis=1, keepdims=True), 1)
    return values - np.nansum(values, axis=1, keepdims=True) / n_observed


def _additive_fit(values: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares row and column effects of a table with mean zero; NaN where nothing is observed."""
    if observed.all():
        return values.mean(axis=1), values.mean(axis=0)
    if values.shape[0] < values.shape[1]:
        column, row = _additive_fit(values.T, observed.T)
        return row, column
    mask, filled = observed.astype(np.float64), np.where(observed, values, 0)
    per_row, per_column = np.maximum(mask.sum(axis=1), 1), mask.sum(axis=0)
    row_mean = filled.sum(axis=1) / per_row
    # Eliminating the row effects leaves a system the size of the shorter side. It is singular, once for each
    # connected part of the table, but all its solutions give the same residuals.
    system = np.diag(per_column) - mask.T @ (mask / per_row[:, None])
    strength, directions = np.linalg.eigh(system)
    solid = strength > 1e-11 * per_column.max()
    target = filled.sum(axis=0) - row_mean @ mask
    column = directions[:, solid] @ (target @ directions[:, solid] / strength[solid])
    row = row_mean - mask @ column / per_row
    return np.where(observed.any(axis=1), row, np.nan), np.where(per_column > 0, column, np.nan)
