"""The recipe for microarray intensities."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from scipy import sparse

from ..core.advice.values.logs import LARGEST_LOG
from ..core.matrix import blocks
from ..core.matrix.blocks import Block
from ._looking import alerts_on_input
from ._steps import (
    Step,
    apply,
    check_n_top_genes,
    constants_of,
    dense_copy,
    layer_hint,
    matrix_of,
    recipe_name,
    steps_before,
)


def recipe_microarray(
    adata: AnnData,
    *,
    log: bool | None = None,
    floor: float | None = None,
    normalize: Literal["median", "quantile"] | None = None,
    n_top_genes: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Take log2 of microarray intensities, and optionally put the arrays on one scale.

    Missing values stay NaN, and no probe is removed. The result is dense.

    Parameters
    ----------
    adata
        Arrays x probes, with intensities in ``.X``.
    log
        None takes log2, but refuses data that looks logged already (no value above 30). True takes it regardless.
        False is for logged data.
    floor
        First raise smaller values to this. Without it, a value of zero or less cannot be logged and is an error.
    normalize
        ``"median"`` shifts each array's logs to a common median; ``"quantile"`` gives all arrays the same
        distribution. The default does neither, since published tables are usually normalised.
    n_top_genes
        Mark this many probes, those of largest variance, in ``var["highly_variable"]``.
    copy
        Return a changed copy and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if asked for. Sets ``.X``, ``layers["intensities"]`` (the input) and ``uns["bcv_recipe"]``.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.golub()
    >>> bcv.pp.recipe_microarray(adata, normalize="median")
    >>> adata.uns["bcv_recipe"]["summary"]
    'Took log2 of the intensities, shifted the arrays to a common median.'
    """
    X = matrix_of(adata, "recipe_microarray")
    if normalize not in ("median", "quantile", None):
        raise ValueError(f"`normalize` must be 'median', 'quantile' or None; got {normalize!r}.")
    take_log = log is None or bool(log)
    if floor is not None and not (0 if take_log else -np.inf) < floor < np.inf:
        raise ValueError(f"`floor` must be finite, and above 0 if logs are taken; got {floor}.")
    check_n_top_genes(n_top_genes)
    steps = steps_before(adata, "recipe_microarray", "intensities")
    values = dense_copy(X)
    if log is None and (top := np.nanmax(values)) <= LARGEST_LOG:
        raise ValueError(
            f"adata.X looks logged already: its largest value is {top:.3g}. Use it as it is, or pass log=False to run "
            f"only the other steps, or log=True to take logs anyway.{layer_hint(adata)}"
        )

    notices = alerts_on_input(adata, values)
    done = []
    if floor is not None:
        done.append(f"raised {(values < floor).sum():,} of {values.size:,} values to the floor of {floor:g}")
        np.maximum(values, floor, out=values)
    if take_log:
        if n_low := (values <= 0).sum():
            if causes := [each.text for each in notices]:
                raise ValueError(
                    f"{n_low:,} values of adata.X are zero or negative and have no log. {' '.join(causes)}"
                )
            other = f" For sequencing counts use {recipe_name('counts')}." if sparse.issparse(X) else ""
            raise ValueError(
                f"{n_low:,} values of adata.X are zero or negative (down to {np.nanmin(values):.3g}) and have no log. "
                f"Pass floor=1, or the background level, to raise them; or set them to NaN.{other}"
            )
        np.log2(values, out=values)
    done.append("took log2 of the intensities" if take_log else "took the values as already logged")

    observed = ~np.isnan(values)
    arrays, median, quantiles = values[observed.any(axis=1)], None, None
    if normalize == "median":
        median = float(np.nanmedian(arrays, axis=1).mean())
        done.append("shifted the arrays to a common median")
    elif normalize == "quantile":
        quantiles = _mean_quantiles(arrays)
        done.append("quantile-normalised the arrays")
    constants = constants_of(adata, floor=floor, log=take_log, median=median, quantiles=quantiles)
    _normalise(values, constants)
    variable = None
    if n_top_genes is not None:
        variance = np.ma.masked_invalid(values).var(axis=0, ddof=1).filled(-1)
        variable = np.zeros(adata.n_vars, dtype=bool)
        variable[np.argsort(-variance, kind="stable")[:n_top_genes]] = True
        done.append(f"marked the {variable.sum():,} most variable of {adata.n_vars:,} probes")
    if not observed.all():
        done.append(f"left {(~observed).sum():,} missing values as NaN")

    adata = apply(
        adata,
        values,
        [*steps, Step("recipe_microarray", ", ".join(done), "intensities", constants)],
        copy=copy,
        notices=notices,
    )
    if variable is not None:
        adata.var["highly_variable"] = variable
    return adata if copy else None


def microarray_again(block: Block, constants: Mapping[str, Any], at: np.ndarray) -> Block:
    """The recipe for new arrays, which are given the reference's median or distribution."""
    values = np.maximum(blocks.dense(block), constants.get("floor", -np.inf))
    if constants["log"]:
        if (values <= 0).any():
            raise ValueError(
                "The new data has values of zero or less, which have no log. Raise them, or set them to NaN."
            )
        np.log2(values, out=values)
    _normalise(values, constants)
    return values


def _mean_quantiles(arrays: np.ndarray) -> np.ndarray:
    grid, quantiles = np.linspace(0, 1, arrays.shape[1]), np.zeros(arrays.shape[1])
    for row in arrays:
        ordered = np.sort(row[~np.isnan(row)])
        quantiles += np.interp(grid, np.linspace(0, 1, ordered.size), ordered) / len(arrays)
    return quantiles


def _normalise(values: np.ndarray, constants: Mapping[str, Any]) -> None:
    """Give each row that median or those quantiles, in place. Ties share their mean rank, and NaN stays NaN."""
    from scipy.stats import rankdata

    for row in values:
        if (seen := ~np.isnan(row)).any() and "median" in constants:
            row += constants["median"] - np.median(row[seen])
        elif seen.any() and (quantiles := constants.get("quantiles")) is not None:
            levels = (rankdata(row[seen]) - 1) / (seen.sum() - 1) if seen.sum() > 1 else 0.5
            row[seen] = np.interp(levels, np.linspace(0, 1, len(quantiles)), quantiles)
