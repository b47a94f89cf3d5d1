"""Scoring for models that are fitted to the retained rows, and then predict each held-out row on its own.

In memory, a thread does both steps of a hold-out. Out of core or on a cluster, one pass collects the retained rows,
the fits follow, and a second pass streams the held-out rows past all of them.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from ..jobs.holdouts import Holdout, Split
from ..jobs.job import Curve, Job, Scorer, Scores, Settings
from ..matrix.blocks import Block
from ..matrix.readers import BLOCK_BYTES
from ..matrix.source import rows_in_block
from ..runtime.cluster import spread
from ..runtime.limits import require_memory, require_time
from ..runtime.workers import Workers
from ..wording import named, say, use

# For refusals only: the iterations of a typical fit.
_ITERATIONS = 50


class Fitted(Protocol):
    """A model fitted to one hold-out's retained rows, at each rank."""

    @property
    def train(self) -> np.ndarray:
        """The summed loss on D."""

    @property
    def converged(self) -> np.ndarray:
        """Whether each fit converged."""

    def held_loss(self, rows: Block) -> np.ndarray:
        """The summed loss on the held-out columns of some held-out rows. It must add over rows."""


# The retained rows, the column split, the ranks, the settings and the hold-out's position in; the fit out.
Fit = Callable[[Block, Split, np.ndarray, Settings, int], Fitted]


def vet(job: Job, top: int) -> Workers:
    """Refuse a job that is too large; see `Model.vet`."""
    source, (m, n) = job.source, job.source.shape
    row_bytes, most_kept = source.bytes_per_row(), max(holdout.rows.n_kept for holdout in job.holdouts)
    per_fit = _ITERATIONS * top * (most_kept * row_bytes / 4 + 4.0 * (most_kept + n) * top)
    require_time(
        top * per_fit * len(job.holdouts),
        job.describe(),
        say("Use ", use(folds="auto"), ", or lower ", named("max_rank"), "."),
    )
    factors = 4.0 * n * top * top
    per_thread = 4 * most_kept * row_bytes + 64.0 * (most_kept + n) * top + factors
    if source.in_memory:
        shared, per_thread = 0.0, per_thread + 2 * m * row_bytes
    else:
        kept_rows = sum(split.n_kept for split in {holdout.rows for holdout in job.holdouts})
        shared = 2 * kept_rows * row_bytes + factors * len(job.holdouts)
        per_thread += min(BLOCK_BYTES, 2 * m * row_bytes)
    remedy = say(
        "Use ",
        use(folds="auto"),
        ", whose retained block is small, or choose fewer variables with ",
        named("mask_var"),
        ".",
    )
    spare = require_memory(shared + per_thread, job.describe(), remedy, free=source.reader.free_memory())
    return job.workers.within(spare, per_thread)


def _held_losses(holdouts: list[Holdout], fits: list[Fitted], start: int, block: Block) -> tuple[np.ndarray, ...]:
    losses = []
    for holdout, fitted in zip(holdouts, fits, strict=True):
        is_held = np.full(block.shape[0], not holdout.rows.lists_held)
        is_held[rows_in_block(holdout.rows.listed, start, block)] = holdout.rows.lists_held
        losses.append(fitted.held_loss(block[is_held]) if is_held.any() else np.zeros(len(fitted.train)))
    return tuple(losses)


def scorer(fit: Fit, resolution: float, job: Job) -> Scorer:
    """The scorer of a model with this `fit`, whose errors mean nothing below `resolution` of its lowest rank's."""
    source, holdouts, workers = job.source, job.holdouts, job.workers
    retained: dict[Split, Block] = {}
    if not source.in_memory:
        splits = list(dict.fromkeys(holdout.rows for holdout in holdouts))
        retained = dict(zip(splits, source.gather([split.kept for split in splits], workers), strict=True))

    def arguments(ranks: np.ndarray, position: int) -> tuple[Block, Split, np.ndarray, Settings, int]:
        rows, columns = holdouts[position].rows, holdouts[position].columns
        return source.take(rows.kept) if source.in_memory else retained[rows], columns, ranks, job.settings, position

    def score(ranks: np.ndarray) -> Scores:
        fits = spread(fit, partial(arguments, ranks), len(holdouts), workers, "Fitting", steps=int(ranks[-1]))
        if source.in_memory:
            label, positions = "Scoring held-out rows", range(len(fits))
            losses = workers.map(lambda at: fits[at].held_loss(source.take(holdouts[at].rows.held)), positions, label)
        else:
            losses = source.reduce(partial(_held_losses, holdouts, fits), workers, "Scoring held-out rows")
        curves = [Curve(held, fitted.train, fitted.converged) for held, fitted in zip(losses, fits, strict=True)]
        scores = Scores.of_blocks(curves, holdouts, 0.0)
        return scores._replace(rounding=resolution * scores.held[:, 0].mean())

    return score
