"""The fit of PCA and the SVD."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...jobs.job import Factors, Settings
from ...linalg.effects import Design
from ...linalg.operators import Centred
from ...matrix.blocks import Block
from ...matrix.source import Source
from ...prepare.surveyed import Sample
from ...runtime.workers import Workers
from ..fit import Fit
from .refit import true_to_all_rows

_LEAST_RIDGE, _MOST_RIDGE = 1e-12, 1e6


@dataclass(frozen=True, kw_only=True)
class PrincipalAxes(Fit):
    """Scores are the projection on orthonormal axes: the loadings, or after whitening `axes` in units of noise.

    Gaps are first given their expected values. `ridge` is the noise over each component's signal, as variances.
    """

    axes: np.ndarray | None = None
    ridge: np.ndarray | float = _LEAST_RIDGE

    @classmethod
    def of(cls, factors: Factors, source: Source, sample: Sample, settings: Settings, workers: Workers) -> Self:  # noqa: D102
        transform, axes = source.transform, factors.loadings
        mean = np.zeros(len(axes)) if factors.mean is None else factors.mean
        rows = Centred(transform.apply(sample.block, sample.rows), transform.design(sample.rows), mean)
        n_free = rows.shape[0] * max(len(axes) - axes.shape[1], 1)
        noise = max(rows.squares() - np.sum(rows.dot(axes) ** 2), 0.0) / n_free
        signal = np.mean(factors.scores**2, axis=0) - noise
        ridge = np.divide(noise, signal, out=np.full(len(signal), _MOST_RIDGE), where=signal > noise / _MOST_RIDGE)
        fit = cls(loadings=axes, mean=factors.mean, ridge=np.maximum(ridge, _LEAST_RIDGE))
        if transform.noise_scales() is None:
            return fit
        return replace(fit, axes=axes, loadings=true_to_all_rows(factors, mean, source, workers))

    def scores(self, block: Block, design: Design) -> np.ndarray:  # noqa: D102
        axes = self.loadings if self.axes is None else self.axes
        rows, gaps = self.deviations(block, design)
        sums = rows.dot(axes if self.noise_scale is None else axes / self.noise_scale[:, None])
        return gaps.regression(sums, axes, self.ridge) * (1 + self.ridge)
