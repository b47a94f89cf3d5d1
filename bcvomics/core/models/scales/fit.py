"""Common factors, rotated obliquely."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ...jobs.job import Settings
from ...linalg.effects import Design
from ...matrix.blocks import Block
from ...notices import Notice, alert
from ...prepare.survey import Labels
from ...prepare.surveyed import Surveyed
from ...runtime.workers import Workers
from ..fit import Fit, strongest
from .answers import Answers
from .correlations import among_all
from .factors import oblimin, principal_axes

_MOST_COMMUNALITY = 0.995


@dataclass(frozen=True, kw_only=True)
class Scales(Fit):
    """The loadings are the pattern, for items that are divided by their `std`. `correlations` are the factors'."""

    std: np.ndarray
    communality: np.ndarray
    correlations: np.ndarray

    group: ClassVar[str] = "theme"

    @classmethod
    def fitted(
        cls, data: Surveyed, rank: int, settings: Settings, workers: Workers, labels: Labels
    ) -> tuple[Self, bool, list[Notice]]:
        """The fit, whether it converged, and any notices. The largest scale comes first, pointing as most items do."""
        answers = Answers.of(data, workers)
        if rank >= (n_items := int(answers.varies.sum())):
            raise ValueError(f"{n_items} variables that vary are too few for {rank} scales. Fit fewer.")
        found = among_all(answers, workers)
        axes, converged = principal_axes(found.latent, rank)
        pattern, correlations = oblimin(axes)
        order = np.argsort(-np.sum(pattern * (pattern @ correlations), axis=0), kind="stable")
        signs = np.where(np.sum(pattern * np.abs(pattern), axis=0) < 0, -1.0, 1.0)
        fit = cls(
            loadings=(pattern * signs)[:, order],
            mean=answers.coefficients[0] if data.source.transform.covariates is None else answers.coefficients,
            std=found.std,
            communality=np.sum(axes**2, axis=1),
            correlations=(correlations * signs * signs[:, None])[np.ix_(order, order)],
        )
        improper = fit.communality > _MOST_COMMUNALITY
        text = (
            f"The factors leave nothing of its own to {labels.columns(improper)}, a Heywood case. Look for items that "
            "repeat or add up others, or fit fewer scales."
        )
        return fit, converged, [alert("heywood_case", text, concerns=labels.names(improper))] if improper.any() else []

    def scores(self, block: Block, design: Design) -> np.ndarray:
        """Thurstone's regression scores, each person's from the items that they answered."""
        values, vectors = np.linalg.eigh(self.correlations)
        root, unique = vectors * np.sqrt(np.maximum(values, 0)), 1 - np.minimum(self.communality, _MOST_COMMUNALITY)
        loadings = self.loadings @ root / np.sqrt(unique)[:, None]
        rows, gaps = self.deviations(block, design)
        sums = rows.dot(loadings / (np.sqrt(unique) * np.where(self.std > 0, self.std, np.inf))[:, None])
        return gaps.regression(sums, loadings, 1.0) @ root.T

    def variance_shares(self, scores: np.ndarray) -> np.ndarray:
        """Each scale's part of the items' mean communality, as in R's psych."""
        return np.mean(self.loadings * (self.loadings @ self.correlations), axis=0)

    def variable_groups(self) -> np.ndarray:  # noqa: D102
        return strongest(self.importance())
