"""Non-negative matrix factorization (section 5 and Figure 1)."""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ...holdouts import Split
from ...job import PREDICTION_FLOOR, Factors, Settings, Stream
from ...linalg.effects import Design
from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.source import Source
from ...prepare import gaps as missing
from ...prepare.gaps import Pattern, separated
from ...prepare.survey import Sample
from ...runtime.workers import Workers, checkpoint
from .. import two_step
from ..base import Fit, Model
from ..masked import MaskedMatrix, MaskedSolver, Product, Residual
from ..two_step import vet
from . import nnls
from .kl import loosened
from .path import SOLVERS, Factorization, factorizations, next_component, solver_name

_SWEEPS = 4
_TINY = 1e-300

# An iterative fit leaves about this share of the rank-0 error on data that it could fit exactly.
RESOLUTION = 1e-8
_FEWEST_REPEATS, _MOST_REPEATS = 4, 16
_SMALL_CELLS, _SKETCHED = 100_000, 1000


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


class _Frobenius:
    def extend(self, cells: MaskedMatrix, fit: Product, rng: np.random.Generator) -> Product:
        residual = Residual(cells, fit)
        return fit.plus(*next_component(residual.dot, residual.tdot, cells.block.shape[1], rng))

    def step(self, cells: MaskedMatrix, fit: Product, rank: int) -> Product:
        left, sums, gram = np.empty_like(fit.left), np.zeros(fit.right.shape[::-1]), fit.right @ fit.right.T
        for rows, slab in cells.filled(fit):
            left[rows] = nnls.descend(np.ascontiguousarray(fit.left[rows].T), slab @ fit.right.T, gram, _SWEEPS).T
            sums += slab.T @ left[rows]
        return Product(left, nnls.descend(np.ascontiguousarray(fit.right), sums, left.T @ left, _SWEEPS))


class _KullbackLeibler(_Frobenius):
    def extend(self, cells: MaskedMatrix, fit: Product, rng: np.random.Generator) -> Product:
        left, right = super().extend(cells, fit, rng)
        return Product(loosened(left.T).T, loosened(right))

    def step(self, cells: MaskedMatrix, fit: Product, rank: int) -> Product:
        left, sums = np.empty_like(fit.left), np.zeros_like(fit.right)
        for rows, slab in cells.filled(fit):
            pull = (slab / (fit.left[rows] @ fit.right + _TINY)) @ fit.right.T
            left[rows] = fit.left[rows] * pull / (fit.right.sum(axis=1) + _TINY)
            sums += left[rows].T @ (slab / (left[rows] @ fit.right + _TINY))
        return Product(left, fit.right * sums / (left.sum(axis=0)[:, None] + _TINY))


def non_negative_solver(settings: Settings) -> MaskedSolver:
    """The solver for the chosen loss."""
    return _KullbackLeibler() if settings.loss == "kl" else _Frobenius()


def repeats(shape: tuple[int, int]) -> int:
    """The default number of hold-outs. It falls more slowly than a fit's cost grows, so larger is never quicker."""
    wanted = _MOST_REPEATS * (_SMALL_CELLS / (shape[0] * shape[1])) ** (1 / 3)
    return max(_FEWEST_REPEATS, min(_MOST_REPEATS, math.ceil(wanted)))


@dataclass(frozen=True)
class _Method:
    """How one hold-out's blocks are regressed and scored. `mean` is that of the retained block."""

    solver: str
    residual: str
    mean: float

    def prepared(self, block: Block) -> tuple[Block, Pattern]:
        """The block's values as the solver reads them, and its gaps."""
        values, gaps = missing.separated(block)
        return SOLVERS[self.solver].readable(values), gaps

    def regressed(self, block: Block, gaps: Pattern, factor: np.ndarray) -> np.ndarray:
        """Regress the rows of `block` on `factor`: freely as in (5.2), or non-negatively as in (5.3)."""
        if not len(factor):
            return np.zeros((0, block.shape[0]))
        if self.residual == "simple":
            return blocks.dot(block, np.linalg.pinv(factor)).T
        return SOLVERS[self.solver].solve_rows(block, factor, gaps)

    def loss(self, block: Block, gaps: Pattern, w: np.ndarray, h: np.ndarray) -> float:
        """The summed loss of w.T @ h."""
        if self.solver != "frobenius" and not len(w):
            # The divergence from zero is infinite, so rank 0 predicts the retained block's mean.
            w, h = np.ones((1, block.shape[0])), np.full((1, block.shape[1]), self.mean)
        return SOLVERS[self.solver].loss(block, w, h, gaps, PREDICTION_FLOOR * self.mean)


class Progress(NamedTuple):
    """Where a hold-out's path of fits stands."""

    fit: Factorization
    rng: np.random.Generator


@dataclass(frozen=True)
class Predictors:
    """For each rank, the right factor on the retained columns (line 4 of Figure 1) and on the held-out ones (6)."""

    columns: Split
    method: _Method
    right_factors: list[tuple[np.ndarray, np.ndarray]]
    train: np.ndarray
    converged: np.ndarray
    progress: Progress

    @property
    def sketches(self) -> list[np.ndarray]:
        """For each rank, the right factor on evenly spaced columns."""
        order = np.argsort(np.concatenate((self.columns.kept, self.columns.held)))
        return [np.hstack(pair)[:, order[:: -(-len(order) // _SKETCHED)]] for pair in self.right_factors]

    def held_loss(self, rows: Block) -> np.ndarray:
        """Lines 5, 7 and 8."""
        method, losses = self.method, []
        a, b = (method.prepared(blocks.columns(rows, part)) for part in (self.columns.held, self.columns.kept))
        for h_d, h_a in self.right_factors:
            checkpoint()
            losses.append(method.loss(*a, method.regressed(*b, h_d), h_a))
        return np.array(losses)


def fit_retained(
    rows: Block, columns: Split, ranks: np.ndarray, settings: Settings, position: int, progress: Progress | None = None
) -> Predictors:
    """Fit D, and regress C on its left factor, at each rank."""
    d, gaps = missing.separated(blocks.columns(rows, columns.kept))
    mean = blocks.stored(d).sum() / max(missing.n_observed(d, gaps), 1)
    method = _Method(solver_name(d, settings.loss), settings.residual, mean)
    c_transposed = method.prepared(blocks.transposed(blocks.columns(rows, columns.held)))
    if progress is None:
        w, h = np.zeros((0, d.shape[0])), np.zeros((0, d.shape[1]))
        fit = Factorization(w, h, method.loss(SOLVERS[method.solver].readable(d), gaps, w, h), True)
        rng = settings.rng(Stream.FIT, position)
    else:
        # A cluster may run a task again, so its arguments must stay as they were.
        fit, rng = progress.fit, copy.deepcopy(progress.rng)
    path = factorizations(d, settings.loss, rng, gaps, after=fit)
    right_factors, train, converged = [], [], []
    for rank in ranks:
        while len(fit.h) < rank:
            fit = next(path)
        right_factors.append((fit.h, method.regressed(*c_transposed, fit.w)))
        train.append(fit.loss)
        converged.append(fit.converged)
    return Predictors(columns, method, right_factors, np.array(train), np.array(converged), Progress(fit, rng))


def _factorize(source: Source, rank: int, settings: Settings, workers: Workers) -> Factors:
    block, gaps = missing.separated(source.loaded(workers, "NMF visits every row at each iteration").whole(workers))
    path = islice(factorizations(block, settings.loss, settings.rng(Stream.FIT), gaps, thorough=True), rank - 1, None)
    (fit,) = workers.map(next, [path], "Fitting", steps=rank)
    return Factors(fit.w.T, fit.h.T, converged=fit.converged)


NMF = Model(
    vet=vet,
    scorer=partial(two_step.scorer, fit_retained, RESOLUTION, resumes=True),
    factorize=_factorize,
    fit=Parts,
    masked=non_negative_solver,
    residuals=("conforming", "simple"),
    losses=("frobenius", "kl"),
    first_max_rank=10,
    ceiling=40,
    repeats=repeats,
    takes_gaps=True,
    non_negative=True,
    can_whiten=True,
)
