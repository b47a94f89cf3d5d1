"""How well a fit describes each row, and how that compares with the rows that it was fitted to.

A row's misfit is the mean of its squared residuals, each over its variable's residual variance in the reference. A
fitted row's is taken as if the row had been left out, of the loadings and of those variances, as a new row is.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .linalg import effects
from .linalg.effects import Centred, Design
from .matrix import blocks
from .matrix.blocks import Block
from .matrix.kernels import in_lanes
from .matrix.simd import row_dot
from .matrix.source import Source
from .models.base import Baseline, Fit, RowScores
from .prepare.gaps import Gaps, separated
from .runtime.compiling import compiled
from .runtime.workers import Workers

# The columns of `Fit.typical`: a variable's residual variance, its part in a typical row's misfit, its mean magnitude,
# and the share of the rows in which it is not zero.
VARIANCE, PART, SIZE, DETECTED = range(4)
# Each variance is raised by this share of their mean, so that a variable which the reference never used has one.
_FLOOR = 0.1
# Below this share of the variance, a residual is rounding or the tolerance of a solver.
_EXACT, _LEAST_MISFIT = 1e-9, 1e-3
# Among so many rows of like depth, the 5% point is known to about 1.4%.
_ROWS_A_STRATUM, _MOST_STRATA, _MOST_ROWS = 250, 10, 10_000
# With more effects than this, it is quicker to subtract them from dense rows.
_MOST_EFFECTS = 32
_MOST_LEVERAGE, _TIE = 0.99, 1e-7


@compiled
def _add_squares(
    cells: tuple[np.ndarray, np.ndarray, np.ndarray],
    means: tuple[np.ndarray, np.ndarray],
    fit: tuple[np.ndarray, np.ndarray],
    weights: np.ndarray,
    as_zero: float,
    by_row: np.ndarray,
    by_variable: np.ndarray | None,
) -> None:
    """Add what the stored cells hold, less `as_zero` times what they would add if they were zeros.

    The means and the fit are each left @ right.T. The weights are the model's, the misfit's, and a cell's own.
    """
    (indptr, indices, data), (plain, precision, own) = cells, (weights[0], weights[1], weights[2])
    mean, only_mean, loadings = means[1], means[1].ravel(), fit[1]
    for row in range(len(indptr) - 1):
        total, left, weighted = 0.0, 0.0, 0.0
        design, first, scores = means[0][row], means[0][row, 0], fit[0][row]
        # Unsigned positions need no check for wrapping round.
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            at, value = np.uint64(indices[entry]), data[entry]
            centre = first * only_mean[at] if len(design) == 1 else row_dot(mean, at, design)
            fitted = row_dot(loadings, at, scores)
            deviation, square = (0.0, 0.0) if np.isnan(value) else ((value - centre) ** 2, (value - fitted) ** 2)
            excess = square - as_zero * fitted**2
            total += plain[at] * (deviation - as_zero * centre**2)
            left += plain[at] * excess
            weighted += precision[at] * excess
            if by_variable is not None:
                by_variable[at] += excess
                # The cell's own part is taken out of its variance. A zero's is not, since it may not be stored.
                weighted += precision[at] * square * (1 / (1 - own[at] * square) - 1) if value else 0.0
        by_row[0, row] += total
        by_row[1, row] += left
        by_row[2, row] += weighted


def _lengths(left: np.ndarray, right: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sum of squares of each row of left @ right.T."""
    return np.einsum("ij,ij->i", left @ (right.T @ (right * weights[:, None])), left)


def _squares(
    fit: Fit,
    block: Block,
    design: Design,
    scores: np.ndarray,
    n_own: np.ndarray | None = None,
    by_variable: np.ndarray | None = None,
) -> np.ndarray:
    """Each row's sum of squares about the means, what the fit leaves of that, and the same over the variances.

    The variables' squared residuals are added to `by_variable`. With `n_own` as well, each variance is a mean of so
    many rows, these among them.
    """
    (block, scores), (loadings, units), (m, n) = fit.compared(block, scores), fit.basis(), block.shape
    weights, by_row = np.zeros((3, n)), [np.zeros((3, 0))]
    weights[0] = units**-2.0
    if fit.typical is not None:
        weights[1] = weights[0] / fit.typical[:, VARIANCE]
        weights[2] = 0.0 if n_own is None else weights[1] / n_own
    design, mean = effects.as_matrix(design), fit.coefficients()
    is_sparse = blocks.is_sparse(block) and len(mean) <= _MOST_EFFECTS
    for rows in [slice(None)] if is_sparse else blocks.slabs(block.shape):
        part, means = block if is_sparse else blocks.dense(block[rows]), [design[rows], mean.T]
        if len(mean) > _MOST_EFFECTS:
            part, means = Centred(part, design[rows], mean).toarray(), [np.zeros((size, 1)) for size in part.shape]
        means = [np.array(blocks.dense(each), np.float64, order="C") for each in means]
        left, right = in_lanes(np.hstack((means[0], scores[rows]))), in_lanes(np.hstack((means[1], loadings)))
        cells, sums = blocks.all_stored(part), np.zeros((3, part.shape[0]))
        if is_sparse:
            # A row of zeros has these, and the stored cells then correct them.
            sums[:] = _lengths(means[0], means[1], weights[0]), *(_lengths(left, right, each) for each in weights[:2])
            if by_variable is not None:
                by_variable += _lengths(right, left, np.ones(m))
        if means[0].shape[1] > 1:
            means = [*map(in_lanes, means)]
        arrays = cells.indptr, cells.indices, cells.data
        _add_squares(arrays, tuple(means), (left, right), weights, float(is_sparse), sums, by_variable)
        by_row.append(sums)
    return np.maximum(np.hstack(by_row), 0)


def by_variable(fit: Fit, block: Block, design: Design, scores: np.ndarray) -> tuple[np.ndarray, float]:
    """Each variable's sum of squared residuals, and the whole sum of squares, on the model's scale."""
    total = _squares(fit, block, design, scores, by_variable=(left := np.zeros(block.shape[1])))[0]
    return np.maximum(left, 0) / fit.basis()[1] ** 2, total.sum()


@compiled
def _depths(indptr: np.ndarray, data: np.ndarray) -> np.ndarray:
    depths = np.zeros((len(indptr) - 1, 3))
    for row in range(len(depths)):
        size, n_nonzero, n_missing = 0.0, 0, 0
        for value in data[indptr[row] : indptr[row + 1]]:
            size += abs(value) if abs(value) > 0 else 0.0
            n_nonzero += abs(value) > 0
            n_missing += np.isnan(value)
        depths[row, 0], depths[row, 1], depths[row, 2] = size, n_nonzero, n_missing
    return depths


def _depths_and_blanks(fit: Fit, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's summed magnitudes and number of nonzero values; its number of gaps; and whether it has no values."""
    cells = blocks.all_stored(block)
    found = _depths(cells.indptr, cells.data)
    zero_is_an_answer = fit.magnitudes is not None and np.isfinite(fit.magnitudes.low)
    return found[:, :2], found[:, 2], found[:, 2] == block.shape[1] if zero_is_an_answer else found[:, 1] == 0


class Measures(NamedTuple):
    """For each row: the share `explained`, the log of its `misfit`, and the logs of its two `depths`.

    The last two allow for the variables that it lacks. It has the share `seen` of them. A row with no values has NaN.
    """

    explained: np.ndarray
    misfit: np.ndarray
    depths: np.ndarray
    seen: np.ndarray

    @classmethod
    def of(
        cls, fit: Fit, block: Block, design: Design, scores: np.ndarray, n_own: np.ndarray | None = None
    ) -> "Measures":
        """Those of rows with these scores. Fitted rows need `n_own`, the number of values of each variable."""
        total, left, weighted = _squares(fit, block, design, scores, n_own, None if n_own is None else 0.0 * n_own)
        depths, n_missing, is_blank = _depths_and_blanks(fit, block)
        unexplained = np.divide(left, total, out=np.zeros(len(total)), where=total > 0)
        seen, expected = np.ones((len(depths), 3)), np.ones(len(depths))
        if fit.typical is not None and fit.baseline is not None:
            seen *= fit.typical[:, PART:].sum(axis=0)
            if n_missing.any():
                seen -= Gaps.of(block).ones @ fit.typical[:, PART:]
            expected = np.maximum(seen[:, 0], 1)
            seen = np.clip(seen / np.maximum(fit.baseline.totals, _EXACT), _EXACT, 1)
        misfit = np.log(np.maximum(weighted / expected, _LEAST_MISFIT))
        depths = np.log(np.where(depths > 0, depths, np.nan) / seen[:, 1:])
        explained, misfit = np.where(is_blank, np.nan, [np.maximum(1 - unexplained, 0), misfit])
        return cls(explained, misfit, depths, seen[:, 0])

    @classmethod
    def stacked(cls, parts: list["Measures"]) -> "Measures":
        """Those of successive blocks as one."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def beside(self, scored: RowScores, baseline: Baseline | None, *, are_new: bool) -> RowScores:
        """The scores with the two slots that say how well each row fits."""
        slots = {"explained": self.explained, "fit_pvalue": self.p_values(baseline, are_new=are_new)}
        return scored._replace(slots=scored.slots | slots)

    def p_values(self, baseline: Baseline | None, *, are_new: bool) -> np.ndarray:
        """The share of the reference's rows of like depth that lie as far above their trend in depth, or further."""
        found = np.full(len(self.misfit), np.nan)
        if baseline is None or not (n_rows := len(baseline.misfit)):
            return found
        strata = np.array_split(np.arange(n_rows), np.clip(n_rows // _ROWS_A_STRATUM, 1, _MOST_STRATA))
        # No row is expected to fit better, or allowed to fit worse, for being deeper than any in the reference.
        depths = np.minimum(_or_least(self.depths, baseline.depths), baseline.depths.max(axis=0))
        edges = [baseline.depths[rows[0]].sum() for rows in strata[1:]]
        homes = np.where(np.isnan(self.misfit), -1, np.searchsorted(edges, depths.sum(axis=1) + _TIE))
        for at, rows in enumerate(strata):
            own, centre, misfit = np.flatnonzero(homes == at), baseline.depths[rows].mean(axis=0), baseline.misfit[rows]
            x, y = baseline.depths[rows] - centre, misfit - misfit.mean()
            # The ridge is a prior of about 1 for each slope, which tells only if the depths hardly vary.
            solver = np.linalg.solve(x.T @ x + (y.var() + _TIE) * np.eye(2), x.T)
            kept = np.maximum(1 - 1 / len(rows) - np.einsum("ij,ji->i", x, solver), 1 - _MOST_LEVERAGE)
            slopes = solver @ y
            theirs = np.sort((y - x @ slopes) / kept)
            above = self.misfit[own] - misfit.mean() - (depths[own] - centre) @ slopes
            # With fewer variables, chance moves a row's misfit further.
            n_worse = len(rows) - np.searchsorted(theirs, above * np.sqrt(self.seen[own]) - _TIE)
            found[own] = np.maximum(n_worse + are_new, 1) / (len(rows) + are_new)
        return found


def _or_least(depths: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Answers that are all 0 have no log depth, and count as the shallowest of the others."""
    return np.where(np.isnan(depths), np.nan_to_num(np.fmin.reduce(among, axis=0, initial=np.nan)), depths)


def rows_of(design: Design | None, rows: slice | np.ndarray, n_rows: int) -> Design:
    """Some rows of a design, or of the plain mean's."""
    return np.ones(n_rows) if design is None else design[rows]


def column_sums(block: Block) -> np.ndarray:
    """Each variable's number of values, the sum of their magnitudes, and how many are not zero."""
    values, gaps = separated(block)
    n_observed = np.full(block.shape[1], block.shape[0]) - (0 if gaps is None else gaps.sum(axis=0))
    return np.array([n_observed, abs(values).sum(axis=0), blocks.n_nonzero(values, axis=0)], np.float64)


def _first_pass(fit: Fit, design: Design | None, scores: np.ndarray, start: int, block: Block) -> tuple:
    rows = np.arange(start, start + block.shape[0])
    if (is_blank := _depths_and_blanks(fit, block)[2]).any():
        rows, block = rows[~is_blank], block[~is_blank]
    left, total = by_variable(fit, block, rows_of(design, rows, len(rows)), scores[rows])
    return np.vstack((column_sums(block), left)), total


def _second_pass(
    fit: Fit, design: Design | None, scores: np.ndarray, n_own: np.ndarray, start: int, block: Block
) -> list[Measures]:
    rows = slice(start, start + block.shape[0])
    return [Measures.of(fit, block, rows_of(design, rows, block.shape[0]), scores[rows], n_own)]


def _leverage(fit: Fit, scores: np.ndarray, design: Design | None) -> np.ndarray:
    """Each row's pull on the loadings, which are a regression on the scores, and on any means and effects."""
    inverse = np.linalg.pinv(scores.T @ scores, hermitian=True)
    own = np.concatenate([np.sum(scores[at] @ inverse * scores[at], axis=1) for at in blocks.slabs(scores.shape)])
    if design is not None:
        return own + effects.leverage(sparse.csr_array(design))
    return own if fit.mean is None else own + 1 / len(scores)


def with_baseline(
    fit: Fit, scored: RowScores, values: Source, design: Design | None, workers: Workers
) -> tuple[Fit, RowScores]:
    """The fit with what its own rows are like, and their scores with how well each fits."""
    label, scores = "Measuring each row's fit", scored.scores
    (n_own, *sums, left), total = values.reduce(partial(_first_pass, fit, design, scores), workers, label)
    n_own = np.maximum(n_own, 1)
    variance = left / n_own
    raised = variance + (max(_FLOOR * variance.mean(), _EXACT * total / n_own.sum()) or 1.0)
    typical = np.column_stack((raised, variance / raised, *(sums / n_own)))
    baseline = Baseline(np.zeros(0), np.zeros((0, 2)), typical[:, PART:].sum(axis=0))
    fit = replace(fit, typical=typical, baseline=baseline)
    found = Measures.stacked(values.reduce(partial(_second_pass, fit, design, scores, n_own), workers, label))

    # Leaving a row out divides its residuals by 1 - h, and leaves one row fewer for each variance.
    kept = 1 - np.minimum(_leverage(fit, scores, design), _MOST_LEVERAGE)
    inflation = np.log(max(1 - 1 / n_own.max(), 0.5) / kept**2) * (found.misfit > np.log(_LEAST_MISFIT))
    found = found._replace(misfit=found.misfit + inflation)
    depths, known = _or_least(found.depths, found.depths), np.flatnonzero(~np.isnan(found.misfit))
    known = known[np.argsort(depths[known].sum(axis=1).round(6), kind="stable")][:: len(known) // _MOST_ROWS + 1]
    baseline = baseline._replace(misfit=found.misfit[known], depths=depths[known])
    return replace(fit, baseline=baseline), found.beside(scored, baseline, are_new=False)
