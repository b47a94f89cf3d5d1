"""From the user's values to the matrix that is fitted: survey, refuse, shift, whiten."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..jobs.job import Settings, Stream
from ..matrix.blocks import Block
from ..matrix.source import Source
from ..runtime.workers import Workers
from . import whitening
from .survey import Labels, Survey, require_usable, survey

# Enough rows to tell whether the noise is uneven.
_GLANCE_ROWS = 1000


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
        size = whitening.sample_size(source.shape) if whiten else min(m, _GLANCE_ROWS)
        rows = np.sort(settings.rng(Stream.SAMPLE).choice(m, size, replace=False))
        found, block = survey(source, rows, workers)
        require_usable(found, labels, non_negative=non_negative)
        return cls(source, found, Sample(rows, block))

    @property
    def has_missing(self) -> bool:
        """Whether any cell is NaN."""
        return bool(self.found.missing.any())

    def shifted(self) -> Source:
        """The source with large column offsets taken out, which changes nothing once columns are centred."""
        return self.source.changed(shift=self.found.shift()) if self.source.transform.intercept is None else self.source

    def noise_weights(self, settings: Settings, workers: Workers) -> whitening.Weights:
        """The reciprocal noise scales."""
        source, (rows, block) = self.shifted(), self.sample
        if self.has_missing:
            source, rows = source.loaded(workers, "There are missing values"), np.arange(source.shape[0])
            block = source.whole(workers)
        else:
            block = source.transform.apply(block, rows)
        return whitening.noise_weights(source, rows, block, settings.rng(Stream.WHITENING), workers)

    def for_fitting(self, settings: Settings, workers: Workers, *, whiten: bool) -> Source:
        """The matrix that the model sees."""
        source = self.shifted() if settings.centred else self.source
        if not whiten:
            return source
        weights = self.noise_weights(settings, workers)
        return source.changed(row_weights=weights.rows, column_weights=weights.columns)
