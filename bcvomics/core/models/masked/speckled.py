"""Wold's hold-outs (section 1.1): cells scattered over the matrix, which also suits data with missing values."""

from itertools import islice

import numpy as np

from ...jobs.job import Curve, Factors, Scorer, Scores, Settings, Stream
from ...linalg.singular import with_fixed_signs
from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.source import Source
from ...runtime.limits import require_memory, require_time
from ...runtime.workers import Workers
from .fit import UNOBSERVED, MaskedMatrix, MaskedSolver, masked_fits

N_FOLDS = 5
# An iterative fit leaves about this share of the rank-0 error on data that it could fit exactly.
_RESOLUTION = 1e-8
_TYPICAL_ROUNDS = 20
_FACTOR_COPIES = 6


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
