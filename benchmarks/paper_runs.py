"""The experiments of sections 7 and 8 of Owen and Perry (2009). Each function runs one replicate."""

import warnings
from typing import Any, NamedTuple

import numpy as np

import bcvomics as bcv
from bcvomics.baselines._from_matrix import held_out_error, random_groups
from bcvomics.baselines._spectral import bic_rank
from bcvomics.core.runtime.workers import Workers, one_blas_thread

PATTERNS = ("binary", "geometric")
STRENGTHS = {"high": 1.0, "medium": 0.1, "low": 0.01}
BICS = ("bic1", "bic2", "bic3")
SMALL, LARGE = (50, 40), (1000, 1000)
# Hold-out sizes of section 7.1, each with the number of groupings of its replicated form.
SMALL_HOLDOUTS = {(1, 1): 1, (2, 2): 4, (5, 5): 25, (10, 10): 25, (25, 20): 25}
NMF_FOLDS = (5, 3, 2)


class Run(NamedTuple):
    """Errors per entry by rank, with `"true"` and `"naive"` among them, and each method's choice."""

    curves: dict[str, np.ndarray]
    ranks: dict[str, int]

    def loss(self, method: str) -> float:
        """The true error at the method's choice."""
        return float(self.curves["true"][self.ranks[method]])

    def regret(self, method: str) -> float:
        """That error relative to the oracle's."""
        return self.loss(method) / self.loss("oracle")


def _cross_validate(X: Any, model: Any, top: int, seed: int, **options: Any) -> bcv.Result:
    with warnings.catch_warnings():
        # Rank 0 and a minimum at the end of the range are findings here.
        warnings.simplefilter("ignore", bcv.BCVWarning)
        return bcv.cross_validate(X, model, max_rank=top, rule="min", random_state=seed, progress=False, **options)


def _svd_run(adata: Any, top: int, held_out: dict[str, np.ndarray]) -> Run:
    """Add the oracle, the naive error and the BICs to the held-out curves."""
    table = bcv.compare(adata.X, "svd", methods=BICS, max_rank=top)
    naive = np.cumsum(np.square(table.attrs["singular_values"])[::-1])[::-1] / adata.X.size
    curves = {"true": adata.uns["true_error"][: top + 1], "naive": naive[: top + 1], **held_out}
    ranks = {name: int(curve.argmin()) for name, curve in {"oracle": curves["true"], **held_out}.items()}
    return Run(curves, ranks | {name: int(table.loc[name, "rank"]) for name in BICS})


def small(pattern: Any, seed: int) -> Run:
    """Section 7.1. Methods are named like `"II 5x5"`, or `"II 5x5 replicated"`."""
    adata, top = bcv.datasets.simulate(pattern, shape=SMALL, rank=10, random_state=seed), 20
    rng, curves = np.random.default_rng([seed, 1]), {}
    for (r, s), repeats in SMALL_HOLDOUTS.items():
        folds = (SMALL[0] // r, SMALL[1] // s)
        by_grouping = {}
        for residual in ("I", "II"):
            result = _cross_validate(
                adata.X, "svd", top, seed, folds=folds, n_repeats=repeats, residual=residual, n_jobs=1
            )
            by_grouping[residual] = result.holdout_error.reshape(repeats, -1, top + 1).mean(axis=1)
        groupings = [random_groups(SMALL, folds, rng) for _ in range(repeats)]
        with one_blas_thread():
            by_grouping["EK"] = np.array([held_out_error(adata.X, *groups, top, Workers()) for groups in groupings])
        for method, errors in by_grouping.items():
            curves[f"{method} {r}x{s}"] = errors[0]
            if repeats > 1:
                curves[f"{method} {r}x{s} replicated"] = errors.mean(axis=0)
    return _svd_run(adata, top, curves)


def large(pattern: Any, level: str, seed: int) -> Run:
    """Section 7.2. Methods are named by the side of their hold-out."""
    with one_blas_thread():
        adata = bcv.datasets.simulate(pattern, shape=LARGE, rank=50, strength=STRENGTHS[level], random_state=seed)
    # 800 does not divide 1000, but the 200 retained do: each block of one 5 x 5 grouping is retained in turn.
    row_groups, column_groups = random_groups(LARGE, (5, 5), np.random.default_rng([seed, 1]))
    complements = [
        (np.delete(np.arange(LARGE[0]), rows), np.delete(np.arange(LARGE[1]), columns))
        for rows in row_groups
        for columns in column_groups
    ]
    designs: dict[str, Any] = {"200": {"folds": (5, 5)}, "500": {"folds": (2, 2)}, "800": {"holdouts": complements}}
    curves = {name: _cross_validate(adata.X, "svd", 100, seed, **design).error for name, design in designs.items()}
    return _svd_run(adata, 100, curves)


def _distance(left: np.ndarray, right: np.ndarray, scores: np.ndarray, loadings: np.ndarray) -> float:
    """||left right' - scores loadings'||^2, without forming either product."""
    a, b = np.hstack((left, -scores)), np.hstack((right, loadings))
    return float(np.sum((a.T @ a) * (b.T @ b)))


def corpus(seed: int) -> Run:
    """Section 8. Methods are named by their folds; `"3x3 1se"` is the package's default rule on the same curve."""
    adata, top = bcv.datasets.classic3_synthetic(random_state=seed), 10
    (m, n), X = adata.shape, adata.X.astype(np.float64)
    curves, ranks = {}, {}
    for count in NMF_FOLDS:
        name = f"{count}x{count}"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bcv.BCVWarning)
            bcv.tl.rank(adata, "nmf", max_rank=top, folds=(count, count), random_state=seed, progress=False)
        result = bcv.tl.result(adata)
        curves[name], ranks[name], ranks[f"{name} 1se"] = result.error, result.rank_min, result.rank_1se

    left = np.column_stack((adata.obsm["true_scores"], np.full(m, adata.uns["background"])))
    right = np.column_stack((adata.varm["true_loadings"], np.ones(n)))
    true, naive = [], []
    scores, loadings = np.zeros((m, 0)), np.zeros((n, 0))
    for rank in range(top + 1):
        if rank:
            bcv.tl.factorize(adata, rank=rank, progress=False)
            scores, loadings = adata.obsm["X_bcv"], adata.varm["bcv_loadings"]
        true.append(_distance(left, right, scores, loadings))
        fit_squares = np.sum((scores.T @ scores) * (loadings.T @ loadings))
        naive.append(X.data @ X.data - 2 * np.sum(scores * (X @ loadings)) + fit_squares)
    curves |= {"true": np.array(true) / (m * n), "naive": np.array(naive) / (m * n)}
    ranks |= {name: bic_rank(curves["naive"], (m, n), variant) for variant, name in enumerate(BICS, 1)}
    return Run(curves, {"oracle": int(np.argmin(true)), **ranks})
