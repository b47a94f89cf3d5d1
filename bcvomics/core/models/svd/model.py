"""The truncated SVD, and PCA as its centred form (section 3)."""

from dataclasses import replace

import numpy as np

from ...jobs.job import Curve, Factors, Job, Scorer, Scores, Settings
from ...linalg.krylov import krylov_basis_size
from ...linalg.singular import GRAM_RESOLUTION, solves_exactly
from ...matrix.blocks import FLOAT
from ...matrix.source import Source
from ...runtime.limits import require_memory, require_time
from ...runtime.workers import Workers
from ..base import Model
from . import gaps, routes
from .direct import DIRECT_RESOLUTION
from .fit import PrincipalAxes
from .gram_pass import pass_bytes
from .masked import LeastSquares
from .whole import LARGEST_GRAM_SIDE, principal_components

# Below this share of the rank-0 error a Gram matrix has under ten digits left, and dense data is scored again directly.
_TOO_FINE_FOR_GRAM = 1e-6
_MOST_CELLS_RESCORED = 2e7
# How many arrays of its own size each of these holds at once: the eigensolver's basis, a thin product, the few rows
# that a balanced hold-out retains for each column (with a copy), and the square matrices of a rotation.
_BASES, _THIN_PRODUCTS, _RETAINED_ROWS_PER_COLUMN, _ROTATION_SQUARES = 3, 3, 6, 7


def _vet(job: Job, top: int) -> Workers:
    source = job.source
    (m, n), side = source.shape, max(min(each.rows.n_kept, each.columns.n_kept) for each in job.holdouts)
    row_bytes = source.bytes_per_row()
    basis = side if solves_exactly(side, top) else krylov_basis_size(top)
    solver_bytes, operations = _BASES * FLOAT * side * basis, 4.0 * side * basis**2
    if routes.choose(source) == "gram":
        shared, per_thread = pass_bytes(source, job.row_splits())
        per_thread = max(per_thread, solver_bytes + _RETAINED_ROWS_PER_COLUMN * n * row_bytes)
        operations += 4.0 * n * n * top
    else:
        rows_and_their_parts = 2 * m * row_bytes
        shared, per_thread = 0.0, solver_bytes + rows_and_their_parts + _THIN_PRODUCTS * FLOAT * (m + n) * top
        operations += m * row_bytes * (basis + top)
    per_thread += _THIN_PRODUCTS * FLOAT * n * source.transform.n_effects
    if job.settings.rotate and min(m, n) <= LARGEST_GRAM_SIDE:
        per_thread += _ROTATION_SQUARES * FLOAT * min(m, n) ** 2
        operations += 8.0 * min(m, n) ** 3

    fewer_holdouts = 'Use folds="auto" or folds=(2, 2), or fewer repeats.'
    require_time(operations * len(job.holdouts), job.describe(), fewer_holdouts)
    spare = require_memory(
        shared + per_thread,
        job.describe(),
        "Choose fewer variables with mask_var (say, 2,000 variable genes), or fewer folds and repeats.",
        free=source.reader.free_memory(),
    )
    return job.workers.within(spare, per_thread)


class BlockScorer:
    """Scores by the cheapest route, and again by the direct one if the errors are too fine for that.

    `total` has the moments of all rows, if the route summed them.
    """

    def __init__(self, job: Job, route: routes.Route) -> None:
        self.job = job
        self._take(route)

    def _take(self, route: routes.Route) -> None:
        self.route = route
        self.curve_of, self.total = routes.curves(self.job, route)

    def __call__(self, ranks: np.ndarray) -> Scores:  # noqa: D102
        scores, level = self._scores(ranks)
        if scores.held.mean(axis=0).min() < _TOO_FINE_FOR_GRAM * level and self._can_rescore():
            self._take("direct")
            scores, level = self._scores(ranks)
        return scores

    def _scores(self, ranks: np.ndarray) -> tuple[Scores, float]:
        """The scores, and the error at rank 0, which is the scale against which rounding is judged."""
        holdouts, with_zero = self.job.holdouts, np.concatenate(([0], ranks))
        positions = range(len(holdouts))
        curves = list(self.job.workers.map(lambda at: self.curve_of(at, with_zero), positions, "Scoring hold-outs"))
        level = sum(curve.held[0] for curve in curves) / sum(holdout.n_held for holdout in holdouts)
        rounding = level * (
            DIRECT_RESOLUTION if self.route == "direct" and self.job.row_level is None else 10 * GRAM_RESOLUTION
        )
        return Scores.of_blocks((Curve(each.held[1:], each.train[1:]) for each in curves), holdouts, rounding), level

    def _can_rescore(self) -> bool:
        source, (m, n) = self.job.source, self.job.source.shape
        as_large_as_dense = source.in_memory and source.bytes_per_row() >= FLOAT * n
        return (
            self.route != "direct"
            and as_large_as_dense
            and m * n <= _MOST_CELLS_RESCORED
            and not self.job.settings.rotate
        )


def _scorer(job: Job) -> Scorer:
    route = routes.choose(job.source)
    if route != "gram":
        job = replace(job, source=job.source.loaded(job.workers, "The matrix has more columns than rows"))
    return gaps.scorer(job) if job.has_gaps else BlockScorer(job, route)


def _factorize(source: Source, rank: int, settings: Settings, workers: Workers) -> Factors:
    scores, loadings, mean = principal_components(source, rank, workers, centred=settings.centred)
    return Factors(scores, loadings, mean if settings.centred else None)


SVD = Model(
    vet=_vet,
    scorer=_scorer,
    factorize=_factorize,
    fit=PrincipalAxes,
    is_linear=True,
    masked=LeastSquares,
    residuals=("I", "II"),
    first_max_rank=50,
    ceiling=400,
    takes_gaps=True,
    can_whiten=True,
    can_rotate=True,
)
PCA = replace(SVD, centred=True)
