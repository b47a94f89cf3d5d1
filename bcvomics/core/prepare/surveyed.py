"""From the user's values to the matrix that is fitted: survey, refuse, shift, whiten."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..jobs.job import Settings, Stream
from ..linalg import effects
from ..matrix.blocks import Block
from ..matrix.source import Source
from ..runtime.workers import Workers
from . import whitening
from .fill import FEW_GAPS, Filler
from .survey import Labels, Survey, require_usable, survey

# Enough rows to tell whether the noise is uneven.
_SAMPLED_ROWS = 1000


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
    def of(
        cls, source: Source, labels: Labels, settings: Settings, workers: Workers, *, whiten: bool, non_negative: bool
    ) -> "Surveyed":
        """Make the first pass."""
        m = source.shape[0]
        size = whitening.sample_size(source.shape) if whiten else min(m, _SAMPLED_ROWS)
        rows = effects.sample_rows(m, size, source.transform.covariates, settings.rng(Stream.SAMPLE))
        found, block = survey(source, rows, workers)
        require_usable(found, labels, non_negative=non_negative)
        return cls(source, found, Sample(rows, block))

    @property
    def has_missing(self) -> bool:
        """Whether any cell is NaN."""
        return bool(self.found.missing.any())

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
