"""The recipe for raw sequencing counts."""

from collections.abc import Mapping
from typing import Any
from warnings import catch_warnings, filterwarnings

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._nouns import SHALLOWEST_SAMPLE
from ..core.advice.values.droplets import droplet_alert
from ..core.advice.values.logs import LARGEST_LOG
from ..core.matrix import blocks
from ..core.matrix.blocks import Block
from ..core.notices import alert, some, warn
from ._looking import alerts_on_input
from ._steps import (
    Step,
    apply,
    check_n_top_genes,
    constants_of,
    count_problem,
    layer_hint,
    matrix_of,
    recipe_name,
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
    check_n_top_genes(n_top_genes)
    steps = steps_before(adata, "recipe_counts", "counts")
    if problem := count_problem(X, estimated=True):
        raise ValueError(f"{recipe_name('counts')} needs raw counts, but adata.X {problem}.{layer_hint(adata)}")

    dtype = np.float64 if X.dtype == np.float64 else np.float32
    values = sparse.csr_matrix(X, dtype=dtype, copy=True) if sparse.issparse(X) else np.array(X, dtype=dtype)
    totals = np.asarray(values.sum(axis=1), dtype=np.float64).ravel()
    empty = totals == 0
    if empty.all():
        raise ValueError("Every count in adata.X is zero. Check how the file was read and filtered.")
    droplets = droplet_alert(totals, adata.n_vars)
    notices = [droplets] if droplets else alerts_on_input(adata, values)
    if (whole := whole_share(values)) < _FEWEST_WHOLE:
        warning = "Hardly any value is a whole number. They are taken as estimated counts; check that they are raw."
        notices.append(alert("fractional_counts", warning))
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
        warn(
            alert(
                "empty_cells",
                f"{empty.sum():,} cells have no counts and stay as rows of zeros: {some(adata.obs_names[empty])}. "
                "To drop them, call scanpy.pp.filter_cells(adata, min_counts=1) first.",
            )
        )

    result = type(X)(work.X) if sparse.issparse(X) else work.X
    step = Step("recipe_counts", clause, "counts", constants_of(adata, target_sum=target, shares=shares))
    adata = apply(adata, result, [*steps, step], copy=copy, notices=notices)
    adata.uns["log1p"] = {"base": None}
    if variable is not None:
        adata.var["highly_variable"] = variable
    return adata if copy else None


def counts_again(block: Block, constants: Mapping[str, Any], at: np.ndarray) -> Block:
    """The recipe for new rows. Genes that they lack are taken to hold the same share of the counts as before."""
    values = blocks.stored(block)
    # Logs stay small, and hardly any is a whole number.
    head = values[:_VALUES_CHECKED]
    is_logged = head.any() and whole_share(head) < _FEWEST_WHOLE and values.max() <= LARGEST_LOG
    if not values.min(initial=0.0) >= 0 or is_logged:
        raise ValueError(
            f"The reference went through {recipe_name('counts')}, so the new data must be raw counts, but it "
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
