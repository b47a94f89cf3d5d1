"""Scoring for models that are fitted to the retained rows, and then predict each held-out row on its own.

Out of core, one pass collects the retained rows, the fits follow, and another pass streams the held-out rows past all
of them. No rank is scored twice.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..holdouts import Holdout, Split
from ..job import Curve, Job, Scores
from ..matrix import blocks
from ..matrix.blocks import FLOAT, Block
from ..matrix.readers import BLOCK_BYTES
from ..runtime.limits import require_memory, require_time
from ..runtime.workers import Workers, distribute

# In memory, so many hold-outs are fitted and scored before the next, which bounds the factors that wait.
BATCH = 32
# For refusals only: the iterations of a typical fit, and how many arrays the size of both factors it holds.
_ITERATIONS, _FACTOR_COPIES = 50, 8
# The retained rows, their two parts and the transposes; and a set of rows beside its parts or pieces.
_RETAINED_COPIES, _SPLIT_COPIES = 4, 2
# On fewer values each step is so short that threads only wait for one another's turn at the interpreter.
_FEWEST_FOR_THREADS = 2e4

HeldLoss = Callable[[Block], np.ndarray]


class RetainedFit(NamedTuple):
    """A model fitted to one hold-out's retained rows. Each array has an entry for each rank.

    `held_loss` gives the summed loss on the held-out columns of some held-out rows, and must add over rows. `train`
    is the summed loss on D. A model that can resume returns its `progress`, and `sketches` of its loadings.
    """

    held_loss: HeldLoss
    train: np.ndarray
    converged: np.ndarray
    progress: Any = None
    sketches: Sequence[np.ndarray] = ()


# The retained rows, the column split, the ranks, the settings and the hold-out's position in. A model that can resume
# also takes the `progress` of its last fit to the same hold-out, or None.
FitRetained = Callable[..., RetainedFit]


def _n_gaps(rows: Block, columns: Split, *, kept: bool) -> int:
    """How many cells of `rows` are missing, in the retained or in the held-out columns."""
    return int(np.count_nonzero(columns.is_kept()[blocks.gaps(rows)[1]] == kept))


def _held_loss(holdout: Holdout, has_gaps: bool, fitted: RetainedFit, rows: Block) -> tuple[np.ndarray, int]:
    """The loss on some held-out rows, and how many of their held-out cells are gaps."""
    if not rows.shape[0]:
        return np.zeros(len(fitted.train)), 0
    return fitted.held_loss(rows), _n_gaps(rows, holdout.columns, kept=False) if has_gaps else 0


def _held_losses(
    holdouts: list[Holdout], has_gaps: bool, fits: list[RetainedFit], start: int, block: Block
) -> tuple[tuple[np.ndarray, int], ...]:
    span = slice(start, start + block.shape[0])
    return tuple(
        _held_loss(holdout, has_gaps, fitted, block[~holdout.rows.is_kept(span)])
        for holdout, fitted in zip(holdouts, fits, strict=True)
    )


class TwoStepScorer:
    """The scorer of a model with this `fit`, whose errors mean nothing below `resolution` of its lowest rank's.

    Each call's ranks must begin with the last call's. A model that `resumes` goes on from its last fit.
    `sketches` has, by rank, some hold-outs' loadings on the same few columns.
    """

    def __init__(self, fit: FitRetained, resolution: float, job: Job, *, resumes: bool = False) -> None:
        self.fit, self.resolution, self.job, self.resumes = fit, resolution, job, resumes
        self.progress: list[Any] = [None] * len(job.holdouts)
        self.ranks, self.parts = np.zeros(0, np.int64), list[Scores]()
        self.sketches: dict[int, tuple[np.ndarray, ...]] = {}
        self.collected: dict[Split, Block] = {}
        if not job.source.in_memory:
            splits = job.row_splits()
            gathered = job.source.gather([split.kept for split in splits], job.workers)
            self.collected = dict(zip(splits, gathered, strict=True))

    def __call__(self, ranks: np.ndarray) -> Scores:  # noqa: D102
        if len(ranks) > len(self.ranks):
            self._extend(ranks[len(self.ranks) :])
        names = ("held", "train", "converged")
        joined: Any = {name: np.hstack([getattr(part, name) for part in self.parts]) for name in names}
        return self.parts[0]._replace(**joined, rounding=self.resolution * joined["held"][:, 0].mean())

    def _retained(self, position: int) -> Block:
        rows = self.job.holdouts[position].rows
        return self.job.source.take(rows.kept) if self.job.source.in_memory else self.collected[rows]

    def _extend(self, ranks: np.ndarray) -> None:
        """Score ranks above those that are known."""
        job, count = self.job, len(self.job.holdouts)
        size = BATCH if job.source.in_memory else count
        curves, sizes = [], []
        for first in range(0, count, size):
            positions = range(first, min(first + size, count))
            fits, gaps_in_d = self._fitted(positions, ranks)
            for at, fitted, (held, gaps_in_a) in zip(positions, fits, self._held(positions, fits), strict=True):
                holdout = job.holdouts[at]
                curves.append(Curve(held, fitted.train, fitted.converged))
                sizes.append((max(holdout.n_held - gaps_in_a, 1), max(holdout.n_kept - gaps_in_d[at], 1)))
        self.parts.append(Scores.of(curves, sizes, 0.0))
        self.ranks = np.concatenate((self.ranks, ranks))

    def _fitted(self, positions: range, ranks: np.ndarray) -> tuple[list[RetainedFit], dict[int, int]]:
        job, n_gaps = self.job, {}

        def arguments(index: int) -> list[Any]:
            at = positions[index]
            rows, columns = self._retained(at), job.holdouts[at].columns
            n_gaps[at] = _n_gaps(rows, columns, kept=True) if job.has_gaps else 0
            return [rows, columns, ranks, job.settings, at, *([self.progress[at]] if self.resumes else [])]

        steps = int(ranks[-1] - (self.ranks.max(initial=0) if self.resumes else 0))
        fits = distribute(self.fit, arguments, len(positions), job.workers, f"Fitting to rank {ranks[-1]}", steps=steps)
        if self.resumes and not positions.start:
            self.sketches |= zip(ranks, zip(*(fitted.sketches for fitted in fits), strict=True), strict=True)
        if self.resumes and job.has_default_range:
            self.progress[positions.start : positions.stop] = [fitted.progress for fitted in fits]
        return fits, n_gaps

    def _held(self, positions: range, fits: list[RetainedFit]) -> list[tuple[np.ndarray, int]]:
        job, label = self.job, "Scoring held-out rows"
        if not job.source.in_memory:
            return list(job.source.reduce(partial(_held_losses, job.holdouts, job.has_gaps, fits), job.workers, label))

        def score(index: int) -> tuple[np.ndarray, int]:
            holdout = job.holdouts[positions[index]]
            return _held_loss(holdout, job.has_gaps, fits[index], job.source.take(holdout.rows.held))

        return list(job.workers.map(score, range(len(fits)), label))


def check_resources(job: Job, top: int) -> Workers:
    """Refuse a job that is too large; see `Model.check_resources`."""
    source, (m, n) = job.source, job.source.shape
    row_bytes, most_kept = source.bytes_per_row(), max(holdout.rows.n_kept for holdout in job.holdouts)
    retained_values, factor_values = most_kept * row_bytes / FLOAT, (most_kept + n) * top
    # An iteration multiplies the data, and the Gram matrix, by each of the two factors.
    per_fit = _ITERATIONS * top * (2 * retained_values + 4 * factor_values)
    faster = 'Use folds="auto", or lower max_rank.'
    require_time(top * per_fit * len(job.holdouts), job.describe(), faster)

    factors_of_all_ranks = FLOAT * n * top * (top + 1) / 2
    fitting = FLOAT * (_RETAINED_COPIES * retained_values + _FACTOR_COPIES * factor_values) + factors_of_all_ranks
    scoring = _SPLIT_COPIES * m * row_bytes
    if source.in_memory:
        shared = factors_of_all_ranks * min(BATCH, len(job.holdouts))
    else:
        collected = _SPLIT_COPIES * row_bytes * sum(split.n_kept for split in job.row_splits())
        shared, scoring = collected + factors_of_all_ranks * len(job.holdouts), min(BLOCK_BYTES, scoring)
    smaller = 'Use folds="auto", which trains on a small block, or choose fewer variables with '
    remedy = f"{smaller}mask_var."
    spare = require_memory(shared + fitting + scoring, job.describe(), remedy, free=source.reader.free_memory())
    if m * n < _FEWEST_FOR_THREADS:
        return replace(job.workers, n_jobs=1)
    return job.workers.within(spare, fitting + scoring)
