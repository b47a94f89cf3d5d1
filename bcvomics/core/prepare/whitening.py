"""Estimate a noise scale for each row and each column, from the residual of a low-rank fit.

The fit and the scales are improved in turn on a sample of rows. A row's scale depends on that row alone, so one
further pass extends the scales to a matrix of any length.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..linalg.operators import Centred
from ..linalg.singular import leading_spectrum
from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.source import Source, Transform
from ..runtime.limits import require_memory
from ..runtime.workers import Workers
from .variances import RESOLUTION, Counts, Prior, equal_rows, rescaled_rows

_ROUNDS, _ROUNDS_WITH_MISSING = 8, 20
_SETTLED = 0.005
_FIRST_WIDTH, _MOST_WIDTH = 24, 400
_EXACT_SIDE = 200
_EDGE_MARGIN = 1.05


def sample_size(shape: tuple[int, int]) -> int:
    """How many rows the scales are fitted on."""
    return min(shape[0], int(np.clip(1.6e7 / shape[1], 2000, 20_000)))


class Weights(NamedTuple):
    """Reciprocal noise scales: diag(rows) X diag(columns) has noise of variance about 1."""

    rows: np.ndarray
    columns: np.ndarray


class _Residual:
    """The squares of Y - Y V V', summed by row or by column without forming it."""

    def __init__(self, matrix: Centred, vectors: np.ndarray) -> None:
        self.block, self.squared = matrix.block, blocks.squared(matrix.block)
        self.right = np.column_stack((matrix.mean, vectors))
        self._projected = blocks.dot(matrix.block, self.right)
        scores = self._projected[:, 1:] - np.outer(matrix.direction, matrix.mean @ vectors)
        self.left = np.column_stack((matrix.direction, scores))

    def by_row(self) -> np.ndarray:
        total = self.squared.sum(axis=1)
        removed = np.einsum("ij,ij->i", self.left, 2 * self._projected - self.left @ (self.right.T @ self.right))
        return np.maximum(total - removed, RESOLUTION * total)

    def by_column(self, weights: np.ndarray) -> np.ndarray:
        total, weighted = weights @ self.squared, self.left * weights[:, None]
        cross = 2 * blocks.tdot(self.block, weighted) - self.right @ (self.left.T @ weighted)
        return np.maximum(total - np.einsum("ij,ij->i", self.right, cross), RESOLUTION * total)

    def row_leverage(self) -> np.ndarray:
        return np.sum(self.left**2 / np.maximum(np.sum(self.left**2, axis=0), 1e-300), axis=1)


def _signal_vectors(
    matrix: Centred, edge: float, start: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """Leading right vectors, by subspace iteration from `start` where the matrix is large, and how many pass `edge`."""
    m, n = matrix.shape
    if min(m, n) <= _EXACT_SIDE:
        values, vectors = leading_spectrum(matrix, min(m, n) // 2)
        return vectors, int(np.sum(values > edge))
    width, widest = max(start.shape[1], _FIRST_WIDTH), min(_MOST_WIDTH, min(m, n) // 2)
    while True:
        vectors = np.hstack((start, rng.standard_normal((n, width - start.shape[1]))))
        for _ in range(1 if start.shape[1] == width else 3):
            vectors = np.linalg.qr(matrix.tdot(matrix.dot(vectors)))[0]
        scores = matrix.dot(vectors)
        values, turn = np.linalg.eigh(scores.T @ scores)
        start = vectors @ turn[:, ::-1]
        rank = int(np.sum(values > edge))
        if rank < 0.8 * width or width == widest:
            return start, rank
        width = min(2 * width, widest)


@dataclass(frozen=True)
class _Fit:
    """The sample's scales, and the fit that they came from, which lives in the space scaled by `fit_columns`."""

    weights: Weights
    fit_columns: np.ndarray
    mean: np.ndarray
    vectors: np.ndarray
    row_prior: Prior
    by_column: Counts

    def column_weights(self, squares: np.ndarray, counts: Counts) -> np.ndarray:
        """The weights, given each column's residual squares under the rows' weights."""
        rank = self.vectors.shape[1] + 1
        variances = counts.variances(squares, rank, np.sum(self.vectors**2, axis=1)) / self.fit_columns**2
        return Prior.of(variances, counts.freedom(rank)).apply(variances, counts.freedom(rank)) ** -0.5


def _fit_sample(sample: Block, direction: np.ndarray, rng: np.random.Generator) -> _Fit:
    (m, n), missing = sample.shape, None
    if np.isnan(blocks.stored(sample)).any():
        require_memory(40.0 * m * n, "Estimating the noise of data with missing values", "Use fewer variables.")
        sample = blocks.dense(sample)
        missing = np.isnan(sample)
    by_row, by_column = Counts.of(sample), Counts.of(blocks.transposed(sample))
    if missing is not None:
        means = direction @ np.where(missing, 0, sample) / np.maximum(direction**2 @ ~missing, 1e-300)
        sample = np.where(missing, np.outer(direction, means), sample)
    by_row, by_column = (
        by_row._replace(family=equal_rows(sample)),
        by_column._replace(family=rescaled_rows(blocks.transposed(sample))),
    )

    # Each round scales what is not yet fitted to variance 1, so its squared singular values end at this edge if it
    # is noise. Whatever passes the edge joins the fit, which so grows from below.
    edge = _EDGE_MARGIN * (np.sqrt(m) + np.sqrt(n)) ** 2 * by_row.observed.mean() / n
    # The first rounds fit the means alone. A fit to unscaled data would give the noisiest columns components of their
    # own, and then find no noise in them.
    weights, start, rank = Weights(np.ones(m), np.ones(n)), np.zeros((n, 0)), 0
    for number in range(-2, _ROUNDS if missing is None else _ROUNDS_WITH_MISSING):
        matrix = Centred.of(blocks.scaled(sample, *weights), direction * weights.rows)
        if number >= 0:
            start, rank = _signal_vectors(matrix, edge, start, rng)
        residual = _Residual(matrix, start[:, :rank])
        variances = by_row.variances(residual.by_row(), rank, residual.row_leverage()) / weights.rows**2
        # Before the columns are even, a row's squares are those of the largest few, and say nothing about the row.
        prior = Prior.of(variances, by_row.freedom(rank)) if number > -2 else Prior(0.0, 0.0)
        rows = prior.apply(variances, by_row.freedom(rank)) ** -0.5
        fit = _Fit(weights, weights.columns, matrix.mean, start[:, :rank], prior, by_column)
        columns = fit.column_weights(residual.by_column((rows / weights.rows) ** 2), by_column)
        if missing is not None:
            fitted = (residual.left / weights.rows[:, None]) @ (residual.right / weights.columns[:, None]).T
            sample = np.where(missing, fitted, sample)
        change = max(np.std(np.log(rows / weights.rows)), np.mean(np.abs(np.log(columns / weights.columns))))
        start, weights = start * (columns / weights.columns)[:, None], Weights(rows, columns)
        if number >= 0 and change < _SETTLED:
            break
    return replace(fit, weights=weights)


def _extend_to_block(fit: _Fit, transform: Transform, start: int, block: Block) -> tuple[list[np.ndarray], np.ndarray]:
    direction = transform.mean_direction(slice(start, start + block.shape[0]))
    scaled = blocks.scaled(block, np.ones(block.shape[0]), fit.fit_columns)
    residual, counts, rank = (
        _Residual(Centred(scaled, direction, fit.mean), fit.vectors),
        Counts.of(block),
        fit.vectors.shape[1],
    )
    variances = fit.row_prior.apply(counts.variances(residual.by_row(), rank, 0.0), counts.freedom(rank))
    return [variances**-0.5], np.vstack((residual.by_column(1 / variances), (block != 0).sum(axis=0)))


def unevenness(sample: Block, direction: np.ndarray, rng: np.random.Generator) -> list[float]:
    """The coefficient of variation of the noise variances, among the rows and among the columns."""
    return [float(np.std(each**-2.0) / np.mean(each**-2.0)) for each in _fit_sample(sample, direction, rng).weights]


def noise_weights(
    source: Source, rows: np.ndarray, sample: Block, rng: np.random.Generator, workers: Workers
) -> Weights:
    """The weights of the whole matrix, given the `sample` of it at `rows`. The rows' have geometric mean 1."""
    fit = _fit_sample(sample, source.transform.mean_direction(rows), rng)
    row_weights, column_weights = fit.weights
    if len(rows) < source.shape[0]:
        task = partial(_extend_to_block, fit, source.transform)
        pieces, (squares, nonzero) = source.reduce(task, workers, "Measuring the noise")
        row_weights = np.concatenate(pieces)
        m, sampled = source.shape[0], fit.by_column
        counts = Counts(np.full(len(nonzero), float(m)), nonzero, sampled.tied * m / len(rows), sampled.family)
        column_weights = fit.column_weights(squares, counts)
    level = np.exp(np.log(row_weights).mean())
    return Weights(row_weights / level, column_weights * level)
