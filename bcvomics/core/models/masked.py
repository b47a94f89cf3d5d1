"""Low-rank fits that see only some cells: fill the others from the fit, refit, and repeat (EM).

They serve Wold's hold-outs (section 1.1), which are cells scattered over the matrix, and data with many missing values.
Rows are visited a slab at a time, so a sparse matrix is never dense as a whole.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from ..job import PREDICTION_FLOOR, Curve, Factors, Scorer, Scores, Settings, Stream
from ..linalg.eigen import with_fixed_signs
from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.source import Source
from ..runtime.compiling import compiled
from ..runtime.limits import require_memory, require_time
from ..runtime.workers import Workers, checkpoint

UNOBSERVED = 255
TOLERANCE = 1e-4
MOST_ROUNDS = 300
_SLAB_CELLS = 60_000
_EPSILON = np.finfo(np.float64).eps

N_FOLDS = 5
# An iterative fit leaves about this share of the rank-0 error on data that it could fit exactly.
_RESOLUTION = 1e-8
_TYPICAL_ROUNDS = 20
_FACTOR_COPIES = 6


class Product(NamedTuple):
    """The fit left @ right. In a centred model the first component is the column means."""

    left: np.ndarray
    right: np.ndarray

    def plus(self, left: np.ndarray, right: np.ndarray) -> "Product":
        """The fit with one more component."""
        return Product(np.column_stack((self.left, left)), np.vstack((self.right, right)))


@compiled
def _fill(fit: np.ndarray, values: np.ndarray, labels: np.ndarray, fold: int, floor: float) -> tuple[float, float]:
    """Write the visible values over `fit`, and return its losses on the visible and on the fold's cells.

    The loss is squared error if `floor` is negative; otherwise it is KL, with that floor under the predictions.
    """
    train = held = 0.0
    for i in range(fit.shape[0]):
        for j in range(fit.shape[1]):
            x, predicted, label = values[i, j], fit[i, j], labels[i, j]
            if floor < 0:
                loss = (x - predicted) ** 2
            else:
                lifted = max(predicted, min(x, floor), 1e-300)
                loss = lifted - x + (x * np.log(x / lifted) if x > 0 else 0.0)
            visible = (label != fold) & (label != UNOBSERVED)
            train += loss if visible else 0.0
            held += loss if label == fold else 0.0
            fit[i, j] = x if visible else predicted
    return train, held


@dataclass
class MaskedMatrix:
    """A matrix in which the cells labelled `UNOBSERVED` or `fold` are hidden.

    `losses` are those of the last fit that `filled` went through: on the visible cells, and on the fold's.
    """

    block: Block
    labels: np.ndarray
    fold: int
    direction: np.ndarray
    loss: str = "frobenius"

    def __post_init__(self) -> None:
        self.slabs = blocks.slabs(self.block.shape, max(_SLAB_CELLS, 32 * self.block.shape[1]))
        self.losses = np.zeros(2)
        sums, weights = np.zeros((2, self.block.shape[1]))
        self.n_held = self.n_train = 0
        self.total = self.squares = 0.0
        for rows in self.slabs:
            visible = (self.labels[rows] != self.fold) & (self.labels[rows] != UNOBSERVED)
            values = np.where(visible, blocks.dense(self.block[rows]), 0.0)
            sums += self.direction[rows] @ values
            weights += self.direction[rows] ** 2 @ visible
            self.total, self.squares = self.total + values.sum(), self.squares + blocks.sum_of_squares(values)
            self.n_train += int(visible.sum())
            self.n_held += int(np.sum(self.labels[rows] == self.fold))
        self.column_means = Product(self.direction[:, None], (sums / np.where(weights > 0, weights, 1))[None])
        self.mean = self.total / max(self.n_train, 1)

    def score(self, fit: Product) -> None:
        """Set `losses` to those of `fit`."""
        deque(self.filled(fit), maxlen=0)

    def filled(self, fit: Product) -> Iterator[tuple[slice, np.ndarray]]:
        """Each slab of rows, dense, with its hidden cells taken from `fit`."""
        self.losses = np.zeros(2)
        floor = PREDICTION_FLOOR * self.mean if self.loss == "kl" else -1.0
        for rows in self.slabs:
            slab = fit.left[rows] @ fit.right
            self.losses += _fill(
                slab, np.ascontiguousarray(blocks.dense(self.block[rows])), self.labels[rows], self.fold, floor
            )
            yield rows, slab


class Residual:
    """The visible cells less a fit, zero elsewhere, known by its products."""

    def __init__(self, cells: MaskedMatrix, fit: Product) -> None:
        self.cells, self.fit = cells, fit
        self._kept = None if blocks.is_sparse(cells.block) else list(self._compute())

    def _compute(self) -> Iterator[tuple[slice, np.ndarray]]:
        return ((rows, slab - self.fit.left[rows] @ self.fit.right) for rows, slab in self.cells.filled(self.fit))

    def dot(self, thin: np.ndarray) -> np.ndarray:
        """R @ thin."""
        return np.vstack([slab @ thin for _, slab in self._kept or self._compute()])

    def tdot(self, thin: np.ndarray) -> np.ndarray:
        """R' @ thin."""
        return np.asarray(sum(slab.T @ thin[rows] for rows, slab in self._kept or self._compute()))


class MaskedSolver(Protocol):
    """What a model supplies for a masked fit."""

    def extend(self, cells: MaskedMatrix, fit: Product, rng: np.random.Generator) -> Product:
        """The start for the next rank."""

    def step(self, cells: MaskedMatrix, fit: Product, rank: int) -> Product:
        """A better fit of this rank to `cells.filled(fit)`, which it must go through once."""


class MaskedFit(NamedTuple):
    """A fit with its summed losses."""

    product: Product
    train: float
    held: float
    rounds: int
    converged: bool


def converge(
    cells: MaskedMatrix,
    solver: MaskedSolver,
    fit: Product,
    rank: int,
    tolerance: float = TOLERANCE,
    most_rounds: int = MOST_ROUNDS,
) -> MaskedFit:
    """Refit from `fit` until a round changes the visible cells' loss by under `tolerance` of itself."""
    previous, rounds = np.inf, 0
    while True:
        checkpoint()
        following = solver.step(cells, fit, rank)
        train, held = cells.losses
        settled = rounds >= 2 and abs(train - previous) <= tolerance * train + _EPSILON**1.5 * cells.squares
        if settled or rounds == most_rounds:
            return MaskedFit(fit, train, held, rounds, bool(settled))
        fit, previous, rounds = following, train, rounds + 1


def masked_fits(
    cells: MaskedMatrix, solver: MaskedSolver, settings: Settings, rng: np.random.Generator
) -> Iterator[MaskedFit]:
    """The fits at ranks 0, 1, ..., each started from the one before and one new component."""
    m, n = cells.block.shape
    product = cells.column_means if settings.centred else Product(np.zeros((m, 0)), np.zeros((0, n)))
    # The divergence from zero is infinite, so under KL rank 0 predicts the mean.
    cells.score(Product(np.ones((m, 1)), np.full((1, n), cells.mean)) if cells.loss == "kl" else product)
    yield MaskedFit(product, cells.losses[0], cells.losses[1], 0, True)
    for rank in range(1, min(m, n) + 1):
        start = cells.column_means if rank == 1 and not settings.centred else solver.extend(cells, product, rng)
        fit = converge(cells, solver, start, rank)
        product = fit.product
        checkpoint(1)
        yield fit


def vet(source: Source, top: int, n_repeats: int, workers: Workers) -> Workers:
    """Refuse a masked fit that is too large, and return the threads that fit in memory."""
    m, n = source.shape
    what = f"A masked fit of a {m:,} x {n:,} matrix"
    if not source.in_memory:
        raise ValueError(
            f'{what}, for folds="speckled", reads every cell hundreds of times, so it cannot run out of core. Load the '
            'matrix (adata.to_memory()), or use folds="auto".'
        )
    remedy = "Use a subset of the rows, fewer variables, a lower max_rank or folds=(2, 2)."
    require_time(N_FOLDS * n_repeats * _TYPICAL_ROUNDS * top * (3.0 * top + 50) * m * n, what, remedy)
    residual = 0.0 if source.reader.is_sparse else blocks.FLOAT * m * n
    per_thread = _FACTOR_COPIES * blocks.FLOAT * (m + n) * top + residual
    one_byte_labels = (n_repeats + 1.0) * m * n
    spare = require_memory(one_byte_labels + m * source.bytes_per_row() + per_thread, what, remedy)
    return workers.within(spare, per_thread)


def _observed(block: Block) -> np.ndarray:
    """Labels that are 0 where there is a value and `UNOBSERVED` elsewhere."""
    labels = np.zeros(block.shape, np.uint8)
    for rows in blocks.slabs(block.shape):
        labels[rows][np.isnan(blocks.dense(block[rows]))] = UNOBSERVED
    return labels


def draw_labels(block: Block, rng: np.random.Generator) -> np.ndarray:
    """Deal each row's observed cells among the folds at random and evenly, so that no fold hides a whole row."""
    labels, dealt = _observed(block), 0
    for rows in blocks.slabs(block.shape):
        missing = labels[rows] == UNOBSERVED
        place = np.argsort(np.argsort(rng.random(missing.shape) + missing, axis=1), axis=1)
        ends = dealt + np.cumsum(np.sum(~missing, axis=1))
        labels[rows] = np.where(missing, UNOBSERVED, (ends[:, None] - 1 - place) % N_FOLDS)
        dealt = ends[-1]
    if dealt < N_FOLDS:
        raise ValueError(f"Only {dealt} cells have a value, and scattered hold-outs need at least {N_FOLDS}.")
    return labels


def scorer(source: Source, solver: MaskedSolver, n_repeats: int, settings: Settings, workers: Workers) -> Scorer:
    """Score `N_FOLDS` folds for each repeat. Only observed cells are hidden, and so only they are scored."""
    block, direction = source.whole(workers), source.transform.mean_direction(slice(0, source.shape[0]))
    rng = settings.rng(Stream.HOLDOUTS)
    groupings = [draw_labels(block, rng) for _ in range(n_repeats)]

    def score(ranks: np.ndarray) -> Scores:
        def one_fold(position: int) -> tuple[Curve, tuple[int, int]]:
            cells = MaskedMatrix(block, groupings[position // N_FOLDS], position % N_FOLDS, direction, settings.loss)
            fits = islice(masked_fits(cells, solver, settings, settings.rng(Stream.FIT, position)), ranks[-1] + 1)
            held, train, converged = np.array([(fit.held, fit.train, fit.converged) for fit in fits])[ranks].T
            return Curve(held, train, converged.astype(bool)), (cells.n_held, cells.n_train)

        folds = workers.map(one_fold, range(N_FOLDS * n_repeats), "Fitting", steps=int(ranks[-1]))
        curves, sizes = zip(*folds, strict=True)
        scores = Scores.of(curves, sizes, 0.0)
        return scores._replace(rounding=_RESOLUTION * scores.held[:, 0].mean())

    return score


def factorize(
    source: Source, solver: MaskedSolver, rank: int, settings: Settings, workers: Workers, *, orthogonal: bool
) -> Factors:
    """Fit all observed cells at one rank. If `orthogonal`, the factors are turned to the form of an SVD."""
    block, direction = source.whole(workers), source.transform.mean_direction(slice(0, source.shape[0]))
    cells = MaskedMatrix(block, _observed(block), N_FOLDS, direction, settings.loss)
    path = islice(masked_fits(cells, solver, settings, settings.rng(Stream.FIT)), rank, None)
    (fit,) = workers.map(next, [path], "Fitting", steps=rank)
    (left, right), mean = fit.product, None
    if settings.centred:
        offsets = direction @ left[:, 1:] / (direction @ direction)
        left, right, mean = left[:, 1:] - np.outer(direction, offsets), right[1:], right[0] + offsets @ right[1:]
    if not orthogonal:
        return Factors(left, right.T, mean, converged=fit.converged)
    basis, triangle = np.linalg.qr(right.T)
    u, s, vt = np.linalg.svd(left @ triangle.T, full_matrices=False)
    return Factors(*with_fixed_signs(u * s, basis @ vt.T), mean, converged=fit.converged)
