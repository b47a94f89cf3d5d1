"""A few leading eigenpairs by Lanczos iteration, where the spectrum allows it."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..runtime.compiling import compiled, inlined
from ..runtime.workers import checkpoint
from .fortran import tridiagonal_eigh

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
    basis, diagonal, beside = np.empty((most + 1, n)), np.empty(most), np.empty(most)
    # The start is fixed: a converged answer does not depend on it.
    start = np.random.default_rng(0).standard_normal(n)
    basis[0] = start / np.linalg.norm(start)
    next_check, largest = 2 * k, 0.0
    for step in range(most):
        along, length = _extend(basis, step, times(basis[step]))
        diagonal[step], beside[step], largest = along, length, max(largest, along)
        if not length > _DISTINCT * largest:
            return None
        if step >= next_check:
            checkpoint()
            # The k-th pair is nearly always the last to converge, and is cheap to check alone.
            bands = diagonal[: step + 1], beside[: step + 1]
            excess = _excess(*bands, *_kth_pair(*bands, k))
            if excess <= 1:
                values, small_vectors = (each[..., : -k - 1 : -1] for each in tridiagonal_eigh(bands[0], beside[:step]))
                excess = _excess(*bands, values, small_vectors)
            # A step seldom gains more than half a digit.
            next_check = step + max(_FEWEST_STEPS_PER_CHECK, int(2 * math.log10(max(excess, 1.0))))
            if excess <= 1:
                are_distinct = np.all(-np.diff(values) > _DISTINCT * values[1:])
                return (values, basis[: step + 1].T @ np.ascontiguousarray(small_vectors)) if are_distinct else None
    return None


@inlined
def _remove_four(basis: np.ndarray, first: int, fresh: np.ndarray) -> None:
    a = b = c = d = 0.0
    p, q, r, s = basis[first], basis[first + 1], basis[first + 2], basis[first + 3]
    for j in range(len(fresh)):
        a, b, c, d = a + p[j] * fresh[j], b + q[j] * fresh[j], c + r[j] * fresh[j], d + s[j] * fresh[j]
    for j in range(len(fresh)):
        fresh[j] -= a * p[j] + b * q[j] + c * r[j] + d * s[j]


@inlined
def _remove(row: np.ndarray, fresh: np.ndarray) -> float:
    along = 0.0
    for j in range(len(fresh)):
        along += row[j] * fresh[j]
    for j in range(len(fresh)):
        fresh[j] -= along * row[j]
    return along


@compiled
def _extend(basis: np.ndarray, step: int, fresh: np.ndarray) -> tuple[float, float]:
    """Make `fresh`, the image of row `step`, into the next row. Returns its lengths along the old row and the new.

    The last two rows hold all but rounding of what must go. The others are read once, four at a time.
    """
    along = 0.0
    for row in range(max(step - 1, 0), step + 1):
        along = _remove(basis[row], fresh)
    in_fours = (step + 1) // 4 * 4
    for row in range(0, in_fours, 4):
        _remove_four(basis, row, fresh)
    for row in range(in_fours, step + 1):
        _remove(basis[row], fresh)
    squares = 0.0
    for j in range(len(fresh)):
        squares += fresh[j] * fresh[j]
    length = math.sqrt(squares)
    for j in range(len(fresh)):
        basis[step + 1, j] = fresh[j] / length
    return along, length


def _kth_pair(diagonal: np.ndarray, beside: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    at = len(diagonal) - k
    return eigh_tridiagonal(diagonal, beside[:-1], select="i", select_range=(at, at), check_finite=False)


def _excess(diagonal: np.ndarray, beside: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> float:
    """The worst residual of some Ritz pairs, over what is tolerated."""
    residuals = beside[-1] * np.abs(vectors[-1])
    return float(np.max(residuals / np.maximum(_TOLERANCE * values, 1e-30 * diagonal.max())))
