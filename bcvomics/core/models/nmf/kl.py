"""NMF under the Kullback-Leibler divergence, by multiplicative updates that visit only the nonzero entries.

Factors are stored one component a row: X is about w.T @ h.
"""

import numpy as np

from ...matrix.blocks import Block
from ...matrix.kernels import in_lanes
from ...matrix.simd import row_dot, row_times
from ...runtime.compiling import compiled
from ...runtime.workers import checkpoint

TOLERANCE = 2e-4
MOST_CHECKS = 400
_UPDATES_PER_CHECK = 5
_SMALLEST = 1e-30
_EXACT = 1e-12


@compiled
def _update_rows(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, w: np.ndarray, h: np.ndarray, most: int, tolerance: float
) -> None:
    """Update each row of w (m x k) in place given h (n x k), `most` times or until it moves by under `tolerance`.

    Lee and Seung's factor is raised to the power 1.5, which is stable and faster; the row is then rescaled so that
    its predictions add up to its data, as they do at any optimum.
    """
    k, sums, h = w.shape[1], h.sum(axis=0), in_lanes(h)
    pull, ratios, weights = np.empty(h.shape[1]), np.empty(len(h)), np.zeros(h.shape[1])
    for row in range(len(w)):
        columns, values = indices[indptr[row] : indptr[row + 1]], data[indptr[row] : indptr[row + 1]]
        for _ in range(most):
            for t in range(k):
                weights[t] = w[row, t]
            total = 0.0
            for entry in range(len(columns)):
                predicted = row_dot(h, np.intp(columns[entry]), weights)
                total += values[entry] if predicted > 0 else 0.0
                ratios[entry] = values[entry] / predicted if predicted > 0 else 0.0
            row_times(columns, ratios[: len(columns)], h, pull)
            mass = moved = 0.0
            for t in range(k):
                factor = pull[t] / sums[t] if sums[t] > 0 else 0.0
                pull[t] = w[row, t] * factor * np.sqrt(factor)
                mass += pull[t] * sums[t]
            for t in range(k):
                share = pull[t] * sums[t] / mass if mass > 0 else 0.0
                # Kept off zero, from which no update returns, and out of the slow subnormal range.
                new = max(share, _SMALLEST) * total / sums[t] if sums[t] > 0 else 0.0
                moved += abs(new - w[row, t]) * sums[t]
                w[row, t] = new
            if moved <= tolerance * total:
                break


@compiled
def _predicted(indptr: np.ndarray, indices: np.ndarray, w: np.ndarray, h: np.ndarray) -> np.ndarray:
    predicted = np.zeros(len(indices))
    for row in range(len(w)):
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            total, j = 0.0, np.uint64(indices[entry])
            for t in range(w.shape[1]):
                total += w[row, t] * h[j, t]
            predicted[entry] = total
    return predicted


def divergence(values: np.ndarray, predicted: np.ndarray, floor: float) -> float:
    """The sum of x log(x / p) - x + p, with p lifted to min(x, floor) where it is lower."""
    lifted = np.maximum(predicted, np.minimum(values, floor))
    positive = values > 0
    logs = np.log(values[positive]) - np.log(np.maximum(lifted[positive], 1e-300))
    return float(values[positive] @ logs - values.sum() + lifted.sum())


def loss(block: Block, w: np.ndarray, h: np.ndarray, floor: float = 0.0) -> float:
    """The divergence of `block` from w.T @ h. Cells that are not stored add only their predictions."""
    predicted = _predicted(block.indptr, block.indices, np.ascontiguousarray(w.T), np.ascontiguousarray(h.T))
    return divergence(block.data, predicted, floor) + w.sum(axis=1) @ h.sum(axis=1) - predicted.sum()


def is_exact(block: Block, fitted_loss: float) -> bool:
    """Whether a loss on `block` cannot be told from zero."""
    return fitted_loss <= _EXACT * block.data.sum()


def solve_rows(block: Block, h: np.ndarray) -> np.ndarray:
    """The best non-negative w for `block`, given h. Each row is solved on its own, so blocks do not matter."""
    sums = h.sum(axis=1)
    w = np.tile(np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0), (block.shape[0], 1))
    _update_rows(block.indptr, block.indices, block.data, w, np.ascontiguousarray(h.T), 500, 1e-4)
    return w.T


def loosened(factor: np.ndarray) -> np.ndarray:
    """The factor with its near-zero entries raised, so that multiplicative updates can move them again."""
    return factor + 0.1 * factor.mean(axis=1, keepdims=True)


def refine(block: Block, transposed: Block, w: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """Improve (w, h) until five iterations gain under `TOLERANCE` of the loss; see `frobenius.refine`."""
    w, h = np.ascontiguousarray(loosened(w).T), np.ascontiguousarray(loosened(h).T)
    previous = np.inf
    for _ in range(MOST_CHECKS):
        checkpoint()
        for _ in range(_UPDATES_PER_CHECK):
            _update_rows(block.indptr, block.indices, block.data, w, h, 1, 0.0)
            _update_rows(transposed.indptr, transposed.indices, transposed.data, h, w, 1, 0.0)
        current = loss(block, w.T, h.T)
        if previous - current <= TOLERANCE * current or is_exact(block, current):
            return w.T, h.T, current, True
        previous = current
    return w.T, h.T, current, False
