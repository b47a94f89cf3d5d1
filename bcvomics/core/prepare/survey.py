"""From the user's values to the matrix that is fitted: survey, refuse, shift, whiten."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..job import Settings, Stream
from ..linalg import effects
from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.source import Source, pick_rows, rows_in_block
from ..notices import count, some, use
from ..runtime.compiling import compiled, inlined
from ..runtime.limits import require_memory
from ..runtime.workers import Workers
from . import whitening
from .gaps import FEW_GAPS, Filler

_SQUARABLE, _WIDEST_RATINGS = 1e100, 10
_LOW, _HIGH, _SQUARES, _NONZERO, _MISSING, _INFINITE, _FRACTIONAL, _SUM = range(8)
_N_FACTS = 8

# Enough rows to tell whether the noise is uneven.
_SAMPLED_ROWS = 1000
# Rows that are drawn for a fit, and the copies that it makes of them.
_COPIES = 8
# Centred data has a tenth to a half of its sum of squares below zero.
_NEGATIVE_SQUARES = 0.03


@dataclass(frozen=True)
class Survey:
    """Facts about each column. NaN and infinite cells are counted, and otherwise passed over."""

    low: np.ndarray
    high: np.ndarray
    tallies: np.ndarray
    n_empty_rows: int
    by_block: tuple[np.ndarray, ...] = ()
    """For each block, the sum and the sum of squares of each of its rows."""

    def __add__(self, other: "Survey") -> "Survey":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        n_empty_rows = self.n_empty_rows + other.n_empty_rows
        return Survey(low, high, self.tallies + other.tallies, n_empty_rows, self.by_block + other.by_block)

    @property
    def rows(self) -> np.ndarray:
        """The sums of the rows, and their sums of squares."""
        return np.concatenate(self.by_block).T

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the sum of squares about it."""
        n_observed = np.maximum(sum(map(len, self.by_block)) - self.missing, 1)
        means = self.tallies[:, _SUM] / n_observed
        # Far from zero the difference is mostly rounding, which the range keeps in bounds.
        most = n_observed * np.maximum(self.high - self.low, 0) ** 2 / 4
        return means, np.clip(self.tallies[:, _SQUARES] - n_observed * means**2, 0, most)

    @property
    def missing(self) -> np.ndarray:
        """The number of NaN cells."""
        return self.tallies[:, _MISSING].astype(np.int64)

    @property
    def nonzero(self) -> np.ndarray:
        """The number of cells that are neither zero nor missing."""
        return self.tallies[:, _NONZERO]

    @property
    def squares(self) -> float:
        """The sum of squares of the whole matrix."""
        return float(self.tallies[:, _SQUARES].sum())

    @property
    def constant(self) -> np.ndarray:
        """Whether the column has at most one value."""
        return self.high <= self.low

    @property
    def are_counts(self) -> bool:
        """Whether every value is a whole number, and none is negative."""
        return self.whole_numbers and bool(self.low.min() >= 0)

    @property
    def whole_numbers(self) -> bool:
        """Whether no value has a fractional part."""
        return not self.tallies[:, _FRACTIONAL].any()

    @property
    def are_ratings(self) -> bool:
        """Whether all values could be points of one short scale."""
        return self.whole_numbers and bool(self.high.max() - self.low.min() <= _WIDEST_RATINGS)

    def shift(self) -> np.ndarray | None:
        """What to take from columns that lie far from zero, so that squaring them loses nothing. They hold no zeros."""
        nearest = np.clip(0.0, self.low, np.maximum(self.low, self.high))
        span = np.maximum(self.high - self.low, 0.0)
        far = (np.abs(nearest) > 10 * span) & np.isfinite(nearest)
        # Stopping one span short of zero makes no new zeros, which whitening would take for sparsity.
        return np.where(far, nearest - np.sign(nearest) * span, 0.0) if far.any() else None


@inlined(fastmath=False)
def _tally(facts: np.ndarray, column: int, value: float) -> bool:
    if np.isfinite(value):
        facts[column, _LOW] = min(facts[column, _LOW], value)
        facts[column, _HIGH] = max(facts[column, _HIGH], value)
        facts[column, _SUM] += value
        facts[column, _SQUARES] += value * value
        facts[column, _NONZERO] += value != 0
        facts[column, _FRACTIONAL] += value != np.floor(value)
    else:
        facts[column, _MISSING if np.isnan(value) else _INFINITE] += 1
    return value != 0 and not np.isnan(value)


@compiled(fastmath=False)
def _tally_dense(values: np.ndarray, facts: np.ndarray, rows: np.ndarray) -> int:
    n_empty = 0
    for row in range(len(values)):
        filled, total, squares = False, 0.0, 0.0
        for column in range(values.shape[1]):
            value = values[row, column]
            if _tally(facts, column, value):
                filled, total, squares = True, total + value, squares + value * value
        rows[row, 0], rows[row, 1] = total, squares
        n_empty += not filled
    return n_empty


@compiled(fastmath=False)
def _tally_sparse(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, facts: np.ndarray, rows: np.ndarray
) -> int:
    n_empty = 0
    for row in range(len(indptr) - 1):
        filled, total, squares = False, 0.0, 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            value = data[entry]
            if _tally(facts, indices[entry], value):
                filled, total, squares = True, total + value, squares + value * value
        rows[row, 0], rows[row, 1] = total, squares
        n_empty += not filled
    return n_empty


def _survey_block(row_sets: list[np.ndarray], start: int, block: Block) -> tuple[Survey, Any]:
    facts = np.zeros((block.shape[1], _N_FACTS))
    facts[:, _LOW], facts[:, _HIGH] = np.inf, -np.inf
    rows = np.zeros((block.shape[0], 2))
    if blocks.is_sparse(block):
        n_empty = _tally_sparse(block.indptr, block.indices, block.data, facts, rows)
    else:
        n_empty = _tally_dense(np.ascontiguousarray(block), facts, rows)
    has_zero = facts[:, [_NONZERO, _MISSING, _INFINITE]].sum(axis=1) < block.shape[0]
    low = np.where(has_zero, np.minimum(facts[:, _LOW], 0), facts[:, _LOW])
    high = np.where(has_zero, np.maximum(facts[:, _HIGH], 0), facts[:, _HIGH])
    facts[:, [_LOW, _HIGH]] = 0
    return Survey(low, high, facts, n_empty, (rows,)), pick_rows(row_sets, start, block)


def survey(source: Source, sample_rows: np.ndarray, workers: Workers) -> tuple[Survey, Block]:
    """Survey the matrix, and collect the rows at `sample_rows` on the way."""
    row_sets = [] if source.in_memory else [sample_rows]
    found, picked = source.reduce(partial(_survey_block, row_sets), workers, "Checking the values")
    return found, source.take(sample_rows) if source.in_memory else blocks.stack(picked[0])


def names_at(names: Any, positions: np.ndarray) -> list[Any]:
    """Some names as text, or their positions if there are no names."""
    if names is None:
        return positions.tolist()
    # A pandas index is slow to give them one at a time.
    return list(map(str, names.take(positions).tolist() if hasattr(names, "take") else (names[i] for i in positions)))


@dataclass(frozen=True)
class Labels:
    """How messages refer to the user's data."""

    column_names: Sequence[Any] | None = None
    other_matrices: str = ""
    row_names: Sequence[Any] | None = None
    groupings: Iterable[tuple[str, np.ndarray]] = ()
    """The annotations of the rows that could be groups, as codes."""
    rows: str = "observations"
    are_documents: bool = False
    before_logs: str | None = None
    """The layer with the values as they were, if a recipe took their logs."""

    def names(self, affected: np.ndarray) -> list[Any]:
        """The names of the affected columns, or their positions."""
        return names_at(self.column_names, np.flatnonzero(affected))

    def names_of_rows(self, affected: np.ndarray) -> list[Any]:
        """The names of the affected rows, or their positions."""
        return names_at(self.row_names, np.flatnonzero(affected))

    def columns(self, affected: np.ndarray) -> str:
        """A count of the affected columns, and some of their names."""
        names = self.names(affected)
        return f"{count(len(names), 'column')} ({some(names)})"


def require_usable(found: Survey, labels: Labels) -> None:
    """Refuse values that no fit can use."""
    if (infinite := found.tallies[:, _INFINITE]).any():
        raise ValueError(
            f"The matrix has {int(infinite.sum()):,} infinite values, in {labels.columns(infinite)}. The log of a zero "
            "or a division by zero is the usual cause: use log1p, drop those columns, or set the cells to NaN."
        )
    if np.isinf(found.low).all():
        raise ValueError("Every value of the matrix is NaN. Check the step that produced it.")
    largest = max(-found.low.min(), found.high.max())
    if largest > _SQUARABLE or 0 < largest < 1 / _SQUARABLE:
        raise ValueError(
            f"The largest magnitude is {largest:.3g}, whose squares leave float64's range. Rescale the matrix."
        )


def require_non_negative(found: Survey, labels: Labels) -> None:
    """Refuse what NMF cannot fit."""
    lows = np.unique(found.low[found.low < 0])
    if len(lows) == 1 and lows[0].is_integer() and found.whole_numbers:
        raise ValueError(
            f"NMF needs non-negative data, but the minimum is {lows[0]:.6g}, in {labels.columns(found.low < 0)}. If "
            f"that is a code for a missing value, read the file with {use(missing=[int(lows[0])])}. Otherwise use "
            f'model="pca" or model="svd".{labels.other_matrices}'
        )
    if len(lows):
        # scikit-learn's checks of an estimator look for the words "Negative values in data".
        raise ValueError(
            f"NMF needs non-negative data, but the minimum is {found.low.min():.6g}. Negative values in data, here in "
            f"{labels.columns(found.low < 0)}, mean that it was probably scaled or centred (sc.pp.scale), or holds "
            'residuals or log ratios. Use counts or log-normalised values, or model="pca" or '
            f'model="svd".{labels.other_matrices}'
        )


class Sample(NamedTuple):
    """Some rows of the matrix, as the user gave them."""

    rows: np.ndarray
    block: Block


@dataclass(frozen=True)
class Surveyed:
    """A matrix whose values are known to be usable."""

    source: Source
    found: Survey
    sample: Sample

    @classmethod
    def of(cls, source: Source, labels: Labels, settings: Settings, workers: Workers, *, whiten: bool) -> "Surveyed":
        """Make the first pass."""
        m = source.shape[0]
        size = whitening.sample_size(source.shape) if whiten else min(m, _SAMPLED_ROWS)
        rows = effects.sample_rows(m, size, source.transform.covariates, settings.rng(Stream.SAMPLE))
        found, block = survey(source, rows, workers)
        require_usable(found, labels)
        return cls(source, found, Sample(rows, block))

    @property
    def has_missing(self) -> bool:
        """Whether any cell is NaN."""
        return bool(self.found.missing.any())

    @property
    def is_nearly_non_negative(self) -> bool:
        """Whether what lies below zero is no more than the noise around a baseline."""
        values = np.nan_to_num(blocks.stored(self.sample.block))
        return bool(np.sum(np.minimum(values, 0) ** 2) <= _NEGATIVE_SQUARES * (values @ values))

    def about_gaps(self, labels: Labels) -> str:
        """A sentence on how many there are, and where."""
        missing = self.found.missing
        share = missing.sum() / np.prod(self.source.shape, dtype=float)
        return f"The matrix has {missing.sum():,} missing values (NaN, {share:.1%}), in {labels.columns(missing)}. "

    @property
    def suits_masked_fit(self) -> bool:
        """Whether there are too many gaps to fill, and a masked fit is possible."""
        many = self.found.missing.sum() > FEW_GAPS * np.prod(self.source.shape, dtype=float)
        return bool(many) and self.source.in_memory and self.source.transform.covariates is None

    def drawn(
        self, most: int, prepare: Callable[[Block], Block], settings: Settings, workers: Workers
    ) -> tuple[np.ndarray, Block]:
        """The positions of every row, or of `most` drawn at random; and those rows, prepared block by block."""
        m = self.source.shape[0]
        size = min(m, most)
        require_memory(
            _COPIES * blocks.ENTRY * self.found.nonzero.sum() * size / m,
            f"Fitting {size:,} observations",
            "Choose fewer variables with mask_var, or use a subset of the observations.",
        )
        rows = np.sort(settings.rng(Stream.SAMPLE).choice(m, size, replace=False))
        return rows, blocks.stack(self.source.reduce(partial(_picked, rows, prepare), workers, "Weighting the values"))

    def shifted(self) -> Source:
        """The source with large column offsets taken out, which changes nothing once columns are centred."""
        return self.source.changed(shift=self.found.shift()) if self.source.transform.intercept is None else self.source

    def noise_weights(self, settings: Settings, workers: Workers) -> whitening.Weights:
        """The reciprocal noise scales."""
        if self.source.noise_weights is not None:
            return whitening.Weights(*self.source.noise_weights)
        source, (rows, block) = self.shifted(), self.sample
        rng = settings.rng(Stream.WHITENING)
        return whitening.noise_weights(
            source, rows, source.transform.apply(block, rows), rng, workers, self.has_missing
        )

    def for_fitting(self, settings: Settings, workers: Workers, *, whiten: bool) -> Source:
        """The matrix that the model sees, with its gaps."""
        source = self.shifted() if settings.centred else self.source
        if not whiten:
            return source
        weights = self.noise_weights(settings, workers)
        return source.changed(row_weights=weights.rows, column_weights=weights.columns)

    def without_gaps(self, fitted: Source) -> Source:
        """The source with any gaps filled from a fit to the sample. Hold-outs must not be scored on it."""
        if not self.has_missing:
            return fitted
        transform, (rows, block) = fitted.transform, self.sample
        filler, _ = Filler.fitted(transform.apply(block, rows), transform.design(rows))
        return fitted.changed(fill=partial(filler.fill_at, transform))


def _picked(rows: np.ndarray, prepare: Callable[[Block], Block], start: int, block: Block) -> list[Block]:
    return [prepare(block[rows_in_block(rows, start, block)])]
