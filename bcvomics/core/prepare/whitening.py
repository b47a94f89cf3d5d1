"""Estimate a noise scale for each row and each column, from the residual of a low-rank fit.

The fit and the scales are improved in turn on a sample of rows. A row's scale depends on that row alone, so one
further pass extends the scales to a matrix of any length.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..linalg import effects
from ..linalg.effects import Centred, Design
from ..linalg.eigen import leading_spectrum
from ..linalg.matching import unit_rows
from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.source import Source, Transform
from ..runtime.workers import Workers
from .gaps import MOST_COMPONENTS, Filler, Gaps

RESOLUTION = 1e-12
# A variance that rests on few entries is raised as if there were this many more, so that none of them is blown up into
# a component.
_EXTRA_ENTRIES = 2.0
# Within this factor of the typical one, which is ten in its scale, a row's variance needs no other support.
_PLAUSIBLE = 100.0
# One loud row swells the very standard deviations by which its spread is measured.
_OWN_SHARE = 4.0
_RARE = 0.1
# Skewed noise takes a log variance up to about the first of these many standard deviations from the rest. A row past
# the second is really unlike them, as a rare type of cell is, and the allowance for skew would spoil its scale.
_BEYOND_CHANCE = (8.0, 12.0)

_CELLS_EXAMINED, _FEWEST_EXAMINED = 200_000, 100

_ROUNDS = 8
_SETTLED, _ROUGHLY_SETTLED = 0.005, 0.05
_FIRST_WIDTH, _MOST_WIDTH = 24, 400
_EXACT_SIDE = 200
_EDGE_MARGIN = 1.05


class Prior(NamedTuple):
    """Log variances are drawn towards `centre`, the more so the less they vary beyond chance (empirical Bayes).

    By chance a log variance varies by `tails` over its degrees of freedom. That is 2 for Gaussian noise.
    """

    centre: float
    spread: float
    tails: float = 2.0

    @classmethod
    def of(cls, variances: np.ndarray, freedom: np.ndarray, chance: float = 0.0) -> "Prior":
        """The prior that these variances suggest, if their logs vary by at least this much by `chance`.

        Were the chance outliers of skewed noise taken for noisy rows, their scales would follow their values, and that
        is a component.
        """
        known = variances > 0
        if not known.any():
            return cls(0.0, 0.0)
        logs = np.log(variances[known])
        unit = float(np.mean(1 / freedom[known]))
        tails = max(chance / unit, 2.0)
        return cls(float(np.median(logs)), max(float(logs.var()) - tails * unit, 0.0), tails)

    def apply(self, variances: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        """Shrunken variances. A row or column that shows no noise at all gets the typical one."""
        logs = np.log(variances, out=np.full(len(variances), self.centre), where=variances > 0)
        distance = np.abs(logs - self.centre) / np.sqrt(self.tails / freedom)
        tails = np.interp(distance, _BEYOND_CHANCE, (self.tails, 2.0))
        return np.exp(self.centre + (logs - self.centre) * self.spread / (self.spread + tails / freedom))


class Counts(NamedTuple):
    """What each row has to estimate a variance from.

    `tied` counts the cells that share its highest or its lowest value. Like zeros, they say little about the noise:
    a perfect test score shows none. `family` has one label for all the rows that repeat each other.
    """

    observed: np.ndarray
    nonzero: np.ndarray
    tied: np.ndarray
    family: np.ndarray | None = None

    @classmethod
    def of(cls, block: Block) -> "Counts":
        """The counts of each row, without `family`."""
        m, n = block.shape
        if blocks.is_sparse(block):
            missing = np.bincount(blocks.gaps(block)[0], minlength=m)
            nonzero, tied = blocks.n_nonzero(block, axis=1) - missing, np.zeros(m)
            # Where most cells are zero, no other tie can be larger.
            if len(full := np.flatnonzero(2 * nonzero > n - missing)):
                tied[full] = cls.of(blocks.dense(block[full])).tied
            return cls(n - missing, nonzero, tied)
        observed = ~np.isnan(block)
        tied = np.max(
            [np.sum(block == end.reduce(block, axis=1)[:, None], axis=1) for end in (np.fmin, np.fmax)], axis=0
        )
        nonzero = np.sum(observed & (block != 0), axis=1)
        return cls(observed.sum(axis=1), nonzero, np.where((tied > 1) & (2 * nonzero > observed.sum(axis=1)), tied, 0))

    def freedom(self, rank: int) -> np.ndarray:
        """The degrees of freedom that a fit of this rank leaves."""
        return np.maximum(self.observed - rank, 1.0)

    def variances(self, squares: np.ndarray, rank: int, leverage: np.ndarray | float) -> np.ndarray:
        """The variances, given the residual squares of a fit. Zero stands for unknown."""
        if self.family is not None:
            # Copies pull on the fit as one.
            leverage = np.bincount(self.family, np.broadcast_to(leverage, self.family.shape))[self.family]
        leverage = np.minimum(leverage, 1.0)
        # A fit keeps 1 - h of the noise where the leverage is h. The further 1 - h^2 matters only as h nears 1: it
        # stops a row or column from earning a component of its own, and with it a variance of zero.
        kept = np.maximum((1 - leverage) * (1 - leverage**2), RESOLUTION)
        unbiased, telling = squares / (self.freedom(rank) * kept), np.minimum(self.nonzero, self.observed - self.tied)
        return np.where(telling > 0, unbiased * (1 + _EXTRA_ENTRIES / np.maximum(telling, 1)), 0.0)


class Spread(NamedTuple):
    """The columns' means, and their reciprocal standard deviations; zero for a constant one."""

    means: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, block: Block) -> "Spread":
        """Those of a block without gaps."""
        matrix = Centred.of(block, np.ones(block.shape[0]))
        squares = matrix.column_squares()
        varies = squares > RESOLUTION * blocks.column_squares(block)
        return cls(matrix.mean, np.sqrt(block.shape[0] / np.where(varies, squares, np.inf)))

    def bounded(self, variances: np.ndarray, prior: Prior, block: Block, column_weights: np.ndarray) -> np.ndarray:
        """The rows' variances, kept near the typical one unless a row's whole spread about the means is as extreme.

        Rows and columns that are nonzero mostly together, as a rare cell type and its genes are, have no scales that
        suit them. Left alone, theirs run to infinity and to zero, and the fit to such a row is then arbitrary.
        """
        low, high = np.exp(prior.centre) * np.array([1 / _PLAUSIBLE, _PLAUSIBLE])
        if not len(odd := np.flatnonzero((variances < low) | (variances > high))) or not self.weights.any():
            return variances
        rows, columns = blocks.gaps(part := block[odd])
        standard = blocks.scaled(blocks.filled(part, self.means[columns]), None, self.weights)
        centred = Centred(standard, np.ones(len(odd)), self.means * self.weights)
        squares = centred.row_squares(blocks.squared(standard).sum(axis=1))
        noise = (self.weights / column_weights) ** 2
        whole = squares / np.maximum(
            noise.sum() - np.bincount(rows, noise[columns], len(odd)), noise.sum() * RESOLUTION
        )
        bounded = variances.copy()
        bounded[odd] = np.clip(variances[odd], np.minimum(low, whole), np.maximum(high, _OWN_SHARE * whole))
        return bounded

    def least(self, counts: Counts, prior: Prior) -> np.ndarray:
        """The least variance of each column. One that is mostly zero can be fitted exactly by its few rows' scores."""
        is_rare = (counts.nonzero < _RARE * counts.observed) & (self.weights > 0)
        return np.where(is_rare, self.weights, np.inf) ** -2.0 / (_PLAUSIBLE * np.exp(prior.centre))


def equal_rows(block: Block) -> np.ndarray:
    """One label for the rows that are equal. Only they have the same projection on a random line."""
    projected = blocks.dot(block, np.random.default_rng(0).standard_normal((block.shape[1], 1)))[:, 0]
    return group_labels(projected[:, None], 1e-13 * np.abs(projected).max())


def rescaled_rows(block: Block) -> np.ndarray:
    """One label for the rows that are a x + b of each other: one variable in several units.

    Only they have the same direction, up to its sign, once projected on a few random contrasts.
    """
    contrasts = np.random.default_rng(0).standard_normal((block.shape[1], 4))
    projected = np.abs(blocks.dot(block, contrasts - contrasts.mean(axis=0)))
    # The tolerance allows for a copy that was stored in float32.
    return group_labels(unit_rows(projected), 1e-5)


def group_labels(points: np.ndarray, tolerance: float) -> np.ndarray:
    """Split the points into groups at every gap wider than `tolerance`, along each coordinate in turn."""
    labels = np.zeros(len(points), np.intp)
    for values in points.T:
        order = np.lexsort((values, labels))
        gaps = (np.diff(labels[order]) > 0) | (np.diff(values[order]) > tolerance)
        labels[order] = np.concatenate(([0], np.cumsum(gaps)))
    return labels


@lru_cache(maxsize=1)
def _halves_of_rows(shape: tuple[int, int]) -> np.ndarray:
    """Ones in a random half of each row's cells, and ones in the other half. Every round asks for the same."""
    in_first = np.random.default_rng(0).permuted(np.indices(shape)[1] < shape[1] / 2, axis=1)
    return np.stack((in_first, ~in_first)).astype(np.float32)


class Residual:
    """The squares of Y - Y V V', summed by row or by column without forming it. Y is `matrix`, which is centred."""

    def __init__(self, matrix: Centred, vectors: np.ndarray) -> None:
        self.matrix, self.vectors = matrix, vectors
        self.squared = blocks.squared(matrix.block)
        self.design, self.mean = effects.as_matrix(matrix.direction), np.atleast_2d(matrix.mean)
        self.scores = matrix.dot(vectors)

    def by_row(self) -> np.ndarray:
        """Each row's sum."""
        total = self.squared.sum(axis=1)
        centred = self.matrix.row_squares(total)
        return np.maximum(centred - np.einsum("ij,ij->i", self.scores, self.scores), RESOLUTION * total)

    def by_column(self, weights: np.ndarray) -> np.ndarray:
        """Each column's sum, with a weight for each row."""
        total, weighted = weights @ self.squared, self.scores * weights[:, None]
        design = effects.weighted(self.matrix.direction, weights)
        overlap = effects.as_matrix(design).T @ self.design
        of_the_means = effects.removed_squares(effects.sums(self.matrix.block, design), overlap, self.mean)
        cross = 2 * self.matrix.tdot(weighted) - self.vectors @ (self.scores.T @ weighted)
        return np.maximum(total - of_the_means - np.einsum("ij,ij->i", self.vectors, cross), RESOLUTION * total)

    def chance_variance(self) -> float:
        """How much the log of a row's sum varies by chance, from how two random halves of its columns differ."""
        m, n = self.matrix.shape
        rows = slice(None, None, max(min(m * n // _CELLS_EXAMINED, m // _FEWEST_EXAMINED), 1))
        fitted = self.design[rows] @ self.mean + self.scores[rows] @ self.vectors.T
        values = blocks.dense(self.matrix.block[rows])
        squares = (values - fitted) ** 2
        halves = _halves_of_rows(squares.shape)
        first, second = np.einsum("ij,hij->hi", squares, halves)
        # A half with nothing but zeros says nothing of the noise, and would differ from the other beyond all measure.
        has_values = np.einsum("ij,hij->hi", np.abs(values), halves).all(axis=0)
        known = has_values & (first > 0) & (second > 0)
        return float(np.var(np.log(first[known] / second[known])) / 4) if known.any() else 0.0

    def row_leverage(self) -> np.ndarray:
        """Each row's pull on the components, and on a plain mean."""
        left = np.column_stack((self.design, self.scores)) if self.matrix.direction.ndim == 1 else self.scores
        return np.sum(left**2 / np.maximum(np.sum(left**2, axis=0), 1e-300), axis=1)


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
        variances = prior.apply(variances, by_row.freedom(rank))
        rows = self.spread.bounded(variances, prior, self.sample, weights.columns) ** -0.5
        fit = _Fit(weights, weights.columns, matrix.mean, residual.vectors, prior, self.spread, self.by_column, filler)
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
