"""The truncated SVD, and PCA as its centred form (section 3). This file picks the route."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from ...jobs.holdouts import Holdout, Split
from ...jobs.job import Curve, Factors, Job, Scorer, Scores, Settings, Stream
from ...linalg.krylov import krylov_basis_size
from ...linalg.operators import Centred
from ...linalg.singular import GRAM_RESOLUTION, solves_exactly
from ...matrix.source import Source
from ...runtime.limits import require_memory, require_time
from ...runtime.workers import Workers
from ..base import Model
from . import rotation
from .direct import DIRECT_RESOLUTION, direct_curve
from .gram_pass import GramPass, pass_bytes
from .masked import LeastSquares
from .regression import regression_curve
from .sides import RowSide
from .whole import LARGEST_GRAM_SIDE, is_small, is_tall, principal_components, singular_values, whole_operator

Route = Literal["direct", "gram", "blocks"]
# The position of a hold-out and the ranks in, its curve out.
CurveOf = Callable[[int, np.ndarray], Curve]

# Below this share of the rank-0 error a Gram matrix has under ten digits left, and dense data is scored again directly.
_TOO_FINE_FOR_GRAM = 1e-6
_MOST_CELLS_RESCORED = 2e7


def _route(source: Source) -> Route:
    if is_small(source):
        return "direct"
    return "gram" if is_tall(source) else "blocks"


def _row_splits(job: Job) -> list[Split]:
    return list(dict.fromkeys(holdout.rows for holdout in job.holdouts))


def _vet(job: Job, top: int) -> Workers:
    source, route = job.source, _route(job.source)
    (m, n), side = source.shape, max(min(each.rows.n_kept, each.columns.n_kept) for each in job.holdouts)
    row_bytes = source.bytes_per_row()
    basis = side if solves_exactly(side, top) else krylov_basis_size(top)
    solver_bytes, operations = 24.0 * side * basis, 4.0 * side * basis**2
    if route == "gram":
        shared, per_thread = pass_bytes(source, _row_splits(job))
        per_thread = max(per_thread, solver_bytes + 6 * n * row_bytes)
        operations += 4.0 * n * n * top
    else:
        shared, per_thread = 0.0, solver_bytes + 2 * m * row_bytes + 24.0 * (m + n) * top
        operations += m * row_bytes * (basis + top)
    if job.settings.rotate and min(m, n) <= LARGEST_GRAM_SIDE:
        per_thread, operations = per_thread + 56.0 * min(m, n) ** 2, operations + 8.0 * min(m, n) ** 3

    require_time(operations * len(job.holdouts), job.describe(), 'Use folds="auto" or (2, 2), or fewer repeats.')
    spare = require_memory(
        shared + per_thread,
        job.describe(),
        "Choose fewer variables with mask_var (say, 2,000 highly variable genes), or fewer row folds and repeats.",
        free=source.reader.free_memory(),
    )
    return job.workers.within(spare, per_thread)


def _rows_of(job: Job, holdout: Holdout) -> tuple[Centred, Centred, Split]:
    """The retained and the held-out rows. Both are centred at the retained means, so nothing held out leaks in."""
    source, kept_rows, held_rows = job.source, holdout.rows.kept, holdout.rows.held
    direction = source.transform.mean_direction
    kept = Centred.of(source.take(kept_rows), direction(kept_rows) if job.settings.centred else None)
    return kept, Centred(source.take(held_rows), direction(held_rows), kept.mean), holdout.columns


def _from_rows(job: Job, rows_of: Callable[[int], tuple[Centred, Centred, Split]], *, direct: bool) -> CurveOf:
    def curve(position: int, ranks: np.ndarray) -> Curve:
        kept, held, columns = rows_of(position)
        if direct:
            return direct_curve(kept, held, columns, ranks, job.settings.residual)
        return regression_curve(RowSide(kept), RowSide(held), columns, ranks, job.settings.residual)

    return curve


def _from_gram_pass(job: Job) -> CurveOf:
    sums = GramPass.run(job.source, _row_splits(job), job.workers)

    def curve(position: int, ranks: np.ndarray) -> Curve:
        holdout = job.holdouts[position]
        sides = sums.sides(holdout.rows, centred=job.settings.centred)
        return regression_curve(*sides, holdout.columns, ranks, job.settings.residual)

    return curve


def _from_spectrum(job: Job, *, direct: bool) -> CurveOf:
    """Score the rotated matrix, which depends on the data through its singular values alone."""
    (m, n), centred = job.source.shape, job.settings.centred
    tall = m - centred >= n
    values = singular_values(job.source, job.workers, centred=centred)[: min(m - centred, n)]
    rng = partial(job.settings.rng, Stream.ROTATION)
    short_side = rotation.spread(values, n if tall else m, rng(), centred=centred and not tall)
    return _from_rows(
        job,
        lambda at: rotation.rotated_holdout(short_side, job.holdouts[at], rng(at), centred=centred, tall=tall),
        direct=direct,
    )


def _from_mixed_operator(job: Job) -> CurveOf:
    matrix = whole_operator(job.source, job.workers, centred=job.settings.centred)
    mixed = rotation.Mixed.of(matrix, job.settings.rng(Stream.ROTATION))

    def curve(position: int, ranks: np.ndarray) -> Curve:
        holdout = job.holdouts[position]
        kept, held = (RowSide(mixed.rows(rows)) for rows in (holdout.rows.kept, holdout.rows.held))
        return regression_curve(kept, held, holdout.columns, ranks, job.settings.residual)

    return curve


def _curves(job: Job, route: Route) -> CurveOf:
    if job.settings.rotate:
        if route == "blocks" and min(job.source.shape) > LARGEST_GRAM_SIDE:
            return _from_mixed_operator(job)
        return _from_spectrum(job, direct=route == "direct")
    if route == "gram":
        return _from_gram_pass(job)
    return _from_rows(job, lambda position: _rows_of(job, job.holdouts[position]), direct=route == "direct")


def _scorer(job: Job) -> Scorer:
    route = _route(job.source)
    if route != "gram":
        job = replace(job, source=job.source.loaded(job.workers, "The matrix has more columns than rows"))
    m, n = job.source.shape
    curve_of = _curves(job, route)
    can_rescore = (
        job.source.in_memory
        and job.source.bytes_per_row() >= 8 * n
        and m * n <= _MOST_CELLS_RESCORED
        and not job.settings.rotate
    )

    def score(ranks: np.ndarray) -> Scores:
        nonlocal route, curve_of
        # Rank 0 always goes along: its error is the scale against which rounding is judged.
        with_zero, positions = np.concatenate(([0], ranks)), range(len(job.holdouts))
        curves = list(job.workers.map(lambda position: curve_of(position, with_zero), positions, "Scoring hold-outs"))
        level = sum(curve.held[0] for curve in curves) / sum(holdout.n_held for holdout in job.holdouts)
        rounding = level * (DIRECT_RESOLUTION if route == "direct" else 10 * GRAM_RESOLUTION)
        scores = Scores.of_blocks((Curve(c.held[1:], c.train[1:]) for c in curves), job.holdouts, rounding)
        if route != "direct" and can_rescore and scores.held.mean(axis=0).min() < _TOO_FINE_FOR_GRAM * level:
            route, curve_of = "direct", _curves(job, "direct")
            return score(ranks)
        return scores

    return score


def _factorize(source: Source, rank: int, settings: Settings, workers: Workers) -> Factors:
    scores, loadings, mean = principal_components(source, rank, workers, centred=settings.centred)
    return Factors(scores, loadings, mean if settings.centred else None)


SVD = Model(
    vet=_vet,
    scorer=_scorer,
    factorize=_factorize,
    masked=LeastSquares,
    residuals=("I", "II"),
    first_max_rank=50,
    ceiling=400,
    can_whiten=True,
    can_rotate=True,
)
PCA = replace(SVD, centred=True)
