"""What passes between the engine and a model: hold-outs in, scores out."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from .curves import Choices, choose, near_the_edge
from .holdouts import Holdout, Split
from .matrix import blocks
from .matrix.blocks import Block
from .matrix.readers import MemoryReader
from .matrix.source import Source
from .runtime.workers import Workers

# A count where the fit predicts none would cost infinity. Scoring lifts such predictions to this share of the mean.
PREDICTION_FLOOR = 0.01

# A curve has turned only after so many ranks that do no better.
_PATIENCE = 3
_FEWEST_SCORED, _FEWEST_SCORED_LINEARLY = 1000, 50_000
# A sample makes the curve a little less steady, so a side that is quick to score is kept whole.
_QUICK_LENGTH = 5000


class Stream(IntEnum):
    """Each use of chance has its own stream, so that no option and no thread shifts another's draws."""

    HOLDOUTS = 0
    SAMPLE = 1
    WHITENING = 2
    ROTATION = 3
    FIT = 4
    RESAMPLES = 5


class Loss(NamedTuple):
    """A measure of misfit.

    One that `is_quadratic` suits noise of even variance. Any other is a divergence, which suits counts and is defined
    only for positive predictions. NMF minimises it with one of two solvers, by how many cells are not zero.
    """

    name: str
    is_quadratic: bool
    sparse_solver: str
    dense_solver: str


SQUARED_ERROR = Loss("frobenius", is_quadratic=True, sparse_solver="frobenius", dense_solver="frobenius")
KULLBACK_LEIBLER = Loss("kl", is_quadratic=False, sparse_solver="kl", dense_solver="newton")
LOSSES = {loss.name: loss for loss in (SQUARED_ERROR, KULLBACK_LEIBLER)}


@dataclass(frozen=True)
class Settings:
    """The options that a model acts on, resolved. A resample has the count of all rows as `resample_of`."""

    centred: bool
    residual: str
    loss: Loss
    rotate: bool
    seed: int
    resample_of: int | None = None

    def rng(self, stream: Stream, *position: int) -> np.random.Generator:
        """The generator for one use, and within it for one hold-out."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(stream, *position)))


@dataclass(frozen=True)
class Job:
    """A matrix and the hold-outs on which to score it.

    With `has_gaps`, some cells are NaN. With `has_default_range`, the range of ranks may grow. `row_level` is a
    direction over the columns along which each row has a level of its own, which is taken from the retained and
    from the held-out columns separately. If it `is_rough`, the components of a large block that lie within its noise
    need not be exact.
    """

    source: Source
    holdouts: list[Holdout]
    settings: Settings
    workers: Workers
    has_gaps: bool = False
    has_default_range: bool = False
    row_level: np.ndarray | None = None
    is_rough: bool = False

    def row_splits(self) -> list[Split]:
        """The distinct splits of the rows, which several hold-outs may share."""
        return list(dict.fromkeys(holdout.rows for holdout in self.holdouts))

    def describe(self) -> str:
        """The job in a few words, to begin a refusal with."""
        rows, columns = self.source.shape
        return f"Scoring {len(self.holdouts):,} hold-outs of a {rows:,} x {columns:,} matrix"


class Curve(NamedTuple):
    """One hold-out's summed losses, rank by rank."""

    held: np.ndarray
    train: np.ndarray
    converged: np.ndarray | None = None


class Scores(NamedTuple):
    """Losses per entry, hold-outs x ranks. `rounding` is the level below which they mean nothing."""

    held: np.ndarray
    train: np.ndarray
    converged: np.ndarray
    n_held: np.ndarray
    n_train: np.ndarray
    rounding: float

    @classmethod
    def of(cls, curves: Iterable[Curve], sizes: Iterable[tuple[int, int]], rounding: float) -> "Scores":
        """Stack the curves, given each one's numbers of held-out and retained entries."""
        curves = list(curves)
        n_held, n_train = np.array(list(sizes), dtype=np.int64).T
        return cls(
            # Expanded squares can round to just below zero.
            np.maximum([curve.held for curve in curves], 0.0) / n_held[:, None],
            np.maximum([curve.train for curve in curves], 0.0) / n_train[:, None],
            np.array([np.ones(len(c.held), bool) if c.converged is None else c.converged for c in curves]),
            n_held,
            n_train,
            rounding,
        )

    def first(self, count: int) -> "Scores":
        """Those at the first few ranks."""
        return Scores(self.held[:, :count], self.train[:, :count], self.converged[:, :count], *self[3:])


# Ascending ranks in, scores out. It may be called again with more ranks, and keeps what it can reuse.
Scorer = Callable[[np.ndarray], Scores]


def score_range(
    scorer: Scorer, ranks: np.ndarray, ceiling: int, storage_rounding: float, job: Job, *, stops_early: bool
) -> tuple[np.ndarray, Scores, Choices]:
    """Score `ranks`, and double the range up to `ceiling` while the minimum lies near its end.

    If it `stops_early`, the range ends at the first rank at which the curve has clearly turned. In memory the ranks
    are then scored a few at a time. Out of core each step would cost a pass, so they are only cut at that rank.
    """
    in_steps, n_judged = stops_early and job.source.in_memory, 0
    scores = scorer(ranks[: _PATIENCE + 1] if in_steps else ranks)
    while True:
        n_scored, rounding = scores.held.shape[1], max(scores.rounding, storage_rounding)
        n_judged = n_judged + 1 if stops_early else n_scored
        tried, so_far = ranks[:n_judged], scores.first(n_judged)
        choices = choose(tried, so_far.held, so_far.n_held, rounding, centred=job.settings.centred)
        is_inside = not near_the_edge(tried, least := choices.by_rule["min"])
        # A last rank that is not clearly worse has to lie twice as far beyond the minimum.
        patience = _PATIENCE if choices.error[-1] - choices.error.min() > choices.se[-1] else 2 * _PATIENCE
        has_turned = stops_early and is_inside and tried[-1] >= max(least, 1) + patience
        if has_turned or (n_judged == len(ranks) and (is_inside or ranks[-1] >= ceiling)):
            return tried, so_far, choices
        if n_judged == len(ranks):
            ranks = np.arange(ranks[0], min(2 * ranks[-1], ceiling) + 1)
        if n_judged == n_scored:
            # Each step extracts the hold-outs' blocks again, so it goes as far as the curve must before it can turn.
            step = next(more for more in itertools.count(2) if not near_the_edge(tried + more, least))
            scores = scorer(ranks[: n_scored + step] if in_steps else ranks)


class Factors(NamedTuple):
    """X is about scores @ loadings.T + design @ mean. Without covariates, `mean` has the columns' means."""

    scores: np.ndarray
    loadings: np.ndarray
    mean: np.ndarray | None = None
    converged: bool = True


def _columns_of(used: np.ndarray, start: int, block: Block) -> list[Block]:
    return [blocks.columns(block, used)]


def subsampled(job: Job, *, is_linear: bool) -> Job:
    """The job on what any hold-out retains and some more at random, if that is under half of a long side.

    Balanced hold-outs retain only a small part of it, and that part sets how much their curves differ. A random sample
    of the rest scores them as well as all of it. A linear model scores a row cheaply, and a column for next to nothing.
    """
    axis = int(job.source.shape[1] > job.source.shape[0])
    length, splits = job.source.shape[axis], [(each.rows, each.columns)[axis] for each in job.holdouts]
    used = np.unique(np.concatenate([split.kept for split in splits]))
    retained = max(split.n_kept for split in splits)
    size = max(len(used), retained + max(retained, _FEWEST_SCORED_LINEARLY if is_linear else _FEWEST_SCORED))
    if length <= max(2 * size, _QUICK_LENGTH) or (is_linear and (axis or job.has_gaps or job.settings.rotate)):
        return job
    others = job.settings.rng(Stream.SAMPLE, 1).permutation(np.delete(np.arange(length), used))
    used = np.union1d(used, others[: size - len(used)])
    if axis:
        block = blocks.stack(job.source.reduce(partial(_columns_of, used), job.workers, "Reading"))
        source = Source(MemoryReader(block))
    else:
        (block,) = Source(job.source.reader).gather([used], job.workers)
        source = Source(MemoryReader(block), job.source.transform.of_rows(used))
    within = (Split.of(size, np.searchsorted(used, split.kept), held=False) for split in splits)
    holdouts = [
        Holdout(each.rows, split) if axis else Holdout(split, each.columns)
        for each, split in zip(job.holdouts, within, strict=True)
    ]
    return replace(job, source=source, holdouts=holdouts)
