"""Non-negative matrix factorization (section 5 and Figure 1)."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import ClassVar, Self

import numpy as np

from ...holdouts import Split
from ...job import KULLBACK_LEIBLER, PREDICTION_FLOOR, SQUARED_ERROR, Factors, Settings, Stream
from ...linalg.effects import Design
from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.source import Source
from ...prepare.gaps import Pattern, separated
from ...prepare.survey import Sample
from ...runtime.workers import Workers, checkpoint
from ..base import Factorization, Fit, Model
from ..masked import Losses, MaskedMatrix
from ..two_step import RetainedFit, TwoStepScorer, check_resources
from .path import SOLVERS, Problem, solver_name

# An iterative fit leaves about this share of the rank-0 error on data that it could fit exactly.
RESOLUTION = 1e-8
_FEWEST_REPEATS, _MOST_REPEATS = 4, 16
_SMALL_CELLS, _SKETCHED = 100_000, 1000

# Where a hold-out's path stands: its last fit, and the generator as that left it.
Progress = tuple[Factorization, np.random.Generator]


@dataclass(frozen=True, kw_only=True)
class Parts(Fit):
    """Scores are a non-negative regression on the loadings, by the `solver` of the loss that was fitted."""

    solver: str = "frobenius"

    non_negative: ClassVar[bool] = True

    @classmethod
    def of(cls, factors: Factors, source: Source, sample: Sample, settings: Settings, workers: Workers) -> Self:
        """The largest component comes first."""
        scales, rows = source.transform.noise_scales(), source.transform.mean_direction(slice(0, source.shape[0]))
        own = factors.loadings if scales is None else factors.loadings * scales[:, None]
        sizes = np.linalg.norm(factors.scores / rows[:, None], axis=0) * np.linalg.norm(own, axis=0)
        solver = solver_name(separated(sample.block)[0], settings.loss)
        return cls(loadings=factors.loadings[:, np.argsort(-sizes, kind="stable")], solver=solver)

    def standardised(self) -> Self:
        """Each loading vector has length 1."""
        lengths = np.linalg.norm(self.loadings, axis=0)
        return replace(self, loadings=self.loadings / np.where(lengths > 0, lengths, 1))

    def scores(self, block: Block, design: Design) -> np.ndarray:  # noqa: D102
        solver, parts, pieces = SOLVERS[self.solver], self.loadings.T, []
        if self.noise_scale is not None:
            block, parts = blocks.scaled(block, None, 1 / self.noise_scale), parts / self.noise_scale
        # Only Newton's steps make the rows dense.
        for rows in blocks.slabs(block.shape) if self.solver == "newton" else [None]:
            values, gaps = separated(block if rows is None else block[rows])
            pieces.append(solver.solve_rows(solver.readable(values), np.ascontiguousarray(parts), gaps).T)
        return np.vstack(pieces)


def repeats(shape: tuple[int, int]) -> int:
    """The default number of hold-outs. It falls more slowly than a fit's cost grows, so larger is never quicker."""
    wanted = _MOST_REPEATS * (_SMALL_CELLS / (shape[0] * shape[1])) ** (1 / 3)
    return max(_FEWEST_REPEATS, min(_MOST_REPEATS, math.ceil(wanted)))


@dataclass(frozen=True)
class _Method:
    """How one hold-out's blocks are regressed and scored. `mean` is that of the retained block."""

    solver: str
    settings: Settings
    mean: float

    @classmethod
    def of(cls, retained: Block, gaps: Pattern, settings: Settings) -> "_Method":
        """The method for this retained block."""
        n_observed = retained.shape[0] * retained.shape[1] - (0 if gaps is None else gaps.nnz)
        mean = blocks.stored(retained).sum() / max(n_observed, 1)
        return cls(solver_name(retained, settings.loss), settings, mean)

    def prepared(self, block: Block) -> tuple[Block, Pattern]:
        """The block's values as the solver reads them, and its gaps."""
        values, gaps = separated(block)
        return SOLVERS[self.solver].readable(values), gaps

    def regressed(self, block: Block, gaps: Pattern, factor: np.ndarray) -> np.ndarray:
        """Regress the rows of `block` on `factor`: freely as in (5.2), or non-negatively as in (5.3)."""
        if not len(factor):
            return np.zeros((0, block.shape[0]))
        if self.settings.residual == "simple":
            return blocks.dot(block, np.linalg.pinv(factor)).T
        return SOLVERS[self.solver].solve_rows(block, factor, gaps)

    def loss(self, block: Block, gaps: Pattern, w: np.ndarray, h: np.ndarray) -> float:
        """The summed loss of w.T @ h."""
        if not (self.settings.loss.is_quadratic or len(w)):
            # The divergence from zero is infinite, so rank 0 predicts the retained block's mean.
            w, h = np.ones((1, block.shape[0])), np.full((1, block.shape[1]), self.mean)
        return SOLVERS[self.solver].loss(block, w, h, gaps, PREDICTION_FLOOR * self.mean)

    def empty_fit(self, block: Block, gaps: Pattern) -> Factorization:
        """The fit of rank 0."""
        w, h = np.zeros((0, block.shape[0])), np.zeros((0, block.shape[1]))
        return Factorization(w, h, self.loss(block, gaps, w, h), True)

    def held_loss(self, columns: Split, right_factors: list[tuple[np.ndarray, np.ndarray]], rows: Block) -> np.ndarray:
        """Lines 5, 7 and 8 of Figure 1, given each rank's right factor on the retained and the held-out columns."""
        a, b = (self.prepared(blocks.columns(rows, part)) for part in (columns.held, columns.kept))
        losses = []
        for h_d, h_a in right_factors:
            checkpoint()
            losses.append(self.loss(*a, self.regressed(*b, h_d), h_a))
        return np.array(losses)


def fit_retained(
    rows: Block, columns: Split, ranks: np.ndarray, settings: Settings, position: int, progress: Progress | None = None
) -> RetainedFit:
    """Fit D, and regress C on its left factor, at each rank."""
    d, gaps = separated(blocks.columns(rows, columns.kept))
    problem, method = Problem(d, settings.loss, gaps), _Method.of(d, gaps, settings)
    c_transposed = method.prepared(blocks.transposed(blocks.columns(rows, columns.held)))
    # A cluster may run a task again, so its arguments must stay as they were.
    fit, rng = copy.deepcopy(progress) or (method.empty_fit(problem.block, gaps), settings.rng(Stream.FIT, position))
    path, right_factors, train, converged = problem.path(rng, after=fit), [], [], []
    for rank in ranks:
        while len(fit.h) < rank:
            fit = next(path)
        right_factors.append((fit.h, method.regressed(*c_transposed, fit.w)))
        train.append(fit.loss)
        converged.append(fit.converged)
    evenly_spaced = np.argsort(np.concatenate((columns.kept, columns.held)))[:: -(-columns.length // _SKETCHED)]
    sketches = [np.hstack(pair)[:, evenly_spaced] for pair in right_factors]
    held_loss = partial(method.held_loss, columns, right_factors)
    return RetainedFit(held_loss, np.array(train), np.array(converged), (fit, rng), sketches)


def _speckled_losses(cells: MaskedMatrix, settings: Settings, rng: np.random.Generator) -> Iterator[Losses]:
    """Take the hidden cells for gaps. The fold's loss is then that on all observed cells less that on the visible."""
    visible, gaps = cells.separated()
    problem, method = Problem(visible, settings.loss, gaps), _Method.of(visible, gaps, settings)
    observed, empty = method.prepared(cells.block), method.empty_fit(problem.block, gaps)
    for w, h, train, converged in chain([empty], problem.path(rng)):
        yield method.loss(*observed, w, h) - method.loss(problem.block, gaps, w, h), train, converged


def _factorize(source: Source, rank: int, settings: Settings, workers: Workers) -> Factors:
    block, gaps = separated(source.loaded(workers, "NMF visits every row at each iteration").whole(workers))
    problem = Problem(block, settings.loss, gaps)
    path = problem.path(settings.rng(Stream.FIT), tolerance=lambda loss: problem.solver.TOLERANCE)
    fit = workers.nth(path, rank - 1, steps=rank)
    return Factors(fit.w.T, fit.h.T, converged=fit.converged)


NMF = Model(
    check_resources=check_resources,
    scorer=partial(TwoStepScorer, fit_retained, RESOLUTION, resumes=True),
    factorize=_factorize,
    fit=Parts,
    speckled=_speckled_losses,
    residuals=("conforming", "simple"),
    losses=(SQUARED_ERROR, KULLBACK_LEIBLER),
    repeats=repeats,
    stops_early=True,
    non_negative=True,
    can_whiten=True,
)
