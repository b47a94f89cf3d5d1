"""NMF whose sources lie as close around the rows as the noise allows. A matrix Y is about w @ h.

Plain NMF leaves that open: any wider cone that stays non-negative fits as well, and each start ends in another. With
h's rows at unit length, a narrower cone needs smaller weights, so the loss has their sum in it (Hoyer 2002):

    ||Y - w h||^2 + 2 sum_it penalty_i w_it ||h_t||
"""

from typing import NamedTuple

import numpy as np

from ...linalg.effects import Centred
from ...linalg.eigen import leading_spectrum
from ...linalg.matching import unit_rows
from ...matrix import blocks
from ...matrix.blocks import Block
from ...runtime.workers import checkpoint
from ..nmf import nnls

# Iteration ends at a gain of this share of the penalty.
ROUGH, FINE = 1e-4, 1e-6
_MOST_ITERATIONS, _SWEEPS = 2000, 3
# The penalty, as a share of the noise in one cell; and at least, as a share of a row's length.
_OF_THE_NOISE, _LEAST_PENALTY = 0.4, 3e-4
_TINY = 1e-300


class LowRank(NamedTuple):
    """The leading part of a matrix, left @ right, in which an iteration costs next to nothing.

    `left` has orthogonal columns. `noise` is the root mean square of what is left out.
    """

    left: np.ndarray
    right: np.ndarray
    noise: float

    @classmethod
    def of(cls, block: Block, rank: int) -> "LowRank":
        """Its truncated SVD."""
        values, vectors = leading_spectrum(Centred.of(block, None), rank)
        freedom = max((block.shape[0] - len(values)) * (block.shape[1] - len(values)), 1)
        noise = np.sqrt(max(blocks.sum_of_squares(block) - values.sum(), 0) / freedom)
        return cls(blocks.dot(block, vectors), np.ascontiguousarray(vectors.T), noise)

    def dot(self, thin: np.ndarray) -> np.ndarray:
        """Y @ thin."""
        return self.left @ (self.right @ thin)

    def tdot(self, thin: np.ndarray) -> np.ndarray:
        """Y' @ thin."""
        return self.right.T @ (self.left.T @ thin)

    def penalty(self) -> np.ndarray:
        """Each row's, in proportion to its length."""
        lengths = np.sqrt(np.sum(self.left @ (self.right @ self.right.T) * self.left, axis=1))
        return lengths * max(_OF_THE_NOISE * self.noise / np.sqrt(np.mean(lengths**2)), _LEAST_PENALTY)


class Unmixed(NamedTuple):
    """The factors, one source a row and with `h` at unit length; and their loss, less ||Y||^2."""

    w: np.ndarray
    h: np.ndarray
    loss: float
    converged: bool


def extreme_rows(matrix: LowRank, rank: int, rng: np.random.Generator) -> np.ndarray:
    """A start: rows drawn one by one, by how far they lie from the span of those before."""
    rest, chosen = matrix.left[:, :rank].copy(), []
    for _ in range(rank):
        chances = np.sum(rest**2, axis=1) ** 2 + _TINY
        chosen.append(rng.choice(len(rest), p=chances / chances.sum()))
        direction = unit_rows(rest[chosen[-1:]])
        rest -= rest @ direction.T * direction
    return unit_rows(np.maximum(matrix.left[chosen] @ matrix.right, 0))


def refined(
    matrix: LowRank | Centred, penalty: np.ndarray, h: np.ndarray, tolerance: float, most: int = _MOST_ITERATIONS
) -> Unmixed:
    """Improve the sources `h` by HALS, with extrapolation."""
    w = w_ahead = nnls.solve(matrix.dot(h.T) - penalty[:, None], h @ h.T)
    best, h_ahead, momentum, n_small_gains = Unmixed(w, h, np.inf, False), h, 0.5, 0
    for _ in range(most):
        checkpoint()
        target, gram, price = matrix.tdot(w_ahead.T), w_ahead @ w_ahead.T, w_ahead @ penalty
        # 2 ||h|| is at most ||h||^2 / length + length, with equality at the present length.
        h = nnls.descend(h_ahead, target, gram + np.diag(price / (_lengths(h_ahead) + 1e-12)), _SWEEPS)
        h_ahead = np.maximum(h + momentum * (h - best.h), 0)
        target, gram, lengths = matrix.dot(h_ahead.T), h_ahead @ h_ahead.T, _lengths(h_ahead)
        w = nnls.descend(w_ahead, target - np.outer(penalty, lengths), gram, _SWEEPS)
        price = 2 * lengths @ (w @ penalty)
        loss = np.vdot(w @ w.T, gram) - 2 * np.einsum("ti,it->", w, target) + price
        n_small_gains = n_small_gains + 1 if abs(best.loss - loss) <= tolerance * price else 0
        if loss <= best.loss:
            w_ahead, momentum = np.maximum(w + momentum * (w - best.w), 0), min(1.1 * momentum, 0.95)
            best = Unmixed(w, h, loss, False)
        else:
            w_ahead, h_ahead, momentum = best.w, best.h, momentum / 2
        if n_small_gains == 3:
            break
    return Unmixed(best.w * _lengths(best.h)[:, None], unit_rows(best.h), best.loss, n_small_gains == 3)


def _lengths(h: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("tj,tj->t", h, h))
