"""The topics of a whole corpus: the weighting of its counts, their NMF, and the cuts into subtopics."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from ...job import SQUARED_ERROR, Settings, Stream
from ...linalg.effects import Design
from ...linalg.matching import unit_rows
from ...matrix import blocks
from ...matrix.blocks import Block, Sparse, as_csr
from ...models.base import UNASSIGNED, Factorization, Themes, by_parent_then_size, membership, strongest, unit_sums
from ...models.nmf import frobenius, nnls
from ...models.nmf.path import Problem
from ...notices import Notice
from ...prepare.survey import Labels, Surveyed
from ...runtime.compiling import compiled
from ...runtime.workers import Workers, checkpoint

# Topics are fitted to at most this many documents, drawn at random, which bounds both time and memory.
MOST_DOCUMENTS = 40_000
_UNIT_TOLERANCE = 1e-4
_N_STARTS = 4
# A fit ends at a gain of this share of the sum of squares. A rough one is as exact as a grouping needs.
_ROUGH, _FINE = 2e-4, 1e-7
# Among more topics than this, one that is out of place hardly moves the score.
_MOST_PRUNED = 8
_TIE_BREAK = 1e-9
_FEWEST_DOCUMENTS, _N_CUTS, _MOST_PASSES = 3, 3, 12
# A pass that moves a smaller share of the documents is the last.
_SETTLED = 0.005


@dataclass(frozen=True)
class Weighting:
    """Sublinear tf-idf, with each document at unit length. Without `idf` the values are weights already."""

    idf: np.ndarray | None
    sublinear: bool = True

    @classmethod
    def of(cls, data: Surveyed) -> "Weighting":
        """The weighting of this corpus. Fractions in rows of unit length are taken to be tf-idf."""
        lengths = _lengths(_without_gaps(data.sample.block))
        if not data.found.whole_numbers and np.allclose(lengths[lengths > 0], 1, rtol=_UNIT_TOLERANCE):
            return cls(None)
        return cls(1 + np.log((1 + data.source.shape[0]) / (1 + data.found.nonzero)))

    def apply(self, block: Block) -> Block:
        """The weights of some documents, as a sparse block."""
        counts = _without_gaps(block)
        if self.idf is None:
            return counts
        # A count c becomes 1 + log(c). Fractions of one stay as they are, which joins on smoothly.
        damped = np.minimum(counts.data, 1) + np.log(np.maximum(counts.data, 1)) if self.sublinear else counts.data
        weights = blocks.with_values(counts, damped * self.idf[counts.indices])
        lengths = _lengths(weights)
        return blocks.scaled(weights, 1 / np.where(lengths > 0, lengths, 1), np.ones(block.shape[1]))

    def linear(self, block: Block) -> Block:
        """Weights in proportion to the counts, so that a word's expected share is the same at any document length."""
        counts = _without_gaps(block)
        if self.idf is None:
            return counts
        totals = counts.sum(axis=1)
        return blocks.scaled(counts, np.where(totals > 0, totals, 1) ** -0.5, self.idf)


def _without_gaps(block: Block) -> Sparse:
    counts = as_csr(block)
    return blocks.with_values(counts, np.nan_to_num(counts.data))


def _lengths(block: Block) -> np.ndarray:
    return np.sqrt(blocks.squared(block).sum(axis=1))


def sampled_counts(data: Surveyed, settings: Settings, workers: Workers) -> tuple[np.ndarray, Block]:
    """The positions and the counts of every document, or of `MOST_DOCUMENTS` of them."""
    return data.drawn(MOST_DOCUMENTS, _without_gaps, settings, workers)


def topic_fits(block: Block, rng: np.random.Generator) -> Iterator[Factorization]:
    """The better of two fits at each rank: the one before with a topic more, and the next with a topic less.

    Growing alone can be left with a narrow topic that came early, while a broad one has to wait for the next rank.
    """
    problem = Problem(block, SQUARED_ERROR)
    grown = map(_with_unit_topics, problem.path(rng, tolerance=partial(_tolerance, block, _ROUGH)))
    fit = next(grown)
    for larger in islice(grown, _MOST_PRUNED):
        yield min(fit, _pruned(problem, larger), key=lambda each: each.loss)
        fit = larger
    yield fit
    yield from grown


def _tolerance(block: Block, share: float, loss: float) -> float:
    """The share of `loss` that equals this share of the block's sum of squares, however little error is left."""
    return share * blocks.sum_of_squares(block) / loss if loss else 0.0


def _with_unit_topics(fit: Factorization) -> Factorization:
    return fit._replace(w=fit.w * np.linalg.norm(fit.h, axis=1, keepdims=True), h=unit_rows(fit.h))


def _refined(problem: Problem, start: Factorization, share: float) -> Factorization:
    if frobenius.is_exact(problem.block, start.loss):
        return start
    return _with_unit_topics(problem.refined(start.w, start.h, _tolerance(problem.block, share, start.loss)))


def _pruned(problem: Problem, fit: Factorization) -> Factorization:
    """Refit without the topic that the others can best stand in for."""
    shared = np.linalg.pinv(fit.h @ fit.h.T, hermitian=True).diagonal()
    losses = np.sum(fit.w**2, axis=1) / np.where(shared > 0, shared, 1)
    kept = np.arange(len(losses)) != losses.argmin()
    return _refined(problem, Factorization(fit.w[kept], fit.h[kept], fit.loss + losses.min(), True), _ROUGH)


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

        def from_a_start(start: int) -> Factorization:
            rough = next(islice(topic_fits(sample, settings.rng(Stream.FIT, start)), n_topics - 1, None))
            return _refined(Problem(sample, SQUARED_ERROR), rough, _FINE)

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

    def compared(self, block: Block, scores: np.ndarray) -> tuple[Block, np.ndarray]:  # noqa: D102
        weights = Weighting(self.idf).apply(block)
        return weights, scores * self.best_multiples(weights, scores)[:, None]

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

    def variance_shares(self, scores: np.ndarray) -> np.ndarray:
        """Each topic's mean share of a row."""
        return unit_sums(scores.sum(axis=0, keepdims=True))[0]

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


class Split(NamedTuple):
    """The rows that `stay` in `group`, and those that `leave` it for the group numbered `new`."""

    group: int
    new: int
    stay: np.ndarray
    leave: np.ndarray


def splits(weights: Block, topics: np.ndarray, n_topics: int, rng: np.random.Generator) -> Iterator[Split]:
    """Each time the cut, of any group so far, that brings the documents nearest to their groups' directions.

    That is bisecting spherical k-means (Zhao and Karypis 2004). A cut keeps every document within its topic.
    """
    rows = as_csr(weights)
    waiting: list[tuple[float, int, np.ndarray, np.ndarray]] = []

    def consider(group: int, members: np.ndarray) -> None:
        checkpoint()
        cuts = []
        for _ in range(_N_CUTS):
            order, sides = rng.permutation(members), rng.integers(2, size=len(members))
            gain = _bisect(rows.indptr, rows.indices, rows.data, rows.shape[1], order, sides)
            cuts.append((-gain, group, np.sort(order[sides == 0]), np.sort(order[sides == 1])))
        best = min(cuts, key=lambda cut: cut[0])
        if min(len(best[2]), len(best[3])) >= _FEWEST_DOCUMENTS:
            heapq.heappush(waiting, best)

    for topic in range(n_topics):
        consider(topic, np.flatnonzero(topics == topic))
    for new in count(n_topics):
        if not waiting:
            return
        _, group, stay, leave = heapq.heappop(waiting)
        yield Split(group, new, stay, leave)
        consider(group, stay)
        consider(new, leave)


@compiled
def _bisect(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, n_terms: int, rows: np.ndarray, sides: np.ndarray
) -> float:
    """Move single rows between the `sides` while that lengthens the two sums. Returns |s0| + |s1| - |s0 + s1|."""
    sums = np.zeros((2, n_terms))
    for at, row in enumerate(rows):
        for entry in range(indptr[row], indptr[row + 1]):
            sums[sides[at], indices[entry]] += data[entry]
    squares, whole = np.zeros(2), 0.0
    for term in range(n_terms):
        squares[0] += sums[0, term] ** 2
        squares[1] += sums[1, term] ** 2
        whole += (sums[0, term] + sums[1, term]) ** 2
    for _ in range(_MOST_PASSES):
        n_moved = 0
        for at, row in enumerate(rows):
            own, other = sides[at], 1 - sides[at]
            without, joined = squares[own], squares[other]
            for entry in range(indptr[row], indptr[row + 1]):
                without += data[entry] * (data[entry] - 2 * sums[own, indices[entry]])
                joined += data[entry] * (data[entry] + 2 * sums[other, indices[entry]])
            without = max(without, 0.0)
            if np.sqrt(without) + np.sqrt(joined) > np.sqrt(squares[0]) + np.sqrt(squares[1]) + 1e-9:
                for entry in range(indptr[row], indptr[row + 1]):
                    sums[own, indices[entry]] -= data[entry]
                    sums[other, indices[entry]] += data[entry]
                squares[own], squares[other], sides[at] = without, joined, other
                n_moved += 1
        if n_moved <= _SETTLED * len(rows):
            break
    return np.sqrt(squares[0]) + np.sqrt(squares[1]) - np.sqrt(whole)


def means(weights: Block, groups: np.ndarray, n_groups: int) -> np.ndarray:
    """Groups x terms. An empty group has zeros, and a row in no group has a negative number."""
    rows = np.flatnonzero(groups >= 0)
    shares = 1 / np.bincount(groups[rows])[groups[rows]]
    return blocks.dense(sparse.csr_array((shares, (groups[rows], rows)), (n_groups, len(groups))) @ weights)
