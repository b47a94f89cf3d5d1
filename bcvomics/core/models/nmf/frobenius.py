"""NMF under squared error, by HALS with the extrapolation of Ang and Gillis (2019).

Factors are stored one component a row: X is about w.T @ h.
"""

import numpy as np

from ...matrix import blocks
from ...matrix.blocks import Block
from ...runtime.compiling import compiled
from ...runtime.workers import checkpoint
from . import nnls

TOLERANCE = 1e-5
MOST_ITERATIONS = 1000
INNER_SWEEPS = 2
# The expanded loss cannot be told from zero below this share of ||X||^2.
_EXACT = 1e-14


def is_exact(block: Block, fitted_loss: float) -> bool:
    """Whether a loss on `block` cannot be told from zero."""
    return fitted_loss <= _EXACT * blocks.sum_of_squares(block)


def solve_rows(block: Block, h: np.ndarray) -> np.ndarray:
    """The best non-negative w for `block`, given h."""
    return nnls.solve(blocks.dot(block, h.T), h @ h.T)


@compiled
def _extrapolated(new: np.ndarray, old: np.ndarray, momentum: float) -> np.ndarray:
    ahead = np.empty_like(new)
    for t in range(new.shape[0]):
        for i in range(new.shape[1]):
            value = new[t, i] + momentum * (new[t, i] - old[t, i])
            ahead[t, i] = value if value > 0 else 0.0
    return ahead


def refine(block: Block, transposed: Block, w: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """Improve (w, h) until two iterations running each gain under `TOLERANCE` of the loss.

    Returns the best factors, their loss, and whether that point was reached.
    """
    squares = blocks.sum_of_squares(block)
    momentum, most_momentum, n_small_gains = 0.5, 1.0, 0
    w_ahead, h_ahead, best = w, h, (w, h, np.inf)
    for _ in range(MOST_ITERATIONS):
        checkpoint()
        h_new = nnls.descend(h_ahead, blocks.dot(transposed, w_ahead.T), w_ahead @ w_ahead.T, INNER_SWEEPS)
        h_ahead = _extrapolated(h_new, h, momentum)
        target, gram = blocks.dot(block, h_ahead.T), h_ahead @ h_ahead.T
        w_new = nnls.descend(w_ahead, target, gram, INNER_SWEEPS)
        current = squares - 2 * np.einsum("ij,ji->", target, w_new) + np.sum(gram * (w_new @ w_new.T))
        gain = best[2] - current
        n_small_gains = n_small_gains + 1 if abs(gain) <= TOLERANCE * current + _EXACT * squares / 100 else 0
        if gain >= 0:
            best = (w_new, h_ahead, current)
            w_ahead, w, h = _extrapolated(w_new, w, momentum), w_new, h_new
            momentum, most_momentum = min(most_momentum, 1.1 * momentum), min(1.0, 1.05 * most_momentum)
        else:
            w_ahead, h_ahead = w, h = best[:2]
            momentum, most_momentum = momentum / 1.5, momentum
        if n_small_gains == 2 or current <= _EXACT * squares:
            return *best, True
    return *best, False
