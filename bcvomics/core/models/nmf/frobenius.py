"""NMF under squared error, by HALS with the extrapolation of Ang and Gillis (2019).

Factors are stored one component a row: X is about w.T @ h.
"""

import numpy as np

from ...matrix import blocks
from ...matrix.blocks import Block, dot_into
from ...matrix.kernels import in_lanes, lanes, product_at
from ...prepare import gaps as missing
from ...prepare.gaps import Pattern
from ...runtime.compiling import compiled
from ...runtime.workers import checkpoint
from . import nnls
from .nnls import Descent

TOLERANCE = 1e-5
MOST_ITERATIONS = 1000
# A fit that is only scored may stop at this share of what its new component gains, up to the loosest tolerance.
_OF_THE_GAIN, _LOOSEST = 0.05, 2e-4
_FEWEST_SWEEPS, _MOST_SWEEPS = 2, 5
# The expanded loss cannot be told from zero below this share of ||X||^2.
_EXACT = 1e-14


def readable(block: Block) -> Block:
    """The block in the form that this solver reads: any."""
    return block


def scoring_tolerance(shape: tuple[int, int], gain: float) -> float:
    """The tolerance for a fit whose new component takes about the share `gain` of the squared error."""
    return min(max(_OF_THE_GAIN * gain, TOLERANCE), _LOOSEST)


def is_exact(block: Block, fitted_loss: float) -> bool:
    """Whether a loss on `block` cannot be told from zero."""
    return fitted_loss <= _EXACT * blocks.sum_of_squares(block)


def loss(block: Block, w: np.ndarray, h: np.ndarray, gaps: Pattern = None, floor: float = 0.0) -> float:
    """The squared error of w.T @ h on the observed cells. It needs no floor."""
    in_gaps = 0.0 if gaps is None else blocks.sum_of_squares(missing.fit_at(gaps, w, h))
    return blocks.residual_squares(block, w, h) - in_gaps


def solve_rows(block: Block, h: np.ndarray, gaps: Pattern = None) -> np.ndarray:
    """The best non-negative w for `block`, given h."""
    return nnls.solve(blocks.dot(block, h.T), h @ h.T, gaps, h)


@compiled
def _extrapolate(new: np.ndarray, old: np.ndarray, momentum: float, ahead: np.ndarray) -> None:
    for i in range(new.shape[0]):
        for t in range(new.shape[1]):
            value = new[i, t] + momentum * (new[i, t] - old[i, t])
            ahead[i, t] = value if value > 0 else 0.0


class _Factor:
    """One factor's iterates, one row for each of the block's. Their memory is reused, since fresh pages are slow."""

    def __init__(self, block: Block, gaps: Pattern, start: np.ndarray) -> None:
        self.block, self.gaps, self.descent = block, gaps, Descent(len(start))
        # Sweeps are nearly free until they cost as much as the product with the block.
        self.sweeps = min(max(blocks.n_stored(block) // start.size, _FEWEST_SWEEPS), _MOST_SWEEPS)
        self.last, self.ahead, self.best = (in_lanes(start.T) for _ in range(3))
        self.new, self.target = (lanes(*start.shape[::-1]) for _ in range(2))

    def step(self, other: np.ndarray, gram: np.ndarray) -> None:
        """Descend from `ahead` to `new`, with the gaps filled from the fit so far."""
        target = dot_into(self.block, other, self.target)
        if self.gaps is not None:
            fill = blocks.with_values(self.gaps, product_at(self.gaps, self.ahead, other))
            target = target + dot_into(fill, other, np.empty(target.shape))
        self.descent(self.ahead, target, gram, self.sweeps, self.new)

    def look_ahead(self, momentum: float) -> None:
        """Carry the last step on."""
        _extrapolate(self.new, self.last, momentum, self.ahead)
        self.last, self.new = self.new, self.last

    def fall_back(self) -> None:
        """Return to the best iterate."""
        self.last[:] = self.ahead[:] = self.best


def refine(
    block: Block, transposed: Block, w: np.ndarray, h: np.ndarray, gaps: Pattern = None, tolerance: float = TOLERANCE
) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """Improve (w, h) until two iterations running each gain under `tolerance` of the loss.

    Returns the best factors, their loss, and whether that point was reached.
    """
    squares, k = blocks.sum_of_squares(block), len(w)
    left, right = _Factor(block, gaps, w), _Factor(transposed, missing.transposed(gaps), h)
    momentum, most_momentum, n_small_gains, least, converged = 0.5, 1.0, 0, np.inf, False
    for _ in range(MOST_ITERATIONS):
        checkpoint()
        right.step(left.ahead, left.ahead.T @ left.ahead)
        right.look_ahead(momentum)
        gram = right.ahead.T @ right.ahead
        left.step(right.ahead, gram)
        current = squares - 2 * np.vdot(left.target, left.new) + np.vdot(gram, left.new.T @ left.new)
        if gaps is not None:
            current -= blocks.sum_of_squares(product_at(gaps, left.new, right.ahead))
        gain = least - current
        n_small_gains = n_small_gains + 1 if abs(gain) <= tolerance * current + _EXACT * squares / 100 else 0
        if gain >= 0:
            least, left.best[:], right.best[:] = current, left.new, right.ahead
            left.look_ahead(momentum)
            momentum, most_momentum = min(most_momentum, 1.1 * momentum), min(1.0, 1.05 * most_momentum)
        else:
            left.fall_back()
            right.fall_back()
            momentum, most_momentum = momentum / 1.5, momentum
        if converged := bool(n_small_gains == 2 or current <= _EXACT * squares):
            break
    return left.best.T[:k], right.best.T[:k], least, converged
