"""From the user's values to the matrix that is fitted: survey, refuse, shift, whiten."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..jobs.job import Settings, Stream
from ..linalg import effects
from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.source import Source, Transform
from ..runtime.workers import Workers
from . import whitening
from .gaps import Filler
from .survey import Labels, Survey, require_usable, survey

# Enough rows to tell whether the noise is uneven.
_GLANCE_ROWS = 1000
# Up to this share of the cells, gaps are filled and whole blocks held out. More call for a masked fit.
_FEW_GAPS = 0.1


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
        rows = effects.sample_rows(m, size, source.transform.covariates, settings.rng(Stream.SAMPLE))
        found, block = survey(source, rows, workers)
        require_usable(found, labels, non_negative=non_negative)
        return cls(source, found, Sample(rows, block))

    @property
    def has_missing(self) -> bool:
        """Whether any cell is NaN."""
        return bool(self.found.missing.any())

    @property
    def suits_masked_fit(self) -> bool:
        """Whether there are too many gaps to fill, and a masked fit is possible."""
        many = self.found.missing.sum() > _FEW_GAPS * np.prod(self.source.shape, dtype=float)
        return bool(many) and self.source.in_memory and self.source.transform.covariates is None

    def shifted(self) -> Source:
        """The source with large column offsets taken out, which changes nothing once columns are centred."""
        return self.source.changed(shift=self.found.shift()) if self.source.transform.intercept is None else self.source

    @cached_property
    def completed(self) -> Source:
        """The shifted source with any gaps filled from a fit to the sample. Hold-outs must not be scored on it."""
        source, (rows, block) = self.shifted(), self.sample
        if not self.has_missing:
            return source
        filler, _ = Filler.fitted(source.transform.apply(block, rows), source.transform.design(rows))
        return source.changed(fill=partial(filler.fill_at, source.transform))

    def noise_weights(self, settings: Settings, workers: Workers, *, masked: bool = True) -> whitening.Weights:
        """The reciprocal noise scales. If `masked`, gaps are passed over as in a masked fit, and otherwise filled."""
        rows, block = self.sample
        if self.has_missing and masked and self.source.transform.covariates is None:
            source, rows = self.shifted().loaded(workers, "There are missing values"), np.arange(self.source.shape[0])
            block = source.whole(workers)
        else:
            source = self.completed
            block = source.transform.apply(block, rows)
        return whitening.noise_weights(source, rows, block, settings.rng(Stream.WHITENING), workers)

    def for_fitting(self, settings: Settings, workers: Workers, *, whiten: bool, masked: bool = True) -> Source:
        """The matrix that the model sees, with its gaps."""
        source = self.shifted() if settings.centred else self.source
        if not whiten:
            return source
        weights = self.noise_weights(settings, workers, masked=masked)
        return source.changed(row_weights=weights.rows, column_weights=weights.columns)

    def without_gaps(self, fitted: Source) -> Source:
        """The source from `for_fitting`, with its gaps filled as in `completed`."""
        if not self.has_missing:
            return fitted
        if fitted.transform.shift is not None or self.completed.transform.shift is None:
            return fitted.changed(fill=self.completed.transform.fill)
        return fitted.changed(fill=partial(_fill_unshifted, self.completed.transform))


def _fill_unshifted(completing: Transform, block: Block, rows: slice | np.ndarray) -> Block:
    assert completing.shift is not None
    return blocks.less_shift(completing.apply(block, rows), -completing.shift)
