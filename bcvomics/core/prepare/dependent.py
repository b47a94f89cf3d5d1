"""Rows and columns that share their noise, and so give away what is held out.

Such rows are copies, or the members of small groups whose means were taken away. Such columns follow exactly from
others, as totals do, and as any column does if the rows sum to a constant.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from ..linalg.effects import Centred
from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.source import Source
from ..runtime.workers import Workers
from .survey import Labels, Surveyed
from .whitening import group_labels

# Rows with fewer cells off their commonest value are often equal by chance.
_FEWEST_TELLING_COLUMNS = 12
# Stands for NaN, so that rows are equal only if their gaps are too.
_GAP = np.pi
_COPIES_EXAMINED, _ROWS_COMPARED, _COLUMNS_COMPARED = 10, 500, 200
# Copies matter if they make up this share of the rows, or if there are no more rows than this.
_MANY_COPIES, _FEW_ROWS = 0.1, 300
# With fewer distinct rows than this share, the matrix is more likely free of noise than copied.
_FEWEST_DISTINCT = 0.2
# Groups matter if there is one for every so many rows.
_LARGEST_GROUP = 50
# Values that were stored in float32 cancel to about this share of their size.
_CANCELS = 1e-4
_MOST_ROWS_FOR_NULL_SPACE = 600

_MOST_COLUMNS, _ROWS_PER_COLUMN, _MOST_ROWS = 400, 1.5, 2000
# In a smaller table, a column of whole numbers can be the sum of the others by chance.
_FEWEST = 5
# A relation leaves at most this share of the median eigenvalue, which allows for scores that were rounded.
_EXACT, _NOISELESS = 2e-3, 1e-6
_TOTAL_TOLERANCE = 1e-12
# A column with fewer cells off its commonest value can follow from others by chance.
_FEWEST_TELLING_ROWS = 10
_TAKES_PART = 0.02


class Groups(NamedTuple):
    """Each row's group, and the annotation that gives it, if one does."""

    name: str | None
    codes: np.ndarray


def _project(probes: np.ndarray, start: int, block: Block) -> list[np.ndarray]:
    if np.isnan(blocks.stored(block)).any():
        block = blocks.filled(block, _GAP)
    return [blocks.dot(block, probes)]


def _projections(data: Surveyed, workers: Workers, *, all_rows: bool) -> np.ndarray:
    """Each row's position on two random lines. Sums and copies of rows show in these."""
    task = partial(_project, np.random.default_rng(0).standard_normal((data.source.shape[1], 2)))
    if all_rows and len(data.sample.rows) < data.source.shape[0]:
        return np.vstack(data.source.reduce(task, workers, "Comparing the rows"))
    return task(0, data.sample.block)[0]


def _repeats(points: np.ndarray) -> np.ndarray:
    """Whether each row equals an earlier one."""
    labels = group_labels(points, 1e-11 * np.abs(points).max())
    return ~np.isin(np.arange(len(labels)), np.unique(labels, return_index=True)[1])


def _is_telling(position: int, sample: Block) -> bool:
    """Whether a repeated row is unlikely to be so by chance: it is not flat, and no other row is nearly the same."""
    row = np.nan_to_num(blocks.dense(sample[[position]])[0], nan=_GAP)
    if len(row) - np.unique(row, return_counts=True)[1].max() < _FEWEST_TELLING_COLUMNS:
        return False
    nonzero = np.flatnonzero(row)
    columns = nonzero[:_COLUMNS_COMPARED] if len(nonzero) > _COLUMNS_COMPARED else np.arange(len(row))
    part = blocks.columns(sample[:_ROWS_COMPARED], columns)
    slabs = (np.nan_to_num(blocks.dense(part[rows]), nan=_GAP) for rows in blocks.slabs(part.shape))
    differences = np.concatenate([np.sum(slab != row[columns], axis=1) for slab in slabs])
    return not np.any((differences > 0) & (differences < _FEWEST_TELLING_COLUMNS / 2))


def repeated(data: Surveyed, workers: Workers) -> np.ndarray | None:
    """Whether each row is a copy of an earlier one, if there are enough of them to matter."""
    m, block = data.source.shape[0], data.sample.block
    sampled = np.flatnonzero(_repeats(_projections(data, workers, all_rows=False)))
    if not len(sampled) or (len(data.sample.rows) == m > _FEW_ROWS and len(sampled) < _MANY_COPIES * m):
        return None
    if np.mean([_is_telling(position, block) for position in sampled[:_COPIES_EXAMINED]]) < 0.8:
        return None
    repeats = _repeats(_projections(data, workers, all_rows=True))
    are_many = m <= _FEW_ROWS or repeats.mean() >= _MANY_COPIES
    return repeats if are_many and repeats.mean() <= 1 - _FEWEST_DISTINCT else None


def centred_groups(data: Surveyed, labels: Labels, workers: Workers) -> Groups | None:
    """The small groups within which the rows sum to zero, if there are such."""
    source, found = data.source, data.found
    varying = ~found.constant
    # Taking away group means leaves every column with values of both signs.
    if not source.in_memory or data.has_missing or np.any((found.low[varying] >= 0) | (found.high[varying] <= 0)):
        return None
    points = _projections(data, workers, all_rows=True)
    if not _sum_to_zero(points, np.zeros(len(points), np.intp)):
        return None
    candidates = [*labels.groupings, (None, _mirrored(points)), (None, _groups_in_null_space(data))]
    fitting = [
        Groups(name, codes) for name, codes in candidates if codes is not None and _matter(codes, points, source)
    ]
    return max(fitting, key=lambda each: each.codes.max(), default=None)


def _sum_to_zero(points: np.ndarray, groups: np.ndarray) -> bool:
    sums = np.array([np.bincount(groups, line) for line in points.T])
    return bool(np.all(np.abs(sums) <= _CANCELS * np.abs(points).mean() * np.sqrt(np.bincount(groups))))


def _matter(groups: np.ndarray, points: np.ndarray, source: Source) -> bool:
    """Whether these groups were centred, are small, and are not among the covariates."""
    n_groups, m = groups.max() + 1, len(groups)
    if groups.min() < 0 or not max(2, m / _LARGEST_GROUP) <= n_groups <= m - 3 or not _sum_to_zero(points, groups):
        return False
    levels = np.random.default_rng(0).standard_normal((n_groups, 1))[groups]
    return Centred.of(levels, source.transform.design(slice(0, m))).squares() > 1e-8 * m


def _mirrored(points: np.ndarray) -> np.ndarray | None:
    """The pairs, if every row is the negative of one other."""
    order = np.argsort(np.abs(points[:, 0]))
    return None if len(order) % 2 else np.argsort(order) // 2


def _groups_in_null_space(data: Surveyed) -> np.ndarray | None:
    """The groups that the vanishing combinations of rows suggest, where there are more columns than rows."""
    m, n = data.source.shape
    if m > min(n, _MOST_ROWS_FOR_NULL_SPACE):
        return None
    values, vectors = np.linalg.eigh(Centred.of(data.sample.block, None).gram(of_rows=True))
    null = vectors[:, values < _CANCELS**2 * np.median(values[m // 2 :])]
    # The projection on the span of the groups is one over its size within a group, and zero between groups.
    return connected_components(null @ null.T > 0.5 / m, directed=False)[1]


class Relations(NamedTuple):
    """Each kind of total, with its columns; and if the rows sum to a constant, the level that this took from each."""

    totals: list[tuple[str, np.ndarray]]
    shared_level: np.ndarray | None = None


def examine(data: Surveyed, *, centred: bool) -> Relations:
    """Look for exact relations in the sample of rows."""
    block, n = data.sample.block, data.source.shape[1]
    if min(block.shape) < _FEWEST:
        return Relations([])
    totals = list(_totals_of_all(blocks.filled(block, 0.0) if data.has_missing else block, data))
    if n <= _MOST_COLUMNS:
        values = blocks.dense(block[:_MOST_ROWS])
        values = values[~np.isnan(values).any(axis=1)]
        found = _relations_in_null_space(values, centred) if len(values) >= _ROWS_PER_COLUMN * n + _FEWEST else None
        if found is not None and not (totals and sum(columns.sum() for _, columns in found.totals) <= 1):
            return found
    return Relations(totals)


def _relations_in_null_space(values: np.ndarray, centred: bool) -> Relations | None:
    telling = np.flatnonzero(
        np.sum(values != np.median(values, axis=0), axis=0) >= min(_FEWEST_TELLING_ROWS, len(values) // 3)
    )
    if len(telling) < _FEWEST:
        return None
    spreads = values[:, telling].std(axis=0)
    standard = (values[:, telling] - values[:, telling].mean(axis=0)) / spreads
    eigenvalues, vectors = np.linalg.eigh(standard.T @ standard / len(values))
    typical = np.median(eigenvalues)
    null = vectors[:, eigenvalues < _EXACT * typical]
    if typical < _NOISELESS or not null.shape[1] or eigenvalues[null.shape[1]] < 10 * eigenvalues[null.shape[1] - 1]:
        return None
    if null.shape[1] == 1 and len(telling) == values.shape[1] and abs(np.sign(null).sum()) == len(telling):
        # If the w_j x_j sum to a constant, each x_j has lost the same level over w_j, as after CLR. But shares were
        # divided by their total, which takes from each in proportion to its mean. Without centring that is a component.
        return Relations([], values.mean(axis=0) if centred and values.min() >= 0 else np.abs(spreads / null[:, 0]))
    # In standard units a total weighs more than any of its parts, so pivoting picks the totals.
    totals = linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
    coefficients = np.abs(null @ np.linalg.inv(null[totals]))
    # A column that merely repeats another adds next to nothing.
    totals = totals[np.sum(coefficients > _TAKES_PART, axis=0) > 2]
    affected = np.isin(np.arange(values.shape[1]), telling[totals])
    return Relations([("The sum or mean of some other columns", affected)] if len(totals) else [])


def _totals_of_all(block: Block, data: Surveyed) -> Iterator[tuple[str, np.ndarray]]:
    sums, squares = block.sum(axis=1), blocks.column_squares(block)
    cross = blocks.tdot(block, sums[:, None])[:, 0]
    # With s the sum of a whole row, a total x has s = 2 x, and a mean of the other columns has s = n x.
    for noun, times in (("sum", 2.0), ("mean", float(block.shape[1]))):
        fits = times**2 * squares - 2 * times * cross + sums @ sums < _TOTAL_TOLERANCE * (sums @ sums)
        if fits.sum() == 1 and not data.found.constant[fits].any():
            yield f"The {noun} of all other columns", fits
