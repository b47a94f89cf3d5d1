"""Topics, and each document's shares of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, ClassVar, Self

import numpy as np

from ...job import Settings, Stream
from ...linalg.effects import Design
from ...linalg.matching import unit_rows
from ...matrix import blocks
from ...matrix.blocks import Block
from ...notices import Notice
from ...prepare.survey import Labels, Surveyed
from ...runtime.workers import Workers
from ..base import UNASSIGNED, Themes, by_parent_then_size, membership, strongest, unit_sums
from ..nmf import frobenius, nnls
from .path import FINE, TopicFit, refined, topic_fits
from .subtopics import means, splits
from .weighting import Weighting, sampled_counts

_N_STARTS = 4
_TIE_BREAK = 1e-9


@dataclass(frozen=True, kw_only=True)
class Topics(Themes):
    """The loadings have unit length, on the scale of tf-idf. `overlap` is their Gram matrix over all terms.

    With two levels, `other_loadings` and `other_overlap` are those of the level that was not asked for.
    """

    idf: np.ndarray | None = None
    overlap: np.ndarray | None = None
    other_loadings: np.ndarray | None = None
    other_overlap: np.ndarray | None = None

    non_negative: ClassVar[bool] = True

    @classmethod
    def fitted(
        cls, data: Surveyed, rank: int, levels: Sequence[int], settings: Settings, workers: Workers, labels: Labels
    ) -> tuple[Self, bool, list[Notice]]:
        """The best of a few fits, whether it converged, and any notices. The largest topic comes first."""
        weighting, n_topics = Weighting.of(data), levels[0]
        sample = weighting.apply(sampled_counts(data, settings, workers)[1])

        def from_a_start(start: int) -> TopicFit:
            rough = next(islice(topic_fits(sample, settings.rng(Stream.FIT, start)), n_topics - 1, None))
            return refined(sample, blocks.transposed(sample), rough, FINE)

        fits = workers.map(from_a_start, range(_N_STARTS), "Fitting topics", steps=n_topics)
        best = min(fits, key=lambda fit: fit.loss)
        sizes = membership(strongest(frobenius.solve_rows(sample, best.h).T), n_topics).sum(axis=0)
        loadings = best.h.T[:, np.argsort(-sizes, kind="stable")]
        theme, parents = strongest(loadings), np.arange(n_topics)
        fit = cls(loadings=loadings, overlap=loadings.T @ loadings, theme=theme, subtheme=theme, parents=parents)
        if len(levels) > 1:
            fit = fit._with_subtopics(sample, levels[1], settings.rng(Stream.FIT, _N_STARTS))
        fit = replace(fit, idf=weighting.idf)
        return fit if rank == n_topics else fit.at_other_level(), best.converged, []

    def _with_subtopics(self, sample: Block, n_subtopics: int, rng: np.random.Generator) -> Self:
        """A subtopic's loadings are the direction of its documents. A topic without any keeps its own."""
        topics = strongest(_shares(sample, self.loadings, self.overlap))
        groups, parents = topics.copy(), list(range(self.rank))
        for split in islice(splits(sample, topics, self.rank, rng), n_subtopics - self.rank):
            groups[split.leave] = split.new
            parents.append(parents[split.group])
        fine, of = unit_rows(means(sample, groups, len(parents))).T, np.array(parents)
        fine = np.where(fine.any(axis=0), fine, self.loadings[:, of])
        groups = _within(topics, of, _closeness(sample, fine))
        order = by_parent_then_size(of, np.bincount(groups[groups >= 0], minlength=len(of)))
        fine, of = fine[:, order], of[order]
        return replace(
            self, other_loadings=fine, other_overlap=fine.T @ fine, parents=of, subtheme=_within(self.theme, of, fine)
        )

    def at_other_level(self) -> Self:
        """The same tree, with the subtopics as its components in place of the topics, or the reverse."""
        if self.other_loadings is None:
            return self
        mine: dict[str, Any] = {"other_loadings": self.loadings, "other_overlap": self.overlap}
        return replace(self, loadings=self.other_loadings, overlap=self.other_overlap, **mine)

    def scores(self, block: Block, design: Design) -> np.ndarray:
        """Shares that add up to 1. A term that the block lacks counts as not used."""
        return _shares(Weighting(self.idf).apply(block), self.loadings, self.overlap)

    def row_slots(self, block: Block, scores: np.ndarray) -> dict[str, np.ndarray]:
        """A document's subtopic is its largest within its main topic. `typicality` is its cosine with its own."""
        weights, other = Weighting(self.idf).apply(block), self.at_other_level()
        theme = subtheme = strongest(_shares(weights, other.loadings, other.overlap) if self.is_fine else scores)
        if self.other_loadings is not None and self.parents is not None:
            fine = self if self.is_fine else other
            subtheme = _within(theme, self.parents, _closeness(weights, fine.loadings, fine.overlap))
        own = subtheme if self.is_fine else theme
        cosines = np.take_along_axis(blocks.dot(weights, self.loadings), np.maximum(own, 0)[:, None], axis=1)[:, 0]
        return {"theme": theme, "subtheme": subtheme, "typicality": np.where(own == UNASSIGNED, np.nan, cosines)}

    def importance(self) -> np.ndarray:
        """Each loading times its topic's share of the term: a word that is as much in all k topics keeps a k-th."""
        return self.loadings * unit_sums(self.loadings)


def _shares(weights: Block, loadings: np.ndarray, overlap: np.ndarray | None) -> np.ndarray:
    gram = loadings.T @ loadings if overlap is None else overlap
    return unit_sums(nnls.solve(blocks.dot(weights, loadings), gram).T)


def _closeness(weights: Block, loadings: np.ndarray, overlap: np.ndarray | None = None) -> np.ndarray:
    """The shares, with the cosines to decide among those that are zero."""
    return _shares(weights, loadings, overlap) + _TIE_BREAK * blocks.dot(weights, loadings)


def _within(theme: np.ndarray, parents: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, the child of its theme on which it has most weight."""
    return np.where(theme == UNASSIGNED, UNASSIGNED, np.where(parents == theme[:, None], weights, -1).argmax(axis=1))
