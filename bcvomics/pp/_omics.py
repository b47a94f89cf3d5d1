"""The recipes for sequencing counts, microarray intensities and compositions."""

from collections.abc import Mapping
from typing import Any, Literal
from warnings import catch_warnings, filterwarnings

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._kinds import SHALLOWEST_SAMPLE
from ..core.checks.logs import LARGEST_LOG
from ..core.checks.profile import droplet_alert, lineage_alert
from ..core.checks.values import MOST_ROWS, check_values, evenly
from ..core.matrix import blocks
from ..core.matrix.blocks import Block
from ..core.notices import Notice, alert, some
from ..core.prepare.survey import Labels
from ._steps import (
    Step,
    apply,
    constants_of,
    count_problem,
    dense_copy,
    layer_hint,
    matrix_of,
    steps_before,
    whole_share,
)

_FEWEST_WHOLE = 0.05
_VALUES_CHECKED = 100_000


def recipe_counts(
    adata: AnnData, *, target_sum: float | None = None, n_top_genes: int | None = 2000, copy: bool = False
) -> AnnData | None:
    """Log-normalise raw counts and mark the highly variable genes.

    Runs scanpy's ``normalize_total``, ``log1p`` and ``highly_variable_genes``. No cell or gene is removed, and
    sparse data stays sparse.

    Parameters
    ----------
    adata
        Cells or samples x genes, with raw counts in ``.X``. They may be estimates, as from salmon or RSEM.
    target_sum
        The total to which each cell is scaled. By default, the median total of the cells that have any counts.
    n_top_genes
        How many genes to mark. With None, or if there are no more genes than this, ``.var`` is left as it is.
    copy
        Return a changed copy and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if asked for. Sets ``.X``, ``layers["counts"]`` (the input), ``var["highly_variable"]``,
        ``uns["log1p"]`` and ``uns["bcv_recipe"]``.

    Examples
    --------
    >>> import anndata, numpy as np, bcvomics as bcv
    >>> adata = anndata.AnnData(np.array([[1, 3, 0], [4, 2, 2], [5, 0, 7]]))
    >>> bcv.pp.recipe_counts(adata)
    >>> adata.uns["bcv_recipe"]["summary"]
    'Scaled each cell to 8 counts and took log(1 + x).'
    """
    import scanpy as sc

    X = matrix_of(adata, "recipe_counts")
    if target_sum is not None and not 0 < target_sum < np.inf:
        raise ValueError(f"target_sum must be a positive number; got {target_sum}. Leave it out for the median total.")
    _check_n_top_genes(n_top_genes)
    steps = steps_before(adata, "recipe_counts", "counts")
    if problem := count_problem(X, estimated=True):
        raise ValueError(f"recipe_counts needs raw counts, but adata.X {problem}.{layer_hint(adata)}")

    dtype = np.float64 if X.dtype == np.float64 else np.float32
    values = sparse.csr_matrix(X, dtype=dtype, copy=True) if sparse.issparse(X) else np.array(X, dtype=dtype)
    totals = np.asarray(values.sum(axis=1), dtype=np.float64).ravel()
    empty = totals == 0
    if empty.all():
        raise ValueError("Every count in adata.X is zero. Check how the file was read and filtered.")
    droplets = droplet_alert(totals, adata.n_vars)
    notices = [droplets] if droplets else _alerts_on_input(adata, values)
    if (whole := whole_share(values)) < _FEWEST_WHOLE:
        warning = "Hardly any value is a whole number. They are taken as estimated counts; check that they are raw."
        notices.append(alert("assumed", warning))
    shares = np.asarray(values.sum(axis=0), dtype=np.float64).ravel() / totals.sum()
    target = float(np.median(totals[~empty]) if target_sum is None else target_sum)

    # scanpy works in place, so it gets an object of its own: a failure then leaves the user's untouched.
    work = AnnData(values)
    with catch_warnings():
        filterwarnings("ignore", "Some cells have zero counts")
        sc.pp.normalize_total(work, target_sum=target)
    sc.pp.log1p(work)
    unit = "sample" if np.median(totals) >= SHALLOWEST_SAMPLE else "cell"
    clause, variable = f"scaled each {unit} to {target:,.10g} counts and took log(1 + x)", None
    if whole < 1:
        clause = f"took the values as estimated counts, {clause}"
    if n_top_genes is not None and n_top_genes < adata.n_vars:
        if not _varies(work.X):
            raise ValueError(
                f"No gene varies over the {adata.n_obs:,} cells once they are normalised, so none can be marked. Check "
                "that cells are in rows, or pass n_top_genes=None."
            )
        # The flavour is named because scanpy's presets change its default.
        sc.pp.highly_variable_genes(work, n_top_genes=n_top_genes, flavor="seurat")
        variable = work.var["highly_variable"].to_numpy()
        clause += f", then marked {variable.sum():,} of {adata.n_vars:,} genes as highly variable"
    if empty.any() and not droplets:
        text = (
            f"{empty.sum():,} cells have no counts and stay as rows of zeros: {some(adata.obs_names[empty])}. "
            "To drop them, call scanpy.pp.filter_cells(adata, min_counts=1) first."
        )
        notices.append(alert("empty_rows", text, concerns=adata.obs_names[empty]))

    result = type(X)(work.X) if sparse.issparse(X) else work.X
    step = Step("recipe_counts", clause, "counts", constants_of(adata, target_sum=target, shares=shares))
    adata = apply(adata, result, [*steps, step], copy=copy, notices=notices)
    adata.uns["log1p"] = {"base": None}
    if variable is not None:
        adata.var["highly_variable"] = variable
    return adata if copy else None


def transform_counts(block: Block, constants: Mapping[str, Any], at: np.ndarray) -> Block:
    """The recipe for new rows. Genes that they lack are taken to hold the same share of the counts as before."""
    values = blocks.stored(block)
    # Logs stay small, and hardly any is a whole number.
    head = values[:_VALUES_CHECKED]
    is_logged = head.any() and whole_share(head) < _FEWEST_WHOLE and values.max() <= LARGEST_LOG
    if not values.min(initial=0.0) >= 0 or is_logged:
        raise ValueError(
            f"The reference went through recipe_counts, so the new data must be raw counts, but it "
            f"{count_problem(block)}. Give the counts."
        )
    totals = blocks.dot(block, np.ones((block.shape[1], 1)))[:, 0] / (constants["shares"][at].sum() or 1.0)
    factors = constants["target_sum"] / np.where(totals > 0, totals, 1)
    if not blocks.is_sparse(block):
        return np.log1p(block * factors[:, None])
    scaled = np.repeat(factors, np.diff(block.indptr))
    scaled *= values
    return blocks.with_values(block, np.log1p(scaled, out=scaled))


def _varies(X: Any) -> bool:
    """Whether any row differs from the first; on real data the second already does."""
    return any((X[[row]] != X[[0]]).sum() for row in range(1, X.shape[0]))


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
    _check_n_top_genes(n_top_genes)
    steps = steps_before(adata, "recipe_microarray", "intensities")
    values = dense_copy(X)
    if log is None and (top := np.nanmax(values)) <= LARGEST_LOG:
        raise ValueError(
            f"adata.X looks logged already: its largest value is {top:.3g}. Use it as it is, or pass log=False to run "
            f"only the other steps, or log=True to take logs anyway.{layer_hint(adata)}"
        )

    notices = _alerts_on_input(adata, values)
    done = []
    if floor is not None:
        done.append(f"raised {(values < floor).sum():,} of {values.size:,} values to the floor of {floor:g}")
        np.maximum(values, floor, out=values)
    if take_log:
        if n_low := (values <= 0).sum():
            fault = f"{n_low:,} values of adata.X are zero or negative"
            if notices:
                raise ValueError(f"{fault} and have no log. {' '.join(each.text for each in notices)}")
            other = " For sequencing counts use recipe_counts." if sparse.issparse(X) else ""
            raise ValueError(
                f"{fault} (down to {np.nanmin(values):.3g}) and have no log. "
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

    step = Step("recipe_microarray", ", ".join(done), "intensities", constants)
    adata = apply(adata, values, [*steps, step], copy=copy, notices=notices)
    if variable is not None:
        adata.var["highly_variable"] = variable
    return adata if copy else None


def transform_microarray(block: Block, constants: Mapping[str, Any], at: np.ndarray) -> Block:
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
        raise ValueError("recipe_clr needs shares or counts, and every value is zero. Check the filtering.")
    added = float(shares[shares > 0].min() / 2) if (shares == 0).any() else 0.0
    clause = "took centred log ratios" + (f", after adding {added:.3g} to every share for the zeros" if added else "")
    step = Step("recipe_clr", clause, "composition", constants_of(adata, added=added))
    notices = list(filter(None, [lineage_alert(values, adata.var_names)]))
    adata = apply(adata, _centred_logs(shares, added), [*steps, step], copy=copy, notices=notices)
    return adata if copy else None


def transform_clr(block: Block, constants: Mapping[str, Any], at: np.ndarray) -> Block:
    """The recipe for new rows."""
    shares = _shares(blocks.dense(block))
    if not constants["added"] and (shares == 0).any():
        raise ValueError("The new data has zeros, and the reference had none. Set them to NaN, or to a small share.")
    return _centred_logs(shares, constants["added"])


def _shares(values: np.ndarray) -> np.ndarray:
    if (values < 0).any():
        raise ValueError(
            f"recipe_clr needs shares or counts, but there are values down to {np.nanmin(values):.3g}. "
            "Give it the values from before any log or scaling."
        )
    totals = np.nansum(values, axis=1, keepdims=True)
    return values / np.where(totals > 0, totals, 1)


def _centred_logs(shares: np.ndarray, added: float) -> np.ndarray:
    logs = np.log(shares + added)
    return logs - np.nansum(logs, axis=1, keepdims=True) / np.maximum(np.sum(~np.isnan(logs), axis=1, keepdims=True), 1)


def _check_n_top_genes(n_top_genes: int | None) -> None:
    """Refuse a number of genes that is not a positive integer or None."""
    if n_top_genes is None:
        return
    if isinstance(n_top_genes, bool) or not isinstance(n_top_genes, int | np.integer) or n_top_genes < 1:
        raise ValueError(
            f"n_top_genes must be a positive integer; got {n_top_genes!r}. To mark no genes, pass n_top_genes=None."
        )


def _alerts_on_input(adata: AnnData, matrix: Any) -> list[Notice]:
    """Missing codes, and columns or rows that are not data."""
    rows = evenly(matrix.shape[0], MOST_ROWS)
    block = blocks.as_block(matrix[rows])
    means = np.asarray(block.mean(axis=0)).ravel()
    spread = np.nan_to_num(np.asarray(blocks.squared(block).mean(axis=0)).ravel() - means**2, nan=1.0)
    return check_values(block, rows, spread, Labels(adata.var_names, row_names=adata.obs_names)).alerts
