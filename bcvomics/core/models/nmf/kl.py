"""NMF of sparse data under the Kullback-Leibler divergence, by multiplicative updates that skip the zeros.

Factors are stored one component a row: X is about w.T @ h.
"""

import numpy as np

from ...matrix import blocks
from ...matrix.blocks import Block, Sparse, as_csr
from ...matrix.kernels import in_lanes, lanes
from ...matrix.simd import row_dot, row_times
from ...prepare import gaps as missing
from ...prepare.gaps import Pattern
from ...runtime.compiling import compiled
from ...runtime.workers import checkpoint

TOLERANCE = 2e-4
MOST_CHECKS = 400
_UPDATES_PER_CHECK = 5
_SMALLEST = 1e-30
EXACT = 1e-12


def readable(block: Block) -> Sparse:
    """The block in the form that this solver reads."""
    return as_csr(block)


@compiled
def _update(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    w: np.ndarray,
    h: np.ndarray,
    row_sums: np.ndarray,
    most: int,
    tolerance: float,
    pull: np.ndarray,
    ratios: np.ndarray,
) -> None:
    """Lee and Seung's factor is raised to the power 1.5, which is stable and faster.

    The row is then rescaled so that its predictions add up to its data, as they do at any optimum.
    """
    for row in range(len(w)):
        columns, values = indices[indptr[row] : indptr[row + 1]], data[indptr[row] : indptr[row + 1]]
        weights, sums = w[row], row_sums[row if len(row_sums) > 1 else 0]
        for _ in range(most):
            total = 0.0
            for entry in range(len(columns)):
                predicted = row_dot(h, np.intp(columns[entry]), weights)
                total += values[entry] if predicted > 0 else 0.0
                ratios[entry] = values[entry] / predicted if predicted > 0 else 0.0
            row_times(columns, ratios[: len(columns)], h, pull)
            mass = moved = 0.0
            for t in range(len(weights)):
                factor = pull[t] / sums[t] if sums[t] > 0 else 0.0
                pull[t] = weights[t] * factor * np.sqrt(factor)
                mass += pull[t] * sums[t]
            for t in range(len(weights)):
                share = pull[t] * sums[t] / mass if mass > 0 else 0.0
                # Kept off zero, from which no update returns, and out of the slow subnormal range.
                new = (share if share > _SMALLEST else _SMALLEST) * total / sums[t] if sums[t] > 0 else 0.0
                moved += abs(new - weights[t]) * sums[t]
                weights[t] = new
            if moved <= tolerance * total:
                break


def _update_rows(block: Sparse, gaps: Pattern, w: np.ndarray, h: np.ndarray, most: int, tolerance: float) -> None:
    """Update each row of w in place, `most` times or until it moves by under `tolerance`. Factors are in lanes."""
    sums = np.ones((1, len(h))) @ h
    if gaps is not None:
        observed = sums - blocks.dot_into(gaps, h, np.empty(w.shape))
        sums = np.where(observed > EXACT * sums, observed, 0.0)
    _update(
        block.indptr, block.indices, block.data, w, h, sums, most, tolerance, np.empty(h.shape[1]), np.empty(len(h))
    )


def divergence(values: np.ndarray, predicted: np.ndarray, floor: float) -> float:
    """The sum of x log(x / p) - x + p, with p lifted to min(x, floor) where it is lower."""
    lifted = np.maximum(predicted, np.minimum(values, floor))
    positive = values > 0
    logs = np.log(values[positive]) - np.log(np.maximum(lifted[positive], 1e-300))
    return float(values[positive] @ logs - values.sum() + lifted.sum())


def loss(block: Sparse, w: np.ndarray, h: np.ndarray, gaps: Pattern = None, floor: float = 0.0) -> float:
    """The divergence of the observed cells from w.T @ h. Zeros add only their predictions."""
    predicted = missing.fit_at(block, w, h)
    in_gaps = 0.0 if gaps is None else missing.fit_at(gaps, w, h).sum()
    return divergence(block.data, predicted, floor) + w.sum(axis=1) @ h.sum(axis=1) - predicted.sum() - in_gaps


def scoring_tolerance(shape: tuple[int, int], gain: float) -> float:
    """The tolerance for a fit that is only scored. These updates are too slow to be given a looser one."""
    return TOLERANCE


def is_exact(block: Block, fitted_loss: float) -> bool:
    """Whether a loss on `block` cannot be told from zero."""
    return fitted_loss <= EXACT * blocks.stored(block).sum()


def solve_rows(block: Block, h: np.ndarray, gaps: Pattern = None) -> np.ndarray:
    """The best non-negative w for `block`, given h. Each row is solved on its own, so blocks do not matter."""
    sums, w = h.sum(axis=1), lanes(block.shape[0], len(h))
    w[:, : len(h)] = np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)
    _update_rows(block, gaps, w, in_lanes(h.T), 500, 1e-4)
    return w.T[: len(h)]


def loosened(factor: np.ndarray, share: float = 0.1) -> np.ndarray:
    """The factor with its near-zero entries raised, so that multiplicative updates can move them again."""
    return factor + share * factor.mean(axis=1, keepdims=True)


def refine(
    block: Block, transposed: Block, w: np.ndarray, h: np.ndarray, gaps: Pattern = None, tolerance: float = TOLERANCE
) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """Improve (w, h) until five iterations gain under `tolerance` of the loss; see `frobenius.refine`."""
    left, right, transposed_gaps = in_lanes(loosened(w).T), in_lanes(loosened(h).T), missing.transposed(gaps)
    w, h, previous = left.T[: len(w)], right.T[: len(h)], np.inf
    for _ in range(MOST_CHECKS):
        checkpoint()
        for _ in range(_UPDATES_PER_CHECK):
            _update_rows(block, gaps, left, right, 1, 0.0)
            _update_rows(transposed, transposed_gaps, right, left, 1, 0.0)
        current = loss(block, w, h, gaps)
        if previous - current <= tolerance * current or is_exact(block, current):
            return w, h, current, True
        previous = current
    return w, h, current, False
