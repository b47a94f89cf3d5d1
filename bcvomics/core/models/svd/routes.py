"""The ways to a hold-out's curve. Which is cheapest depends on the matrix's shape and container."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from ...jobs.holdouts import Holdout, Split
from ...jobs.job import Curve, Job, Stream
from ...linalg.operators import Centred
from ...matrix.source import Source
from . import rotation
from .direct import direct_curve
from .gram_pass import GramPass
from .regression import regression_curve
from .sides import GramSide, LevelledSide, Moments, RowSide
from .whole import LARGEST_GRAM_SIDE, is_small, is_tall, singular_values, whole_operator

Route = Literal["direct", "gram", "blocks"]
# The position of a hold-out and the ranks in, its curve out.
CurveOf = Callable[[int, np.ndarray], Curve]


def choose(source: Source) -> Route:
    """A dense SVD of each retained block, one Gram matrix for all of them, or iteration on each."""
    if is_small(source):
        return "direct"
    return "gram" if is_tall(source) else "blocks"


def _rows_of(job: Job, holdout: Holdout) -> tuple[Centred, Centred, Split]:
    """The retained and the held-out rows. Both are centred at the retained means, so nothing held out leaks in."""
    source, kept_rows, held_rows = job.source, holdout.rows.kept, holdout.rows.held
    direction = source.transform.design
    kept = Centred.of(source.take(kept_rows), direction(kept_rows) if job.settings.centred else None)
    return kept, Centred(source.take(held_rows), direction(held_rows), kept.mean), holdout.columns


def _regressed(job: Job, sides: tuple[GramSide | RowSide, ...], columns: Split, ranks: np.ndarray) -> Curve:
    if job.row_level is None:
        return regression_curve(sides[0], sides[1], columns, ranks, job.settings.residual)
    weights = job.source.transform.column_weights
    level = job.row_level if weights is None else job.row_level * weights
    kept, held = (LevelledSide.of(side, level, columns) for side in sides)
    return regression_curve(kept, held, columns, ranks, job.settings.residual)


def _from_rows(job: Job, rows_of: Callable[[int], tuple[Centred, Centred, Split]], *, direct: bool) -> CurveOf:
    def curve(position: int, ranks: np.ndarray) -> Curve:
        kept, held, columns = rows_of(position)
        if direct and job.row_level is None:
            return direct_curve(kept, held, columns, ranks, job.settings.residual)
        return _regressed(job, (RowSide(kept), RowSide(held)), columns, ranks)

    return curve


def _from_gram_pass(job: Job, sums: GramPass) -> CurveOf:
    def curve(position: int, ranks: np.ndarray) -> Curve:
        holdout = job.holdouts[position]
        sides = sums.sides(holdout.rows, centred=job.settings.centred)
        return _regressed(job, sides, holdout.columns, ranks)

    return curve


def _from_spectrum(job: Job, *, direct: bool) -> CurveOf:
    """Score the rotated matrix, which depends on the data through its singular values alone."""
    centred, lost = job.settings.centred, job.source.transform.n_effects - 1
    # Each effect beyond the mean takes a degree of freedom, which leaves a plain centred matrix of fewer rows.
    m, n = job.source.shape[0] - lost, job.source.shape[1]
    free_rows = m - 1 if centred else m
    tall = free_rows >= n
    values = singular_values(job.source, job.workers, centred=centred)[: min(free_rows, n)]
    rng = partial(job.settings.rng, Stream.ROTATION)
    short_side = rotation.spread(values, n if tall else m, rng(), centred=centred and not tall)

    def rows_of(position: int) -> tuple[Centred, Centred, Split]:
        holdout, draws = job.holdouts[position], rng(position)
        if lost:
            held = draws.choice(m, holdout.rows.n_held, replace=False)
            holdout = Holdout(Split.of(m, held, held=True), holdout.columns)
        return rotation.rotated_holdout(short_side, holdout, draws, centred=centred, tall=tall)

    return _from_rows(job, rows_of, direct=direct)


def _from_mixed_operator(job: Job) -> CurveOf:
    matrix = whole_operator(job.source, job.workers, centred=job.settings.centred)
    mixed = rotation.Mixed.of(matrix, job.settings.rng(Stream.ROTATION))

    def curve(position: int, ranks: np.ndarray) -> Curve:
        holdout = job.holdouts[position]
        kept, held = (RowSide(mixed.rows(rows)) for rows in (holdout.rows.kept, holdout.rows.held))
        return regression_curve(kept, held, holdout.columns, ranks, job.settings.residual)

    return curve


def curves(job: Job, route: Route) -> tuple[CurveOf, Moments | None]:
    """Do the work that the hold-outs share. Returns the function that scores each, and any moments of all rows."""
    if job.settings.rotate:
        if route == "blocks" and min(job.source.shape) > LARGEST_GRAM_SIDE:
            return _from_mixed_operator(job), None
        return _from_spectrum(job, direct=route == "direct"), None
    if route == "gram":
        sums = GramPass.run(job.source, job.row_splits(), job.workers)
        return _from_gram_pass(job, sums), sums.total
    return _from_rows(job, lambda position: _rows_of(job, job.holdouts[position]), direct=route == "direct"), None
