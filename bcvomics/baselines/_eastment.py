"""Eastment and Krzanowski's (1982) cross-validation, in the r x s form of section 7.1."""

from functools import partial

import numpy as np

from ..core.jobs.job import Stream
from ..core.matrix.source import Source
from ..core.models.svd.whole import whole_operator
from ..core.plan.options import Options
from ..core.runtime.limits import require_memory
from ..core.runtime.workers import Workers
from ._scree import Choice, Scree, require_affordable, within_range

_TIE = 1e-12


def random_groups(shape: tuple[int, int], folds: tuple[int, int], rng: np.random.Generator) -> list[list[np.ndarray]]:
    """The row groups and the column groups."""
    return [np.array_split(rng.permutation(length), count) for length, count in zip(shape, folds, strict=True)]


def _factor_without(deleted_side: np.ndarray, s: np.ndarray, other: np.ndarray, top: int, at: np.ndarray) -> np.ndarray:
    """The other side's singular vectors, times the roots of their values, once the lines `at` are deleted.

    In the whole matrix's singular basis the deletion is a downdate of diag(s^2), whose side is the shorter one.
    """
    lost = deleted_side[at] * s
    squares, turn = np.linalg.eigh(np.diag(s**2) - lost.T @ lost)
    return other @ (turn[:, ::-1][:, :top] * np.maximum(squares[::-1][:top], 0) ** 0.25)


def held_out_error(
    X: np.ndarray, row_groups: list[np.ndarray], column_groups: list[np.ndarray], top: int, workers: Workers
) -> np.ndarray:
    """The squared error per entry at ranks 0 to `top`, over every pair of a row group and a column group."""
    u, s, vt = np.linalg.svd(X, full_matrices=False)
    v, group_of = vt.T, np.empty(X.shape[1], np.intp)
    lefts = np.empty((len(column_groups), len(X), top))
    for group, left in enumerate(
        workers.map(partial(_factor_without, v, s, u, top), column_groups, "Deleting columns")
    ):
        lefts[group], group_of[column_groups[group]] = left, group

    def errors(rows: np.ndarray) -> list[float]:
        right, residual = _factor_without(u, s, v, top, rows), X[rows]
        found = [float(np.sum(residual**2))]
        for k in range(top):
            left = lefts[:, rows, k]
            # Over a block, the sum of the product with the whole SVD's term splits into a row and a column factor.
            agreement = (left @ u[rows, k]) * np.bincount(group_of, right[:, k] * v[:, k])
            residual -= left[group_of].T * (np.where(agreement < 0, -1, 1)[group_of] * right[:, k])
            found.append(float(np.sum(residual**2)))
        return found

    return np.sum(list(workers.map(errors, row_groups, "Deleting rows")), axis=0) / X.size


def eastment_krzanowski(source: Source, scree: Scree, options: Options) -> Choice:
    """The minimum of the error, deleting one row and one column at a time unless `folds` is a pair."""
    (m, n), side = source.shape, min(source.shape)
    folds = (m, n) if isinstance(options.folds, str) else options.folds
    if folds[0] > m or folds[1] > n:
        return Choice(None, f"folds={folds} asks for more groups than the {m:,} x {n:,} matrix has rows or columns.")
    top = min(scree.top, scree.n_nonzero, m * (folds[0] - 1) // folds[0], n * (folds[1] - 1) // folds[1])
    what = f"Eastment-Krzanowski on a {m:,} x {n:,} matrix in {folds[0]:,} x {folds[1]:,} folds"
    remedy = "Delete groups of rows and columns, as with folds=(10, 10), or use a subset of the matrix."
    require_affordable(10.0 * sum(folds) * side**3 + (10.0 * side + 2.0 * top * side + 50 * top) * m * n, what, remedy)
    per_thread = 40.0 * side**2 + 32.0 * m * n / folds[0]
    spare = require_memory(32.0 * m * n + 8.0 * folds[1] * m * top + per_thread, what, remedy)
    workers = options.workers.within(spare, per_thread)

    X = whole_operator(source, workers, centred=scree.centred).toarray()
    row_groups, column_groups = random_groups((m, n), folds, options.settings.rng(Stream.HOLDOUTS))
    error = held_out_error(X, row_groups, column_groups, top, workers)
    rank = int(np.argmax(error <= error.min() + _TIE * error[0]))
    return scree.exact() if rank == scree.n_nonzero else within_range(rank, top)
