"""From the user's values to the matrix that is fitted: survey, refuse, shift, whiten."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..jobs.job import Settings, Stream
from ..linalg import effects
from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.source import Source, rows_in_block
from ..runtime.limits import require_memory
from ..runtime.workers import Workers
from . import whitening
from .fill import FEW_GAPS, Filler
from .survey import Labels, Survey, require_usable, survey

# Enough rows to tell whether the noise is uneven.
_SAMPLED_ROWS = 1000
# Rows that are drawn for a fit, and the copies that it makes of them.
_COPIES = 8
# Centred data has a tenth to a half of its sum of squares below zero.
_NEGATIVE_SQUARES = 0.03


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
