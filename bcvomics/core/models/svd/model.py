"""The truncated SVD, and PCA as its centred form (section 3): the routes to a curve, and the fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal, Self

import numpy as np

from ...holdouts import Holdout, Split
from ...job import Curve, Factors, Job, Scorer, Scores, Settings, Stream
from ...linalg import effects
from ...linalg.effects import Centred, Design
from ...linalg.eigen import GRAM_RESOLUTION, krylov_basis_size, solves_exactly
from ...matrix import blocks
from ...matrix.blocks import FLOAT, Block
from ...matrix.source import Source, Transform
from ...prepare.survey import Sample
from ...runtime.limits import require_memory, require_time
from ...runtime.workers import Workers
from ..base import Fit, Model
from ..masked import svd_losses
from . import gaps, rotation
from .sides import DIRECT_RESOLUTION, GramSide, LevelledSide, Moments, RowSide, direct_curve, regression_curve
from .whole import (
    LARGEST_GRAM_SIDE,
    GramPass,
    is_small,
    is_tall,
    pass_bytes,
    principal_components,
    singular_values,
    whole_operator,
)

Route = Literal["direct", "gram", "blocks"]
# A hold-out's position, the hold-out and the ranks in, its curve out.
CurveOf = Callable[[int, Holdout, np.ndarray], Curve]

# A column is refitted if that adds more than this share of what the scores can explain of it, plus this many times
# the noise of each coefficient.
_WORTHWHILE, _BEYOND_CHANCE = 0.05, 3.0

_LEAST_RIDGE, _MOST_RIDGE = 1e-12, 1e6


# Below this share of the rank-0 error a Gram matrix has under ten digits left, and dense data is scored again directly.
_TOO_FINE_FOR_GRAM = 1e-6
_MOST_CELLS_RESCORED = 2e7
# How many arrays of its own size each of these holds at once: the eigensolver's basis, a thin product, the few rows
# that a balanced hold-out retains for each column (with a copy), and the square matrices of a rotation.
_BASES, _THIN_PRODUCTS, _RETAINED_ROWS_PER_COLUMN, _ROTATION_SQUARES = 3, 3, 6, 7


def _route_for(source: Source) -> Route:
    """A dense SVD of each retained block, one Gram matrix for all of them, or iteration on each."""
    if is_small(source):
        return "direct"
    return "gram" if is_tall(source) else "blocks"


def _regressed(job: Job, sides: tuple[GramSide | RowSide, ...], columns: Split, ranks: np.ndarray) -> Curve:
    if job.row_level is None:
        return regression_curve(sides[0], sides[1], columns, ranks, job)
    weights = job.source.transform.column_weights
    level = job.row_level if weights is None else job.row_level * weights
    kept, held = (LevelledSide.of(side, level, columns) for side in sides)
    return regression_curve(kept, held, columns, ranks, job)


def _of_rows(job: Job, kept: Centred, held: Centred, columns: Split, ranks: np.ndarray, *, direct: bool) -> Curve:
    if direct and job.row_level is None:
        return direct_curve(kept, held, columns, ranks, job.settings.residual)
    return _regressed(job, (RowSide(kept), RowSide(held)), columns, ranks)


def _from_rows(job: Job, position: int, holdout: Holdout, ranks: np.ndarray, *, direct: bool) -> Curve:
    """Both the retained and the held-out rows are centred at the retained means, so nothing held out leaks in."""
    source, design, rows = job.source, job.source.transform.design, holdout.rows
    kept = Centred.of(source.take(rows.kept), design(rows.kept) if job.settings.centred else None)
    held = Centred(source.take(rows.held), design(rows.held), kept.mean)
    return _of_rows(job, kept, held, holdout.columns, ranks, direct=direct)


def _from_gram_pass(job: Job, sums: GramPass, position: int, holdout: Holdout, ranks: np.ndarray) -> Curve:
    return _regressed(job, sums.sides(holdout.rows, centred=job.settings.centred), holdout.columns, ranks)


def _from_mixed(job: Job, mixed: rotation.Mixed, position: int, holdout: Holdout, ranks: np.ndarray) -> Curve:
    kept, held = (RowSide(mixed.rows(rows)) for rows in (holdout.rows.kept, holdout.rows.held))
    return regression_curve(kept, held, holdout.columns, ranks, job)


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

    def curve(position: int, holdout: Holdout, ranks: np.ndarray) -> Curve:
        draws = rng(position)
        if lost:
            held = draws.choice(m, holdout.rows.n_held, replace=False)
            holdout = Holdout(Split.of(m, held, held=True), holdout.columns)
        parts = rotation.rotated_holdout(short_side, holdout, draws, centred=centred, tall=tall)
        return _of_rows(job, *parts, ranks, direct=direct)

    return curve


def _curves(job: Job, route: Route) -> tuple[CurveOf, Moments | None]:
    """Do the work that the hold-outs share. Returns the function that scores each, and any moments of all rows."""
    if job.settings.rotate and route == "blocks" and min(job.source.shape) > LARGEST_GRAM_SIDE:
        matrix = whole_operator(job.source, job.workers, centred=job.settings.centred)
        return partial(_from_mixed, job, rotation.Mixed.of(matrix, job.settings.rng(Stream.ROTATION))), None
    if job.settings.rotate:
        return _from_spectrum(job, direct=route == "direct"), None
    if route == "gram":
        sums = GramPass.run(job.source, job.row_splits(), job.workers)
        return partial(_from_gram_pass, job, sums), sums.total
    return partial(_from_rows, job, direct=route == "direct"), None


def _sums(transform: Transform, mean: np.ndarray, scores: np.ndarray, start: int, block: Block) -> tuple:
    span = slice(start, start + block.shape[0])
    scales = 1 / transform.mean_direction(span)
    design = effects.weighted(transform.design(span), scales)
    own = Centred(blocks.scaled(block, scales, np.ones(block.shape[1])), design, mean)
    return own.tdot(scores[span]).T, own.column_squares()


def _refitted_loadings(factors: Factors, mean: np.ndarray, source: Source, workers: Workers) -> np.ndarray:
    """The loadings of a whitened source, with an unweighted regression for each column that they fit clearly worse.

    Whitened loadings are a regression on the scores in which noisy rows count for little. That is the most precise one
    if each cell's noise is its row's times its column's. A rare cell type looks noisy only in its own genes, however,
    and its other genes would be extrapolated from cells that are nothing like it.
    """
    scores = factors.scores / source.transform.mean_direction(slice(0, source.shape[0]))[:, None]
    cross, squares = source.reduce(partial(_sums, source.transform, mean, scores), workers, "Checking the fit")
    loadings = effects.solve(gram := scores.T @ scores, cross)
    explained, errors = np.sum(loadings * cross, axis=0), factors.loadings.T - loadings
    lost, noise = np.sum(errors * (gram @ errors), axis=0), np.maximum(squares - explained, 0.0) / len(scores)
    return np.where(lost > _WORTHWHILE * explained + _BEYOND_CHANCE * len(gram) * noise, loadings, factors.loadings.T).T


@dataclass(frozen=True, kw_only=True)
class PrincipalAxes(Fit):
    """Scores are the projection on orthonormal axes: the loadings, or after whitening `axes` in units of noise.

    Gaps are first given their expected values. `ridge` is the noise over each component's signal, as variances.
    """

    axes: np.ndarray | None = None
    ridge: np.ndarray | float = _LEAST_RIDGE

    @classmethod
    def of(cls, factors: Factors, source: Source, sample: Sample, settings: Settings, workers: Workers) -> Self:  # noqa: D102
        transform, axes = source.transform, factors.loadings
        mean = np.zeros(len(axes)) if factors.mean is None else factors.mean
        rows = Centred(transform.apply(sample.block, sample.rows), transform.design(sample.rows), mean)
        n_free = rows.shape[0] * max(len(axes) - axes.shape[1], 1)
        noise = max(rows.squares() - np.sum(rows.dot(axes) ** 2), 0.0) / n_free
        signal = np.mean(factors.scores**2, axis=0) - noise
        ridge = np.divide(noise, signal, out=np.full(len(signal), _MOST_RIDGE), where=signal > noise / _MOST_RIDGE)
        fit = cls(loadings=axes, mean=factors.mean, ridge=np.maximum(ridge, _LEAST_RIDGE))
        if transform.noise_scales() is None:
            return fit
        return replace(fit, axes=axes, loadings=_refitted_loadings(factors, mean, source, workers))

    def scores(self, block: Block, design: Design) -> np.ndarray:  # noqa: D102
        axes = self.loadings if self.axes is None else self.axes
        rows, gaps = self.deviations(block, design)
        sums = rows.dot(axes if self.noise_scale is None else axes / self.noise_scale[:, None])
        return gaps.regression(sums, axes, self.ridge) * (1 + self.ridge)


def _check_resources(job: Job, top: int) -> Workers:
    source = job.source
    (m, n), side = source.shape, max(min(each.rows.n_kept, each.columns.n_kept) for each in job.holdouts)
    row_bytes = source.bytes_per_row()
    basis = side if solves_exactly(side, top) else krylov_basis_size(top)
    solver_bytes, operations = _BASES * FLOAT * side * basis, 4.0 * side * basis**2
    if _route_for(source) == "gram":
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

    `total` has the moments of all rows, if the route summed them. `holdouts` may be added to, with others that split
    the rows as these do.
    """

    def __init__(self, job: Job, route: Route) -> None:
        self.job, self.holdouts = job, list(job.holdouts)
        self._take(route)

    def _take(self, route: Route) -> None:
        curve_of, self.total = _curves(self.job, route)
        holdouts, self.route = self.holdouts, route
        self._curve = cache(lambda at, ranks: curve_of(at, holdouts[at], np.array(ranks)))

    def __call__(self, ranks: np.ndarray) -> Scores:  # noqa: D102
        scores, level = self._scores(ranks)
        if scores.held.mean(axis=0).min() < _TOO_FINE_FOR_GRAM * level and self._can_rescore():
            self._take("direct")
            scores, level = self._scores(ranks)
        return scores

    def _scores(self, ranks: np.ndarray) -> tuple[Scores, float]:
        """The scores, and the error at rank 0, which is the scale against which rounding is judged."""
        holdouts, curve = self.holdouts, partial(self._curve, ranks=(0, *ranks))
        curves = list(self.job.workers.map(curve, range(len(holdouts)), "Scoring hold-outs"))
        level = sum(curve.held[0] for curve in curves) / sum(holdout.n_held for holdout in holdouts)
        rounding = level * (
            DIRECT_RESOLUTION if self.route == "direct" and self.job.row_level is None else 10 * GRAM_RESOLUTION
        )
        sizes = ((holdout.n_held, holdout.n_kept) for holdout in holdouts)
        return Scores.of((Curve(each.held[1:], each.train[1:]) for each in curves), sizes, rounding), level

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
    route = _route_for(job.source)
    if route != "gram":
        job = replace(job, source=job.source.loaded(job.workers, "The matrix has more columns than rows"))
    return gaps.scorer(job) if job.has_gaps else BlockScorer(job, route)


def _factorize(source: Source, rank: int, settings: Settings, workers: Workers) -> Factors:
    scores, loadings, mean = principal_components(source, rank, workers, centred=settings.centred)
    return Factors(scores, loadings, mean if settings.centred else None)


SVD = Model(
    check_resources=_check_resources,
    scorer=_scorer,
    factorize=_factorize,
    fit=PrincipalAxes,
    is_linear=True,
    speckled=svd_losses,
    residuals=("I", "II"),
    first_max_rank=50,
    ceiling=400,
    can_whiten=True,
    can_rotate=True,
)
PCA = replace(SVD, centred=True)
