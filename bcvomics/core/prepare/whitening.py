"""Estimate a noise scale for each row and each column, from the residual of a low-rank fit.

The fit and the scales are improved in turn on a sample of rows. A row's scale depends on that row alone, so one
further pass extends the scales to a matrix of any length.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..linalg import effects
from ..linalg.effects import Design
from ..linalg.operators import Centred
from ..linalg.singular import leading_spectrum
from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.source import Source, Transform
from ..runtime.workers import Workers
from .fill import MOST_COMPONENTS, Filler
from .gaps import Gaps
from .residuals import Residual
from .variances import Counts, Prior, Spread, equal_rows, rescaled_rows

_ROUNDS = 8
_SETTLED, _ROUGHLY_SETTLED = 0.005, 0.05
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


def _noise_restored(design: Design) -> np.ndarray | float:
    """The reciprocal of the share of each row's noise that the covariates leave. It is zero where they leave none."""
    if design.ndim == 1:
        return 1.0
    left = 1 - effects.leverage(design)
    return np.divide(1, left, out=np.zeros_like(left), where=left > 1e-9)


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
    spread: Spread
    by_column: Counts
    filler: Filler | None

    def prepared(self, block: Block, design: Design) -> Block:
        """Any rows in the fit's space, without gaps."""
        scaled = blocks.scaled(block, None, self.fit_columns)
        return scaled if self.filler is None else self.filler.filled(scaled, design)

    def column_weights(self, squares: np.ndarray, counts: Counts, n_effects: int) -> np.ndarray:
        """The weights, given each column's residual squares under the rows' weights."""
        rank = self.vectors.shape[1] + n_effects
        variances = counts.variances(squares, rank, np.sum(self.vectors**2, axis=1)) / self.fit_columns**2
        variances = Prior.of(variances, counts.freedom(rank)).apply(variances, counts.freedom(rank))
        return np.maximum(variances, self.spread.least(counts, self.row_prior)) ** -0.5


class _Alternation:
    """The scales of a sample and the fit to it, each improved given the other."""

    def __init__(self, sample: Block, design: Design) -> None:
        (m, n), transposed = sample.shape, blocks.transposed(sample)
        by_row, by_column = Counts.of(sample), Counts.of(transposed)
        self.has_gaps = bool(by_row.observed.min() < n)
        comparable = Filler.fitted(sample, design, 0)[1] if self.has_gaps else sample
        self.spread = Spread.of(comparable)
        self.by_row = by_row._replace(family=equal_rows(comparable))
        self.by_column = by_column._replace(
            family=rescaled_rows(blocks.transposed(comparable) if self.has_gaps else transposed)
        )
        self.sample, self.design, self.n_effects = sample, design, effects.n_effects(design)
        self.weights, self.start = Weights(np.ones(m), np.ones(n)), np.zeros((n, 0))
        # Each round scales what is not yet fitted to variance 1, so its squared singular values end at this edge if
        # it is noise. Whatever passes the edge joins the fit, which so grows from below.
        free_rows = max(by_column.observed.max() - self.n_effects, 0) + 1
        self.edge = _EDGE_MARGIN * (np.sqrt(free_rows) + np.sqrt(by_row.observed.max())) ** 2

    def improve(self, rng: np.random.Generator | None, *, rows_too: bool = True) -> tuple[_Fit, float]:
        """One round, and how much it changed the scales. Without a generator the fit has no components."""
        weights, by_row, rank = self.weights, self.by_row, 0
        filler, block, design = None, blocks.scaled(self.sample, *weights), effects.weighted(self.design, weights.rows)
        if self.has_gaps:
            # A filled cell has next to no residual, and the counts leave it out.
            filler, block = Filler.fitted(block, design, 0 if rng is None else MOST_COMPONENTS)
        matrix = Centred.of(block, design)
        if rng is not None:
            self.start, rank = _signal_vectors(matrix, self.edge, self.start, rng)
        residual = Residual(matrix, self.start[:, :rank])
        restored = _noise_restored(matrix.direction)
        variances = by_row.variances(residual.by_row() * restored, rank, residual.row_leverage() * restored)
        variances /= weights.rows**2
        prior = Prior.of(variances, by_row.freedom(rank), residual.chance_variance()) if rows_too else Prior(0.0, 0.0)
        rows = (
            self.spread.bounded(prior.apply(variances, by_row.freedom(rank)), prior, self.sample, weights.columns)
            ** -0.5
        )
        fit = _Fit(
            weights, weights.columns, matrix.mean, self.start[:, :rank], prior, self.spread, self.by_column, filler
        )
        columns = fit.column_weights(residual.by_column((rows / weights.rows) ** 2), self.by_column, self.n_effects)
        change = max(np.std(np.log(rows / weights.rows)), np.mean(np.abs(np.log(columns / weights.columns))))
        self.start, self.weights = self.start * (columns / weights.columns)[:, None], Weights(rows, columns)
        return replace(fit, weights=self.weights), change


def _fit_sample(sample: Block, design: Design, rng: np.random.Generator, settled: float = _SETTLED) -> _Fit:
    scales = _Alternation(sample, design)
    # The first rounds fit the means alone. A fit to unscaled data would give the noisiest columns components of their
    # own, and then find no noise in them. And before the columns are even, a row's squares are those of the largest
    # few, and say nothing about the row.
    scales.improve(None, rows_too=False)
    scales.improve(None)
    for _ in range(_ROUNDS):
        fit, change = scales.improve(rng)
        if change < settled:
            break
    return fit


def _effect_sums(fit: _Fit, transform: Transform, start: int, block: Block) -> tuple[Block, np.ndarray]:
    design = transform.design(slice(start, start + block.shape[0]))
    return effects.weight(design), effects.sums(fit.prepared(block, design), design)


def _extend_to_block(
    fit: _Fit, transform: Transform, restored: np.ndarray | None, start: int, block: Block
) -> tuple[list[np.ndarray], np.ndarray]:
    span, rank = slice(start, start + block.shape[0]), fit.vectors.shape[1]
    design, counts = transform.design(span), Counts.of(block)
    residual = Residual(Centred(fit.prepared(block, design), design, fit.mean), fit.vectors)
    squares = residual.by_row() if restored is None else residual.by_row() * restored[span]
    variances = fit.row_prior.apply(counts.variances(squares, rank, 0.0), counts.freedom(rank))
    variances = fit.spread.bounded(variances, fit.row_prior, block, fit.fit_columns)
    observed = np.full(block.shape[1], block.shape[0]) if fit.filler is None else Gaps.of(block).n_observed()[1]
    nonzero = blocks.n_nonzero(block, axis=0) - (block.shape[0] - observed)
    return [variances**-0.5], np.vstack((residual.by_column(1 / variances), observed, nonzero))


def unevenness(sample: Block, design: Design, rng: np.random.Generator) -> list[float]:
    """The coefficient of variation of the noise variances, among the rows and among the columns."""
    weights = _fit_sample(sample, design, rng, _ROUGHLY_SETTLED).weights
    return [float(np.std(each**-2.0) / np.mean(each**-2.0)) for each in weights]


def noise_weights(
    source: Source, rows: np.ndarray, sample: Block, rng: np.random.Generator, workers: Workers, has_gaps: bool
) -> Weights:
    """The weights of the whole matrix, given the `sample` of it at `rows`. The rows' have geometric mean 1."""
    transform, m = source.transform, source.shape[0]
    fit = _fit_sample(sample, design := transform.design(rows), rng)
    row_weights, column_weights = fit.weights
    if len(rows) < m:
        restored = None
        if has_gaps and fit.filler is None:
            fit = replace(fit, filler=Filler.fitted(blocks.scaled(sample, None, fit.fit_columns), design)[0])
        if transform.covariates is not None:
            # The sample has too few rows of each level for their effects.
            sums = source.reduce(partial(_effect_sums, fit, transform), workers, "Fitting the covariates")
            fit = replace(fit, mean=effects.solve(*sums))
            restored = np.asarray(_noise_restored(transform.design(slice(0, m))))
        task = partial(_extend_to_block, fit, transform, restored)
        pieces, (squares, observed, nonzero) = source.reduce(task, workers, "Measuring the noise")
        row_weights, sampled = np.concatenate(pieces), fit.by_column
        counts = Counts(observed, nonzero, sampled.tied * m / len(rows), sampled.family)
        column_weights = fit.column_weights(squares, counts, transform.n_effects)
    level = np.exp(np.log(row_weights).mean())
    return Weights(row_weights / level, column_weights * level)
