"""Non-negative least squares for many right-hand sides that share one small Gram matrix.

Each column x of `factor` (k x m) minimises x' gram x / 2 - target[i] x over x >= 0, where `target` is m x k.
"""

import numpy as np

from ...runtime.compiling import compiled

_TILE = 128
_DEPENDENT = 1e-13


@compiled
def descend(factor: np.ndarray, target: np.ndarray, gram: np.ndarray, sweeps: int) -> np.ndarray:
    """A few sweeps of coordinate descent (HALS) from `factor`, vectorised across a tile of right-hand sides."""
    k, m = factor.shape
    padded = -(-k // 4) * 4
    coupling = np.zeros((k, padded))
    for t in range(k):
        for u in range(k):
            if u != t and gram[t, t] > 0:
                coupling[t, u] = gram[t, u] / gram[t, t]
    result, x, free, value = np.empty((k, m)), np.zeros((padded, _TILE)), np.zeros((k, _TILE)), np.empty(_TILE)
    for first in range(0, m, _TILE):
        width = min(_TILE, m - first)
        for t in range(k):
            inverse = 1 / gram[t, t] if gram[t, t] > 0 else 0.0
            for i in range(width):
                x[t, i] = factor[t, np.uint64(first + i)]
                free[t, i] = target[np.uint64(first + i), t] * inverse
        for _ in range(sweeps):
            for t in range(k):
                for i in range(_TILE):
                    value[i] = free[t, i]
                for u in range(0, padded, 4):
                    a, b, c, d = coupling[t, u], coupling[t, u + 1], coupling[t, u + 2], coupling[t, u + 3]
                    for i in range(_TILE):
                        value[i] -= a * x[u, i] + b * x[u + 1, i] + c * x[u + 2, i] + d * x[u + 3, i]
                for i in range(_TILE):
                    x[t, i] = value[i] if value[i] > 0 else 0.0
        for t in range(k):
            for i in range(width):
                result[t, np.uint64(first + i)] = x[t, i]
    return result


@compiled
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
def _finish(start: np.ndarray, target: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Lawson and Hanson's active-set method from a feasible start."""
    k, m = start.shape
    result, lower = np.empty((k, m)), np.empty((k, k))
    x, b, z, support = np.empty(k), np.empty(k), np.empty(k), np.empty(k, np.uint64)
    per_length = np.array([1 / np.sqrt(gram[t, t]) if gram[t, t] > 0 else 0.0 for t in range(k)])
    for i in range(m):
        scale, entering = 0.0, -1
        for t in range(k):
            x[t], b[t] = start[t, i], target[i, t]
            scale = max(scale, abs(b[t]) * per_length[t])
        for _ in range(5 * k + 10):
            size = 0
            for t in range(k):
                if x[t] > 0 or t == entering:
                    support[size] = t
                    size += 1
            _solve_on(support, size, gram, b, lower, z)
            # Move towards the unconstrained solution until a variable reaches zero.
            step, leaving = 1.0, -1
            for p in range(size):
                if z[p] < 0 and x[support[p]] / (x[support[p]] - z[p]) < step:
                    step, leaving = x[support[p]] / (x[support[p]] - z[p]), p
            for p in range(size):
                x[support[p]] = 0.0 if p == leaving else max(0.0, x[support[p]] + step * (z[p] - x[support[p]]))
            if entering >= 0 and x[entering] == 0 and (leaving < 0 or step == 0):
                break
            entering = -1
            if leaving >= 0:
                continue
            steepest = 1e-12 * scale
            for t in range(k):
                if x[t] == 0:
                    slope = b[t]
                    for u in range(k):
                        slope -= gram[t, u] * x[u]
                    if slope * per_length[t] > steepest:
                        steepest, entering = slope * per_length[t], t
            if entering < 0:
                break
        result[:, i] = x
    return result


def solve(target: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """The exact solutions. Descent finds nearly the right support, so one factorisation usually ends each."""
    target = np.ascontiguousarray(target)
    return _finish(descend(np.zeros(target.shape[::-1]), target, gram, 8), target, gram)
