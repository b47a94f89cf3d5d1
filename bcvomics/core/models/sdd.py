"""The semi-discrete decomposition, by the greedy alternating method of Kolda and O'Leary (1998).

Each term d x y', with x and y in {-1, 0, 1} and d > 0, is fitted to what the earlier ones leave. That residual is known
only through its products, so a sparse block stays sparse.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Self

import numpy as np

from ..holdouts import Split
from ..job import Factors, Settings, Stream
from ..linalg.effects import Design
from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.simd import LANES
from ..matrix.source import Source
from ..prepare.survey import Sample
from ..runtime.workers import Workers, checkpoint
from .base import Factorization, Fit, Model
from .two_step import RetainedFit, TwoStepScorer, check_resources

TOLERANCE = 1e-3
MOST_ITERATIONS = 100
_POWER_STEPS = 2
# Gains this close are ties, and go to the first: whole numbers tie often, and rounding must not decide.
_TIE = 1e-9
# A term that gains less than this share of ||X||^2 fits only rounding.
_EXACT = 1e-20

RESOLUTION = 1e-12
# Ternary vectors can depend on each other exactly, which leaves singular values of rounding size.
_NULL = 1e-11


def best_ternary(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column s, the x in {-1, 0, 1} that maximises (x's)^2 / x'x, and that maximum.

    It has the signs of the J entries of s that are largest in magnitude, for the best J.
    """
    magnitudes = np.abs(targets)
    descending = -np.sort(-magnitudes.T, axis=1)
    gains = np.cumsum(descending, axis=1) ** 2 / np.arange(1, len(targets) + 1)
    best = gains.max(axis=1)
    last = np.argmax(gains >= (1 - _TIE) * best[:, None], axis=1)
    return np.sign(targets) * (magnitudes >= (1 - _TIE) * descending[np.arange(len(last)), last]), best


def _next_term(block: Block, fit: Factorization, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, bool]:
    """The best (d x, y) from several starts, which advance together as the columns of x and y."""

    def times(thin: np.ndarray) -> np.ndarray:
        return blocks.dot(block, thin) - fit.w.T @ (fit.h @ thin)

    def transpose_times(thin: np.ndarray) -> np.ndarray:
        return blocks.tdot(block, thin) - fit.h.T @ (fit.w @ thin)

    y = rng.standard_normal((block.shape[1], LANES))
    for _ in range(_POWER_STEPS):
        y = transpose_times(times(y))
        y /= np.abs(y).max(axis=0) + 1e-300
    gains, converged = np.zeros(LANES), False
    for _ in range(MOST_ITERATIONS):
        checkpoint()
        x, _ = best_ternary(times(y))
        y, reached = best_ternary(transpose_times(x))
        before, gains = gains, reached / np.maximum(np.abs(x).sum(axis=0), 1)
        if converged := bool(np.all(gains <= (1 + TOLERANCE) * before)):
            break
    best = np.argmax(gains >= (1 - _TIE) * gains.max())
    x, y = x[:, best], y[:, best]
    d = np.sqrt(gains[best] / max((x @ x) * (y @ y), 1))
    sign = -1.0 if y.sum() < 0 else 1.0
    return sign * d * x + 0.0, sign * y + 0.0, converged


def decompositions(block: Block, rng: np.random.Generator) -> Iterator[Factorization]:
    """The fits with 0, 1, ... terms. Once nothing is left to fit, the last one repeats.

    Each row of h is a y, and the same row of w is d x.
    """
    squares = blocks.sum_of_squares(block)
    fit = Factorization(np.zeros((0, block.shape[0])), np.zeros((0, block.shape[1])), squares, True)
    while True:
        yield fit
        w, h, converged = _next_term(block, fit, rng)
        if (gain := (w @ w) * (h @ h)) > _EXACT * squares:
            fit = Factorization(np.vstack((fit.w, w)), np.vstack((fit.h, h)), fit.loss - gain, converged)
        checkpoint(1)


def _held_loss(columns: Split, halves: list[tuple[np.ndarray, np.ndarray]], rows: Block) -> np.ndarray:
    """The squared residual (5.2) at each rank, given the two halves of B pinv(H) pinv(W) C that need no such row."""
    a, b, losses = blocks.columns(rows, columns.held), blocks.columns(rows, columns.kept), []
    for inverse_h, h_a in halves:
        checkpoint()
        losses.append(blocks.residual_squares(a, blocks.dot(b, inverse_h).T, h_a))
    return np.array(losses)


def fit_retained(rows: Block, columns: Split, ranks: np.ndarray, settings: Settings, position: int) -> RetainedFit:
    """Decompose D, and regress C on its left factor, at each rank."""
    d, c = blocks.columns(rows, columns.kept), blocks.columns(rows, columns.held)
    halves, train, converged = [], [], []
    for rank, fit in enumerate(islice(decompositions(d, settings.rng(Stream.FIT, position)), int(ranks[-1]) + 1)):
        if rank in ranks:
            halves.append((np.linalg.pinv(fit.h, _NULL), blocks.tdot(c, np.linalg.pinv(fit.w, _NULL)).T))
            train.append(fit.loss)
            converged.append(fit.converged)
    return RetainedFit(partial(_held_loss, columns, halves), np.array(train), np.array(converged))


def _factorize(source: Source, rank: int, settings: Settings, workers: Workers) -> Factors:
    block = source.loaded(workers, "The SDD visits every row at each iteration").whole(workers)
    fit = workers.nth(decompositions(block, settings.rng(Stream.FIT)), rank, steps=rank)
    unneeded = ((0, 0), (0, rank - len(fit.h)))
    return Factors(np.pad(fit.w.T, unneeded), np.pad(fit.h.T, unneeded), converged=fit.converged)


@dataclass(frozen=True, kw_only=True)
class Ternary(Fit):
    """The loadings are -1, 0 or 1, and so are each component's scores, times its entry of `steps`."""

    steps: np.ndarray | None = None

    @classmethod
    def of(cls, factors: Factors, source: Source, sample: Sample, settings: Settings, workers: Workers) -> Self:  # noqa: D102
        return cls(loadings=factors.loadings, steps=np.abs(factors.scores).max(axis=0))

    def scores(self, block: Block, design: Design) -> np.ndarray:
        """Each term in turn is taken, with either sign, if that brings the row nearer."""
        assert self.steps is not None
        (rows, gaps), scores = self.deviations(block, design), np.zeros((block.shape[0], self.rank))
        sums = rows.dot(self.loadings)
        for term, step in enumerate(self.steps):
            products = self.loadings * self.loadings[:, [term]]
            overlap = products.sum(axis=0) - gaps.dot(gaps.ones.data, products)
            left = sums[:, term] - np.sum(scores * overlap, axis=1)
            scores[:, term] = np.where(
                np.abs(left) > (1 + _NULL) * step * overlap[:, term] / 2, np.sign(left) * step, 0.0
            )
        return scores


SDD = Model(
    check_resources=check_resources,
    scorer=partial(TwoStepScorer, fit_retained, RESOLUTION),
    factorize=_factorize,
    fit=Ternary,
    residuals=("simple",),
)
