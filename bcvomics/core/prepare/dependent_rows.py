"""Rows that share their noise: copies, and the members of small groups whose means were taken away."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..linalg.operators import Centred
from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.source import Source
from ..runtime.workers import Workers
from .survey import Labels
from .surveyed import Surveyed
from .variances import group_labels

# Rows with fewer cells off their commonest value are often equal by chance.
_FEWEST_TELLING = 12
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
    if len(row) - np.unique(row, return_counts=True)[1].max() < _FEWEST_TELLING:
        return False
    nonzero = np.flatnonzero(row)
    columns = nonzero[:_COLUMNS_COMPARED] if len(nonzero) > _COLUMNS_COMPARED else np.arange(len(row))
    part = blocks.columns(sample[:_ROWS_COMPARED], columns)
    slabs = (np.nan_to_num(blocks.dense(part[rows]), nan=_GAP) for rows in blocks.slabs(part.shape))
    differences = np.concatenate([np.sum(slab != row[columns], axis=1) for slab in slabs])
    return not np.any((differences > 0) & (differences < _FEWEST_TELLING / 2))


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
    candidates = [*labels.groupings, (None, _mirrored(points)), (None, _from_null_space(data))]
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


def _from_null_space(data: Surveyed) -> np.ndarray | None:
    """The groups that the vanishing combinations of rows suggest, where there are more columns than rows."""
    m, n = data.source.shape
    if m > min(n, _MOST_ROWS_FOR_NULL_SPACE):
        return None
    values, vectors = np.linalg.eigh(Centred.of(data.sample.block, None).gram(of_rows=True))
    null = vectors[:, values < _CANCELS**2 * np.median(values[m // 2 :])]
    # The projection on the span of the groups is one over its size within a group, and zero between groups.
    return connected_components(null @ null.T > 0.5 / m, directed=False)[1]
