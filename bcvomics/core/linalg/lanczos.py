"""A few leading eigenpairs by Lanczos iteration, where the spectrum allows it."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..runtime.workers import checkpoint

# Values then have full precision, and the curves that the vectors give have over ten digits.
_TOLERANCE = 1e-10
_FEWEST_STEPS_PER_CHECK = 5
_DISTINCT = 1e-9


def suits_lanczos(n: int, k: int) -> bool:
    """Whether the matrix is so much larger than the number of pairs wanted that iterating pays."""
    return k > 0 and n >= max(500, 12 * k)


def lanczos_eigenpairs(
    times: Callable[[np.ndarray], np.ndarray], n: int, k: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The `k` largest eigenvalues, descending, and their vectors, of the n x n matrix with M @ v = `times(v)`.

    One start vector cannot be trusted to find every copy of a repeated eigenvalue. So at any sign of one, and where
    convergence is slow, this gives None and leaves the matrix to a sturdier method.
    """
    most = min(n, 6 * k + 400)
    basis, diagonal, beside = np.empty((most, n)), np.empty(most), np.empty(most)
    # The start is fixed: a converged answer does not depend on it.
    fresh = np.random.default_rng(0).standard_normal(n)
    length = float(np.linalg.norm(fresh))
    next_check = 2 * k
    for step in range(most):
        basis[step] = fresh / length
        fresh, known = times(basis[step]), basis[: step + 1]
        recent = known[-2:] @ fresh
        fresh -= recent @ known[-2:]
        fresh -= (known @ fresh) @ known
        length = math.sqrt(fresh @ fresh)
        diagonal[step], beside[step] = recent[-1], length
        if length <= _DISTINCT * diagonal[: step + 1].max():
            return None
        if step >= next_check:
            checkpoint()
            # The k-th pair is nearly always the last to converge, and is cheap to check alone.
            bands = diagonal[: step + 1], beside[: step + 1]
            values, small_vectors, excess = _ritz_pairs(*bands, k, 1)
            if excess <= 1:
                values, small_vectors, excess = _ritz_pairs(*bands, k, k)
            # A step seldom gains more than half a digit.
            next_check = step + max(_FEWEST_STEPS_PER_CHECK, int(2 * math.log10(max(excess, 1.0))))
            if excess <= 1:
                return (values, known.T @ small_vectors) if np.all(-np.diff(values) > _DISTINCT * values[1:]) else None
    return None


def _ritz_pairs(diagonal: np.ndarray, beside: np.ndarray, k: int, count: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The last `count` of the top `k` Ritz pairs, descending, and their worst residual over what is tolerated."""
    first = len(diagonal) - k
    values, vectors = eigh_tridiagonal(diagonal, beside[:-1], select="i", select_range=(first, first + count - 1))
    residuals = beside[-1] * np.abs(vectors[-1])
    excess = residuals / np.maximum(_TOLERANCE * values, 1e-30 * diagonal.max())
    return values[::-1], vectors[:, ::-1], float(excess.max())
