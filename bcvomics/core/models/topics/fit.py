"""Topics, and each document's shares of them."""

from dataclasses import dataclass
from itertools import islice
from typing import ClassVar, Self

import numpy as np

from ...jobs.job import Settings, Stream
from ...linalg.effects import Design
from ...matrix import blocks
from ...matrix.blocks import Block
from ...notices import Notice
from ...prepare.survey import Labels
from ...prepare.surveyed import Surveyed
from ...runtime.workers import Workers
from ..fit import Fit, membership, strongest
from ..nmf import frobenius, nnls
from .path import FINE, TopicFit, refined, topic_fits
from .weighting import Weighting, weighted_sample

_N_STARTS = 4


@dataclass(frozen=True, kw_only=True)
class Topics(Fit):
    """The loadings have unit length, on the scale of tf-idf. `overlap` is their Gram matrix over all terms."""

    idf: np.ndarray | None = None
    overlap: np.ndarray | None = None

    group: ClassVar[str] = "theme"
    non_negative: ClassVar[bool] = True

    @classmethod
    def fitted(
        cls, data: Surveyed, rank: int, settings: Settings, workers: Workers, labels: Labels
    ) -> tuple[Self, bool, list[Notice]]:
        """The best of a few fits, whether it converged, and any notices. The largest topic comes first."""
        weighting = Weighting.of(data)
        sample = weighted_sample(data, weighting, settings, workers)

        def from_a_start(start: int) -> TopicFit:
            rough = next(islice(topic_fits(sample, settings.rng(Stream.FIT, start)), rank - 1, None))
            return refined(sample, blocks.transposed(sample), rough, FINE)

        best = min(workers.map(from_a_start, range(_N_STARTS), "Fitting topics", steps=rank), key=lambda fit: fit.loss)
        sizes = membership(strongest(frobenius.solve_rows(sample, best.h).T), rank).sum(axis=0)
        loadings = best.h.T[:, np.argsort(-sizes, kind="stable")]
        return cls(loadings=loadings, idf=weighting.idf, overlap=loadings.T @ loadings), best.converged, []

    def scores(self, block: Block, design: Design) -> np.ndarray:
        """Shares that add up to 1. A term that the block lacks counts as not used."""
        assert self.overlap is not None
        weights = nnls.solve(blocks.dot(Weighting(self.idf).apply(block), self.loadings), self.overlap).T
        totals = weights.sum(axis=1, keepdims=True)
        return weights / np.where(totals > 0, totals, 1)

    def importance(self) -> np.ndarray:
        """Each loading times its topic's share of the term: a word that is as much in all k topics keeps a k-th."""
        totals = self.loadings.sum(axis=1, keepdims=True)
        return self.loadings**2 / np.where(totals > 0, totals, 1)

    def variance_shares(self, scores: np.ndarray) -> np.ndarray:
        """Each topic's share of the documents."""
        return scores.sum(axis=0) / (scores.sum() or 1.0)

    def row_groups(self, scores: np.ndarray) -> np.ndarray:  # noqa: D102
        return strongest(scores)

    def variable_groups(self) -> np.ndarray:  # noqa: D102
        return strongest(self.loadings)
