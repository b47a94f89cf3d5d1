"""Wold's hold-outs (section 1.1), which are cells scattered over the matrix, and the SVD of only some cells.

That is fitted by EM: fill the others from the fit, refit, and repeat. It also suits data with many missing values.
Rows are visited a slab at a time, so a sparse matrix is never dense as a whole.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..job import Curve, Factors, Job, Scorer, Scores, Settings, Stream
from ..linalg.eigen import leading_directions, with_fixed_signs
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
_FACTOR_COPIES, _GAP_COPIES = 6, 5
_EXACT_SVD_OPERATIONS = 3e5


class Product(NamedTuple):
    """The fit left @ right. In a centred model the first component is the column means."""

    left: np.ndarray
    right: np.ndarray


@compiled
def _fill(fit: np.ndarray, values: np.ndarray, labels: np.ndarray, fold: int) -> tuple[float, float]:
    """Write the visible values over `fit`, and return its squared errors on the visible and on the fold's cells."""
    train = held = 0.0
    for i in range(fit.shape[0]):
        for j in range(fit.shape[1]):
            x, predicted, label = values[i, j], fit[i, j], labels[i, j]
            loss = (x - predicted) ** 2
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
    centred: bool = False

    def __post_init__(self) -> None:
        self.slabs = blocks.slabs(self.block.shape, max(_SLAB_CELLS, 32 * self.block.shape[1]))
        self.losses = np.zeros(2)
        sums, weights = np.zeros((2, self.block.shape[1]))
        self.n_held = self.n_train = 0
        self.squares = 0.0
        for rows in self.slabs:
            visible = self._is_visible(rows)
            values = np.where(visible, blocks.dense(self.block[rows]), 0.0)
            sums += self.direction[rows] @ values
            weights += self.direction[rows] ** 2 @ visible
            self.squares += blocks.sum_of_squares(values)
            self.n_train += int(visible.sum())
            self.n_held += int(np.sum(self.labels[rows] == self.fold))
        self.column_means = Product(self.direction[:, None], (sums / np.where(weights > 0, weights, 1))[None])

    def _is_visible(self, rows: slice) -> np.ndarray:
        return (self.labels[rows] != self.fold) & (self.labels[rows] != UNOBSERVED)

    def separated(self) -> tuple[Block, Block]:
        """The matrix with zeros in the hidden cells, and a sparse one with ones there."""
        values = (np.where(self._is_visible(rows), blocks.dense(self.block[rows]), 0.0) for rows in self.slabs)
        hidden = [blocks.as_block(blocks.as_csr(~self._is_visible(rows))) for rows in self.slabs]
        return blocks.stack([blocks.by_density(slab) for slab in values]), blocks.stack(hidden)

    def filled(self, fit: Product) -> Iterator[tuple[slice, np.ndarray]]:
        """Each slab of rows, dense, with its hidden cells taken from `fit`."""
        self.losses = np.zeros(2)
        for rows in self.slabs:
            slab, values = fit.left[rows] @ fit.right, np.ascontiguousarray(blocks.dense(self.block[rows]))
            self.losses += _fill(slab, values, self.labels[rows], self.fold)
            yield rows, slab


# Given one fold's cells, a model yields at ranks 0, 1, ... its summed loss on them, that on the visible cells, and
# whether it converged.
Losses = tuple[float, float, bool]
SpeckledLosses = Callable[[MaskedMatrix, Settings, np.random.Generator], Iterator[Losses]]


def _extended(cells: MaskedMatrix, fit: Product, rng: np.random.Generator) -> Product:
    """The start for the next rank: the fit and a rough first component of its residual on the visible cells."""

    def residual() -> Iterator[tuple[slice, np.ndarray]]:
        return ((rows, slab - fit.left[rows] @ fit.right) for rows, slab in cells.filled(fit))

    def dot(thin: np.ndarray) -> np.ndarray:
        return np.vstack([slab @ thin for _, slab in kept or residual()])

    def tdot(thin: np.ndarray) -> np.ndarray:
        return np.asarray(sum(slab.T @ thin[rows] for rows, slab in kept or residual()))

    kept = None if blocks.is_sparse(cells.block) else list(residual())
    vector = leading_directions(dot, tdot, cells.block.shape[1], rng)[:, :1]
    return Product(np.hstack((fit.left, dot(vector))), np.vstack((fit.right, vector.T)))


def _step(cells: MaskedMatrix, fit: Product, rank: int) -> Product:
    """An exact truncated SVD where that is cheap, and otherwise one step of subspace iteration."""
    (m, n), fixed = cells.block.shape, int(cells.centred)
    along = cells.direction[:, None][:, :fixed]
    if m * n * min(m, n) <= _EXACT_SVD_OPERATIONS:
        filled = np.vstack([slab for _, slab in cells.filled(fit)])
        mean = along.T @ filled / (cells.direction @ cells.direction)
        u, s, vt = np.linalg.svd(filled - along @ mean, full_matrices=False)
        return Product(np.hstack((along, u[:, :rank] * s[:rank])), np.vstack((mean, vt[:rank])))

    basis = np.linalg.qr(fit.right[fixed:].T)[0]
    left, sums = np.hstack((along, -along @ (fit.right[:fixed] @ basis))), np.zeros_like(fit.right)
    for rows, slab in cells.filled(fit):
        left[rows, fixed:] += slab @ basis
        sums += left[rows].T @ slab
    gram = left.T @ left
    lengths = np.sqrt(np.diag(gram))[:, None]
    lengths[lengths == 0] = 1
    return Product(left, np.linalg.pinv(gram / lengths / lengths.T, hermitian=True) @ (sums / lengths) / lengths)


class MaskedFit(NamedTuple):
    """A fit with its summed losses."""

    product: Product
    train: float
    held: float
    rounds: int
    converged: bool


def converge(
    cells: MaskedMatrix, fit: Product, rank: int, tolerance: float = TOLERANCE, most_rounds: int = MOST_ROUNDS
) -> MaskedFit:
    """Refit from `fit` until a round changes the visible cells' loss by under `tolerance` of itself."""
    previous, rounds = np.inf, 0
    while True:
        checkpoint()
        following = _step(cells, fit, rank)
        train, held = cells.losses
        settled = rounds >= 2 and abs(train - previous) <= tolerance * train + _EPSILON**1.5 * cells.squares
        if settled or rounds == most_rounds:
            return MaskedFit(fit, train, held, rounds, bool(settled))
        fit, previous, rounds = following, train, rounds + 1


def _fits(cells: MaskedMatrix, rng: np.random.Generator) -> Iterator[MaskedFit]:
    """The fits at ranks 0, 1, ..., each started from the one before and one new component."""
    m, n = cells.block.shape
    product = cells.column_means if cells.centred else Product(np.zeros((m, 0)), np.zeros((0, n)))
    deque(cells.filled(product), maxlen=0)
    yield MaskedFit(product, cells.losses[0], cells.losses[1], 0, True)
    for rank in range(1, min(m, n) + 1):
        start = cells.column_means if rank == 1 and not cells.centred else _extended(cells, product, rng)
        fit = converge(cells, start, rank)
        product = fit.product
        checkpoint(1)
        yield fit


def svd_losses(cells: MaskedMatrix, settings: Settings, rng: np.random.Generator) -> Iterator[Losses]:
    """The `SpeckledLosses` of the SVD and PCA."""
    return ((fit.held, fit.train, fit.converged) for fit in _fits(cells, rng))


def check_resources(source: Source, top: int, n_repeats: int, workers: Workers, *, lists_gaps: bool = False) -> Workers:
    """Refuse a masked fit that is too large, and return the threads that fit in memory. NMF `lists_gaps`."""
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
    per_thread += _GAP_COPIES * blocks.ENTRY * m * n / N_FOLDS + 2 * residual if lists_gaps else 0.0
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


def scorer(losses: SpeckledLosses, job: Job, n_repeats: int) -> Scorer:
    """Score `N_FOLDS` folds for each repeat. Only observed cells are hidden, and so only they are scored."""
    source, settings, workers = job.source, job.settings, job.workers
    block, direction = source.whole(workers), source.transform.mean_direction(slice(0, source.shape[0]))
    rng = settings.rng(Stream.HOLDOUTS)
    groupings = [draw_labels(block, rng) for _ in range(n_repeats)]

    def score(ranks: np.ndarray) -> Scores:
        def one_fold(position: int) -> tuple[Curve, tuple[int, int]]:
            repeat, fold = divmod(position, N_FOLDS)
            cells = MaskedMatrix(block, groupings[repeat], fold, direction, settings.centred)
            by_rank = islice(losses(cells, settings, settings.rng(Stream.FIT, position)), ranks[-1] + 1)
            held, train, converged = np.array(list(by_rank))[ranks].T
            return Curve(held, train, converged.astype(bool)), (cells.n_held, cells.n_train)

        folds = workers.map(one_fold, range(N_FOLDS * n_repeats), "Fitting", steps=int(ranks[-1]))
        curves, sizes = zip(*folds, strict=True)
        scores = Scores.of(curves, sizes, 0.0)
        return scores._replace(rounding=_RESOLUTION * scores.held[:, 0].mean())

    return score


def truncated_svd(source: Source, rank: int, settings: Settings, workers: Workers) -> Factors:
    """The SVD of all observed cells at one rank."""
    source = source.loaded(workers, "There are missing values")
    check_resources(source, rank, 1, workers)
    block, direction = source.whole(workers), source.transform.mean_direction(slice(0, source.shape[0]))
    cells = MaskedMatrix(block, _observed(block), N_FOLDS, direction, settings.centred)
    fit = workers.nth(_fits(cells, settings.rng(Stream.FIT)), rank, steps=rank)
    (left, right), mean = fit.product, None
    if settings.centred:
        offsets = direction @ left[:, 1:] / (direction @ direction)
        left, right, mean = left[:, 1:] - np.outer(direction, offsets), right[1:], right[0] + offsets @ right[1:]
    basis, triangle = np.linalg.qr(right.T)
    u, s, vt = np.linalg.svd(left @ triangle.T, full_matrices=False)
    return Factors(*with_fixed_signs(u * s, basis @ vt.T), mean, converged=fit.converged)
