"""Non-negative least squares for many right-hand sides that share one small Gram matrix.

Solution i minimises x' gram x / 2 - target[i] x over x >= 0, where `target` is m x k.
"""

import numpy as np

from ...matrix import blocks
from ...matrix.kernels import in_lanes, lanes, row_crosses
from ...matrix.simd import row_times
from ...prepare.gaps import Pattern
from ...runtime.compiling import compiled, inlined

# So many regressions advance together, one in each lane of the processor's vectors.
_TILE = 32

_DEPENDENT = 1e-13
# Descent finds nearly the right support in so many sweeps, and one factorisation then usually ends each regression.
_FIRST_SWEEPS = 3
# Taking a row's gaps out of the Gram matrix leaves rounding of about this share of its diagonal.
_DOWNDATE_ROUNDING = 1e-13


@compiled
def _sweep(
    start: np.ndarray,
    target: np.ndarray,
    gram: np.ndarray,
    sweeps: int,
    result: np.ndarray,
    components: np.ndarray,
    x: np.ndarray,
    wanted: np.ndarray,
    reached: np.ndarray,
) -> None:
    k = len(components)
    for first in range(0, len(start), _TILE):
        height = _TILE if first + _TILE < len(start) else len(start) - first
        for i in range(height):
            row = np.uint64(first + i)
            for t in range(k):
                x[t, i], wanted[t, i] = start[row, t], target[row, t]
        for _ in range(sweeps):
            for t in range(k):
                row_times(components, gram[t, :k], x, reached)
                keep, inverse = (1.0, 1 / gram[t, t]) if gram[t, t] > 0 else (0.0, 0.0)
                for i in range(_TILE):
                    value = keep * x[t, i] + (wanted[t, i] - reached[i]) * inverse
                    x[t, i] = value if value > 0 else 0.0
        for i in range(height):
            row = np.uint64(first + i)
            for t in range(k):
                result[row, t] = x[t, i]


class Descent:
    """The workspace for `k` components."""

    def __init__(self, k: int) -> None:
        room = lanes(2 * k + 1, _TILE)
        self._workspace = (np.arange(k, dtype=np.uint32), room[:k], room[k:-1], room[-1])

    def __call__(
        self, start: np.ndarray, target: np.ndarray, gram: np.ndarray, sweeps: int, result: np.ndarray
    ) -> None:
        """Set `result`, which may be `start`, to where a few sweeps lead."""
        _sweep(start, target, gram, sweeps, result, *self._workspace)


def descend(factor: np.ndarray, target: np.ndarray, gram: np.ndarray, sweeps: int) -> np.ndarray:
    """A few sweeps of coordinate descent (HALS) from `factor`."""
    x = in_lanes(factor.T)
    Descent(len(factor))(x, np.ascontiguousarray(target), np.ascontiguousarray(gram), sweeps, x)
    return x.T[: len(factor)]


@inlined
def _solve_on(
    support: np.ndarray, size: int, gram: np.ndarray, b: np.ndarray, lower: np.ndarray, z: np.ndarray
) -> None:
    """Solve the normal equations on support[:size] by Cholesky. A variable that adds no direction stays at zero."""
    for p in range(size):
        forward = b[support[p]]
        for q in range(p + 1):
            rest = gram[support[p], support[q]]
            for r in range(q):
                rest -= lower[p, r] * lower[q, r]
            if q < p:
                lower[p, q] = rest * lower[q, q]
                forward -= lower[p, q] * z[q]
            else:  # the diagonal holds reciprocals
                lower[p, p] = 1 / np.sqrt(rest) if rest > _DEPENDENT * gram[support[p], support[p]] else 0.0
        z[p] = forward * lower[p, p]
    for p in range(size - 1, -1, -1):
        z[p] *= lower[p, p]
        for q in range(p):
            z[q] -= lower[p, q] * z[p]


@compiled
def _finish(
    solutions: np.ndarray,
    target: np.ndarray,
    grams: np.ndarray,
    per_length: np.ndarray,
    support: np.ndarray,
    lower: np.ndarray,
    z: np.ndarray,
    reached: np.ndarray,
) -> None:
    """Lawson and Hanson's active-set method, in place from feasible starts. There is one Gram matrix, or one a row."""
    k = len(support)
    for i in range(len(solutions)):
        x, b, gram = solutions[i], target[i], grams[i if len(grams) > 1 else 0]
        scale, entering = 0.0, k
        for t in range(k):
            if abs(b[t]) * per_length[t] > scale:
                scale = abs(b[t]) * per_length[t]
        for _ in range(5 * k + 10):
            size = np.intp(0)
            for t in range(k):
                support[size] = t
                size += 1 if x[t] > 0 or t == entering else 0
            _solve_on(support, size, gram, b, lower, z)
            # Move towards the unconstrained solution until a variable reaches zero.
            step, leaving = 1.0, k
            for p in range(size):
                if z[p] < 0 and x[support[p]] / (x[support[p]] - z[p]) < step:
                    step, leaving = x[support[p]] / (x[support[p]] - z[p]), p
            for p in range(size):
                moved = x[support[p]] + step * (z[p] - x[support[p]])
                x[support[p]] = z[p] = moved if moved > 0 and p != leaving else 0.0
            if entering < k and x[entering] == 0 and (leaving == k or step == 0):
                break
            entering = k
            if leaving < k:
                continue
            row_times(support[:size], z[:size], gram, reached)
            steepest = 1e-12 * scale
            for t in range(k):
                slope = (b[t] - reached[t]) * per_length[t] if x[t] == 0 else 0.0
                if slope > steepest:
                    steepest, entering = slope, t
            if entering == k:
                break


def solve(target: np.ndarray, gram: np.ndarray, gaps: Pattern = None, h: np.ndarray | None = None) -> np.ndarray:
    """The exact solutions. With `gaps`, each row's own are left out of the Gram matrix, which is h @ h.T."""
    target, gram, k = np.ascontiguousarray(target), in_lanes(gram), len(gram)
    x, lengths = lanes(len(target), k), np.sqrt(gram.diagonal())
    Descent(k)(x, target, gram, _FIRST_SWEEPS, x)
    per_length = np.divide(1, lengths, out=np.zeros(k), where=lengths > 0)
    workspace = (per_length, np.empty(k, np.uint32), np.empty((k, k)), np.empty(k), np.empty(gram.shape[1]))
    if gaps is None or h is None:
        _finish(x, target, gram[None], *workspace)
    else:
        gram[range(k), range(k)] *= 1 + _DOWNDATE_ROUNDING
        h = in_lanes(h.T)
        for rows in blocks.slabs((len(x), gram.size), 100_000):
            _finish(x[rows], target[rows], gram - row_crosses(gaps[rows], h[:, :k], h), *workspace)
    return x.T[:k]
