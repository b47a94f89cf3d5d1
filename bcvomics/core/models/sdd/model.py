"""The semi-discrete decomposition (section 5.2), with the residual (5.2)."""

from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Self

import numpy as np

from ...jobs.holdouts import Split
from ...jobs.job import Factors, Settings, Stream
from ...linalg.effects import Design
from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.source import Source
from ...prepare.surveyed import Sample
from ...runtime.workers import Workers, checkpoint
from .. import two_step
from ..base import Model
from ..fit import Fit
from ..two_step_costs import vet
from .semidiscrete import decompositions

RESOLUTION = 1e-12
# Ternary vectors can depend on each other exactly, which leaves singular values of rounding size.
_NULL = 1e-11


@dataclass(frozen=True)
class Predictors:
    """For each rank, the two halves of B pinv(H) pinv(W) C that need no held-out row."""

    columns: Split
    halves: list[tuple[np.ndarray, np.ndarray]]
    train: np.ndarray
    converged: np.ndarray

    def held_loss(self, rows: Block) -> np.ndarray:
        """The squared norm of the residual (5.2) at each rank."""
        a, b = blocks.columns(rows, self.columns.held), blocks.columns(rows, self.columns.kept)
        losses = []
        for inverse_h, h_a in self.halves:
            checkpoint()
            losses.append(blocks.residual_squares(a, blocks.dot(b, inverse_h).T, h_a))
        return np.array(losses)


def fit_retained(rows: Block, columns: Split, ranks: np.ndarray, settings: Settings, position: int) -> Predictors:
    """Decompose D, and regress C on its left factor, at each rank."""
    d, c = blocks.columns(rows, columns.kept), blocks.columns(rows, columns.held)
    halves, train, converged = [], [], []
    for rank, fit in enumerate(islice(decompositions(d, settings.rng(Stream.FIT, position)), int(ranks[-1]) + 1)):
        if rank in ranks:
            halves.append((np.linalg.pinv(fit.h, _NULL), blocks.tdot(c, np.linalg.pinv(fit.w, _NULL)).T))
            train.append(fit.loss)
            converged.append(fit.converged)
    return Predictors(columns, halves, np.array(train), np.array(converged))


def _factorize(source: Source, rank: int, settings: Settings, workers: Workers) -> Factors:
    block = source.loaded(workers, "The SDD visits every row at each iteration").whole(workers)
    path = islice(decompositions(block, settings.rng(Stream.FIT)), rank, None)
    (fit,) = workers.map(next, [path], "Fitting", steps=rank)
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
    vet=vet,
    scorer=partial(two_step.scorer, fit_retained, RESOLUTION),
    factorize=_factorize,
    fit=Ternary,
    residuals=("simple",),
    first_max_rank=10,
    ceiling=40,
)
