"""Sources, and each row's shares of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ...job import Settings
from ...linalg.effects import Design
from ...matrix.blocks import Block
from ...notices import Notice
from ...prepare.gaps import separated
from ...prepare.survey import Labels, Surveyed
from ...runtime.workers import Workers
from ..base import unit_sums
from ..nmf.model import Parts
from ..nmf.path import solver_name
from .consensus import consensus
from .weighting import Weighted


@dataclass(frozen=True, kw_only=True)
class Sources(Parts):
    """The loadings are profiles that add up to 1. Variables are weighted by their `noise_scale` in least squares.

    With `are_counts`, each row also gets its total, divided among the sources.
    """

    are_counts: bool = False

    # A subtracted baseline leaves values below zero.
    non_negative: ClassVar[bool] = False

    @classmethod
    def fitted(
        cls, data: Surveyed, rank: int, levels: Sequence[int], settings: Settings, workers: Workers, labels: Labels
    ) -> tuple[Self, bool, list[Notice]]:
        """The consensus of many starts, whether it converged, and any notices. The largest source comes first."""
        weighted, n = Weighted.of(data, settings, workers), data.source.shape[1]
        w, h, _, converged = consensus(weighted.filled, rank, settings, workers)
        profiles, scales = np.zeros((rank, n)), np.ones(n)
        profiles[:, weighted.columns], scales[weighted.columns] = h * weighted.scales, weighted.scales
        order = np.argsort(-unit_sums(w.T * profiles.sum(axis=1)).sum(axis=0), kind="stable")
        fit = cls(
            loadings=unit_sums(profiles[order]).T,
            noise_scale=scales if settings.loss == "frobenius" else None,
            solver=solver_name(separated(data.sample.block)[0], settings.loss),
            are_counts=data.found.are_counts,
        )
        return fit, converged, []

    def standardised(self) -> Self:  # noqa: D102
        return self

    def scores(self, block: Block, design: Design) -> np.ndarray:
        """Shares that add up to 1."""
        return unit_sums(super().scores(block, design))

    def row_slots(self, block: Block, scores: np.ndarray) -> dict[str, np.ndarray]:
        """The counts add up to the row's total, with what its gaps would have held."""
        if not self.are_counts:
            return {}
        values, gaps = separated(block)
        seen = np.sum(scores * (self.loadings.sum(axis=0) - (0 if gaps is None else gaps @ self.loadings)), axis=1)
        return {"counts": scores * (values.sum(axis=1) / np.where(seen > 0, seen, 1))[:, None]}

    def importance(self) -> np.ndarray:
        """How far a variable stands above the other sources, times the square of this source's share of it."""
        others = (self.loadings.sum(axis=1, keepdims=True) - self.loadings) / max(self.rank - 1, 1)
        # With the root, highly expressed genes would lead; with the mean itself, the noise of rare ones.
        scale = self.loadings.mean(axis=1, keepdims=True) ** 0.6
        return np.maximum(self.loadings - others, 0) * unit_sums(self.loadings) ** 2 / np.where(scale > 0, scale, 1)
