"""Compositions as centred log ratios."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from ..core.advice.values.lineages import lineage_alert
from ..core.matrix import blocks
from ..core.matrix.blocks import Block
from ._steps import Step, apply, constants_of, dense_copy, matrix_of, recipe_name, steps_before


def recipe_clr(adata: AnnData, *, copy: bool = False) -> AnnData | None:
    """Take the centred log ratios of shares or counts, such as those of the taxa in a microbiome.

    Each row is scaled to add up to 1, logged, and then centred. If there are zeros, which have no log, half of the
    smallest share is first added to every cell. The result is dense.

    Parameters
    ----------
    adata
        Samples x parts in ``.X``.
    copy
        Return a changed copy and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if asked for. Sets ``.X``, ``layers["composition"]`` (the input) and ``uns["bcv_recipe"]``.

    Examples
    --------
    >>> import anndata, numpy as np, bcvomics as bcv
    >>> adata = anndata.AnnData(np.exp([[0.0, 2.0], [5.0, 1.0]]))
    >>> bcv.pp.recipe_clr(adata)
    >>> adata.X.round(6)
    array([[-1.,  1.],
           [ 2., -2.]])
    """
    values, steps = dense_copy(matrix_of(adata, "recipe_clr")), steps_before(adata, "recipe_clr", "composition")
    shares = _shares(values)
    if not (shares > 0).any():
        raise ValueError(recipe_name("clr") + " needs shares or counts, and every value is zero. Check the filtering.")
    added = float(shares[shares > 0].min() / 2) if (shares == 0).any() else 0.0
    clause = "took centred log ratios" + (f", after adding {added:.3g} to every share for the zeros" if added else "")
    step = Step("recipe_clr", clause, "composition", constants_of(adata, added=added))
    notices = list(filter(None, [lineage_alert(values, adata.var_names)]))
    adata = apply(adata, _centred_logs(shares, added), [*steps, step], copy=copy, notices=notices)
    return adata if copy else None


def clr_again(block: Block, constants: Mapping[str, Any], at: np.ndarray) -> Block:
    """The recipe for new rows."""
    shares = _shares(blocks.dense(block))
    if not constants["added"] and (shares == 0).any():
        raise ValueError("The new data has zeros, and the reference had none. Set them to NaN, or to a small share.")
    return _centred_logs(shares, constants["added"])


def _shares(values: np.ndarray) -> np.ndarray:
    if (values < 0).any():
        raise ValueError(
            recipe_name("clr") + f" needs shares or counts, but there are values down to {np.nanmin(values):.3g}. "
            "Give it the values from before any log or scaling."
        )
    totals = np.nansum(values, axis=1, keepdims=True)
    return values / np.where(totals > 0, totals, 1)


def _centred_logs(shares: np.ndarray, added: float) -> np.ndarray:
    logs = np.log(shares + added)
    return logs - np.nansum(logs, axis=1, keepdims=True) / np.maximum(np.sum(~np.isnan(logs), axis=1, keepdims=True), 1)
