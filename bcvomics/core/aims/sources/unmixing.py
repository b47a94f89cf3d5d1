"""NMF whose sources lie as close around the rows as the noise allows. A matrix Y is about w @ h.

Plain NMF leaves that open: any wider cone that stays non-negative fits as well, and each start ends in another. With
h's rows at unit length, a narrower cone needs smaller weights, so the loss has their sum in it (Hoyer 2002):

    ||Y - w h||^2 + 2 sum_it penalty_i w_it ||h_t||
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...job import Settings, Stream
from ...linalg.effects import Centred
from ...linalg.eigen import leading_spectrum
from ...linalg.matching import unit_rows
from ...matrix import blocks
from ...matrix.blocks import Block
from ...models.base import Factorization
from ...models.nmf import nnls
from ...runtime.workers import Workers, checkpoint

# Iteration ends at a gain of this share of the penalty.
ROUGH, FINE = 1e-4, 1e-6
_MOST_ITERATIONS, _SWEEPS = 2000, 3
# The penalty, as a share of the noise in one cell; and at least, as a share of a row's length.
_OF_THE_NOISE, _LEAST_PENALTY = 0.4, 3e-4
_TINY = 1e-300
_N_STARTS, _SPARE_COMPONENTS, _LAST_ITERATIONS = 16, 5, 10
# The starts see only so many rows and columns.
_MOST_ROWS, _MOST_COLUMNS = 4000, 2000
# Sources of different starts are the same from this cosine on.
_SAME = 0.98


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
) -> Factorization:
    """Improve the sources `h` by HALS, with extrapolation. They end at unit length, and the loss lacks ||Y||^2."""
    w = w_ahead = nnls.solve(matrix.dot(h.T) - penalty[:, None], h @ h.T)
    best, h_ahead, momentum, n_small_gains = Factorization(w, h, np.inf, False), h, 0.5, 0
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
            best = Factorization(w, h, loss, False)
        else:
            w_ahead, h_ahead, momentum = best.w, best.h, momentum / 2
        if n_small_gains == 3:
            break
    return Factorization(best.w * _lengths(best.h)[:, None], unit_rows(best.h), best.loss, n_small_gains == 3)


def _lengths(h: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("tj,tj->t", h, h))


def informative_columns(matrix: LowRank) -> np.ndarray:
    """Those that differ most between the sources, ascending."""
    signal = np.sum(matrix.left[:, 1:] ** 2, axis=0) @ matrix.right[1:] ** 2
    return np.sort(np.argsort(-signal, kind="stable")[:_MOST_COLUMNS])


def consensus(block: Block, rank: int, settings: Settings, workers: Workers) -> Factorization:
    """Combine the starts' sources on a part of the matrix, and then refine them on all of it."""
    whole = LowRank.of(block, rank + _SPARE_COMPONENTS)
    columns, stride = informative_columns(whole), -(-block.shape[0] // _MOST_ROWS)
    part = whole._replace(left=whole.left[::stride], right=whole.right[:, columns])
    penalty = part.penalty()

    def from_a_start(start: int) -> Factorization:
        return refined(part, penalty, extreme_rows(part, rank, settings.rng(Stream.FIT, start)), ROUGH)

    fits = sorted(workers.map(from_a_start, range(_N_STARTS), "Fitting sources"), key=lambda fit: fit.loss)
    w = refined(part, penalty, _combined(part, penalty, fits, workers).h, FINE).w
    h = nnls.solve(whole.right.T @ (whole.left[::stride].T @ w.T), w @ w.T)
    fit = refined(whole, whole.penalty(), unit_rows(h), FINE)
    return refined(Centred.of(block, None), whole.penalty(), fit.h, FINE, _LAST_ITERATIONS)._replace(
        converged=fit.converged
    )


def _combined(part: LowRank, penalty: np.ndarray, fits: list[Factorization], workers: Workers) -> Factorization:
    """The best start, which takes over any source of the others that lowers its loss.

    A start seldom gets every source right, but each source is right in some start.
    """
    best, tried = fits[0], fits[0].h
    for other in fits[1:]:
        new = other.h[(other.h @ tried.T).max(axis=1) < _SAME]
        tried = np.vstack((tried, new))
        trials = workers.map(partial(_exchanged, part, penalty, best), new, "Combining the starts")
        best = min([best, *trials], key=lambda fit: fit.loss)
    return best


def _exchanged(part: LowRank, penalty: np.ndarray, fit: Factorization, source: np.ndarray) -> Factorization:
    """The fit with this source, in place of the one that the others can then best stand in for."""
    larger = refined(part, penalty, np.vstack((fit.h, source)), ROUGH, _LAST_ITERATIONS)
    losses = np.sum(larger.w**2, axis=1) * np.sum(own_parts(larger.h) ** 2, axis=1)
    return refined(part, penalty, np.delete(larger.h, losses[:-1].argmin(), axis=0), ROUGH)


def own_parts(h: np.ndarray) -> np.ndarray:
    """What is left of each source once the nearest mixture of the others is taken away."""
    gram, left = h @ h.T, h.copy()
    for source in range(len(h) if len(h) > 1 else 0):
        others = np.arange(len(h)) != source
        left[source] -= nnls.solve(gram[[source]][:, others], gram[others][:, others])[:, 0] @ h[others]
    return left
