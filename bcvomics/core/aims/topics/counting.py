"""How many topics a corpus has."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import orth

from ...holdouts import random_parts
from ...job import Stream
from ...linalg.matching import unit_rows
from ...matrix import blocks
from ...matrix.blocks import Block, Sparse
from ...matrix.source import Source
from ...models.base import membership, strongest
from ...models.nmf import nnls
from ...notices import Notice, alert, count, remark
from ...prepare.survey import Surveyed
from ...result import Result, with_notices
from ...runtime.limits import require_memory
from ..base import Run
from ..grouping import (
    PATH_BYTES,
    Criterion,
    Gain,
    Halves,
    Splitting,
    Step,
    checked,
    count_groups,
    expected,
    information,
)
from .fit import Weighting, means, sampled_counts, splits, topic_fits

WHY_NOT_THE_PEAK = "it is the middle of the ranks that are tied at the top"
# Documents with so few terms explain a lack of topics, or make any count doubtful.
_FEW_TERMS, _TOO_FEW_TERMS = 5, 2
# Twice as many topics must separate the words 12% better.
_CRITERION = Criterion(parsimony=1 / 6, least_evidence=3.0, least_score=0.01, first_max_rank=16)
_N_REPEATS = 4
_MOST_RETAINED, _MOST_HELD, _MOST_TERMS = 10_000, 5_000, 20_000
# A hold-out keeps its retained documents, their transpose, and the held-out ones under two weightings.
_PATH_COPIES = 4
# Each subtopic must add this share to what the topics and the other subtopics predict.
_LEAST_GAIN = 1 / 200
_SWEEPS_FROM_ZERO = 8


def count_topics(source: Source, run: Run) -> Result:
    """Count the topics and the subtopics."""
    data = checked(source, run)
    weighting = Weighting.of(data)
    halves = _halves(data, weighting, run)
    if data.has_missing:
        run.methods.append("Missing counts were taken as zero.")
    run.notices.extend(_about_counts(data, weighting, run))
    result = count_groups(halves, data, run, WHY_NOT_THE_PEAK)
    n_terms = int(np.median(blocks.n_nonzero(data.sample.block, axis=1)))
    if n_terms > (_FEW_TERMS if result.rank_min < 2 else _TOO_FEW_TERMS):
        return result
    too_short = alert(
        "short_documents",
        f"The documents are too short to show topics: half of them have at most {count(n_terms, 'term')}, and a topic "
        "shows only in words that occur together. Join those of one author, day or thread into longer ones, or gather "
        "many more.",
    )
    return with_notices(result, [too_short, *(each for each in result.notices if each.kind != "rank_zero")])


def _about_counts(data: Surveyed, weighting: Weighting, run: Run) -> Iterator[Notice]:
    """How a corpus that is not plain counts was taken."""
    if data.has_missing:
        yield alert("missing_values", f"{data.about_gaps(run.labels)}Each is taken as a count of zero.")
    if weighting.idf is None:
        yield remark("not_counts", "The rows have unit length, as after tf-idf, so they were not weighted again.")
    elif not data.found.whole_numbers:
        yield remark("not_counts", "Not all values are whole numbers. They were weighted as if they were counts.")


def _halves(data: Surveyed, weighting: Weighting, run: Run) -> Halves:
    """Random halves of the documents, each fitted in turn and scored on the other."""
    options, settings = run.options, run.options.settings
    n_repeats = 1 if options.is_resample else options.n_repeats or _N_REPEATS
    rows, counts = sampled_counts(data, settings, options.workers)
    terms = _shared_terms(counts)
    weights, linear = (blocks.columns(weigh(counts), terms) for weigh in (weighting.apply, weighting.linear))
    (n_documents, n_terms), rng = weights.shape, settings.rng(Stream.HOLDOUTS)
    require_memory(
        2
        * n_repeats
        * (
            _PATH_COPIES * blocks.ENTRY * blocks.n_stored(weights) * min(_MOST_RETAINED / n_documents, 1 / 2)
            + PATH_BYTES
        ),
        f"Scoring {2 * n_repeats:,} hold-outs of {n_documents:,} documents",
        "Lower n_repeats.",
    )
    holdouts: list[_Holdout] = []
    for _ in range(n_repeats):
        halves = random_parts(n_documents, 2, rng, data.source.groups_of(rows))
        for kept, held in (halves, halves[::-1]):
            fitting = settings.rng(Stream.FIT, len(holdouts))
            holdouts.append(_Holdout(weights, linear, kept[:_MOST_RETAINED], held[:_MOST_HELD], fitting))
    run.methods.insert(0, _method(run.matrix(data.source.shape, "terms"), data.source.shape, weights.shape, n_repeats))
    limit = max(1, min(n_documents // 2, n_terms // 2))

    def splitting(rank: int) -> Splitting:
        return Splitting(
            [holdout.gains(rank) for holdout in holdouts],
            score=lambda gain, n: gain * np.exp(-_LEAST_GAIN * n),
            is_earned=lambda gain, _: gain.held > _CRITERION.least_evidence * np.sqrt(gain.variance),
            limit=int,
        )

    return Halves([each.steps() for each in holdouts], limit, _CRITERION, "tf-idf weights", options.workers, splitting)


def _method(matrix: str, given: tuple[int, int], used: tuple[int, int], n_repeats: int) -> str:
    documents = "the documents" if used[0] == given[0] else f"{used[0]:,} documents, drawn at random,"
    fitted, held = (f"{most:,} documents of " * (used[0] > 2 * most) for most in (_MOST_RETAINED, _MOST_HELD))
    return (
        f"To count the topics in the {matrix}, we made {count(n_repeats, 'random split')} of {documents} into "
        f"halves{f', using the {used[1]:,} commonest terms' * (used[1] < given[1])}. A non-negative matrix "
        f"factorization (Lee and Seung 1999) was fitted to the tf-idf weights of {fitted}each half, and tested on "
        f"{held}the other as in bi-cross-validation (Owen and Perry 2009): each held-out document was assigned to a "
        "topic from half of its terms, and scored on the rest."
    )


def _shared_terms(counts: Sparse) -> np.ndarray:
    """The commonest terms. One that is in a single document cannot be both fitted and held out."""
    n_documents = np.bincount(counts.indices[counts.data > 0], minlength=counts.shape[1])
    wanted = np.clip(np.sum(n_documents > 1), 2, _MOST_TERMS)
    return np.sort(np.argsort(-n_documents, kind="stable")[:wanted])


class _Holdout:
    """Half of the terms place a held-out document, and the other half show whether its words agree. Then they swap.

    Sublinear weights favour the rarer words in long documents, which links those words in any corpus. So the evidence
    that there are topics at all comes from the `linear` weights.
    """

    def __init__(
        self, weights: Block, linear: Block, kept: np.ndarray, held: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.retained, self.rng = weights[kept], rng
        self.sides = [np.sort(side) for side in random_parts(weights.shape[1], 2, rng)]
        self.parts = [blocks.columns(weights[held], side) for side in self.sides]
        self.linear = [blocks.columns(linear[held], side) for side in self.sides]
        self.topics_by_rank: list[np.ndarray] = []

    def steps(self) -> Iterator[Step]:
        """The score at ranks 1, 2, ..."""
        parts, sides, squares = self.parts, self.sides, sum(map(blocks.sum_of_squares, self.linear))
        for fit in topic_fits(self.retained, self.rng):
            self.topics_by_rank.append(topics := strongest(fit.w.T))
            # A topic that leads in no document holds words that are common to all, and is no group of its own.
            terms = membership(strongest(fit.h.T * membership(topics, len(fit.h)).any(axis=0)), len(fit.h))
            weights = [_rough_weights(parts[seen], fit.h[:, sides[seen]]) for seen in (1, 0)]
            links, linear_links = (
                np.array([_links(w, part, terms[side]) for w, part, side in zip(weights, unseen, sides, strict=True)])
                for unseen in (parts, self.linear)
            )
            train = information(_links(fit.w, self.retained, terms))
            yield Step(information(links), train, _z(linear_links, squares), fit.converged)

    def gains(self, rank: int) -> Iterator[Gain]:
        """How far the unseen words follow the differences between the topics' means, and then between each split's.

        A split counts only for a direction that is new. Documents that merely mix known topics are no subtopic, nor
        are a topic's long ones, whose weights differ from those of its short ones.
        """
        topics, parts, sides = self.topics_by_rank[rank - 1], self.parts, self.sides
        centres = means(self.retained, topics, rank)
        groups = [strongest(blocks.dot(parts[seen], unit_rows(centres)[:, sides[seen]].T)) for seen in (0, 1)]
        lengths = np.log1p(blocks.n_nonzero(self.retained, axis=1))
        trends = means(blocks.scaled(self.retained, lengths, np.ones(centres.shape[1])), topics, rank)
        known, total = [orth(np.vstack((centres, trends))[:, side].T).T.astype(np.float32) for side in sides], 0.0
        for seen, unseen in ((0, 1), (1, 0)):
            members = membership(groups[seen], rank)
            total += np.sum((members - members.mean(axis=0)) * blocks.dot(parts[unseen], centres[:, sides[unseen]].T))
        yield Gain(total)
        for split in splits(self.retained, topics, rank, self.rng):
            pair = np.vstack([self.retained[rows].mean(axis=0) for rows in (split.leave, split.stay)])
            products, boundary = np.zeros(0), np.subtract(*unit_rows(pair))
            for seen, unseen in ((0, 1), (1, 0)):
                new = (pair[0] - pair[1])[sides[unseen]].astype(np.float32)
                new -= (known[unseen] @ new) @ known[unseen]
                known[unseen] = np.vstack((known[unseen], unit_rows(new[None])))
                if len(rows := np.flatnonzero(groups[seen] == split.group)):
                    leaves, along = parts[seen][rows] @ boundary[sides[seen]] > 0, parts[unseen][rows] @ new
                    groups[seen][rows[leaves]] = split.new
                    products = np.append(products, (leaves - leaves.mean()) * (along - along.mean()))
            yield Gain(products.sum(), float(products @ products))


def _rough_weights(block: Block, h: np.ndarray) -> np.ndarray:
    """The weight of each topic in each row, near enough to tell the largest."""
    return nnls.descend(np.zeros((len(h), block.shape[0])), blocks.dot(block, h.T), h @ h.T, _SWEEPS_FROM_ZERO)


def _links(w: np.ndarray, block: Block, terms: np.ndarray) -> np.ndarray:
    """The weight that the documents of each topic put on the terms of each topic."""
    return membership(strongest(w.T), len(w)).T @ blocks.dot(block, terms)


def _z(links: np.ndarray, squares: float) -> float:
    """The weight inside topics against chance, if each entry fell inside by a coin toss of its own."""
    by_chance, total = expected(links).sum(), links.sum()
    variance = by_chance * (total - by_chance) * squares / total**2 if total > 0 else 0.0
    return (np.trace(links.sum(axis=0)) - by_chance) / np.sqrt(variance) if variance > 0 else 0.0
