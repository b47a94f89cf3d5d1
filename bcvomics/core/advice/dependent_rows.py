"""Rows that share their noise: copies, and the members of small groups whose means were taken away."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..linalg.operators import Centred
from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.source import Source
from ..notices import Notice, alert, count, some
from ..plan.covariates import encode
from ..plan.options import Options
from ..prepare.survey import Labels
from ..prepare.surveyed import Surveyed
from ..prepare.variances import group_labels
from ..wording import either, named, say, use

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


@dataclass(frozen=True)
class Dependence:
    """What was found, and the source and options under which it does no harm, if there are such."""

    kind: str
    cause: str
    done: str
    remedy: str
    concerns: tuple[str, ...]
    source: Source | None
    options: Options

    def notice(self, *, mended: bool) -> Notice:
        """The alert, which says whether the rank allows for it."""
        outcome = self.done if mended else "That looks like signal, and raises the rank."
        return alert(self.kind, self.cause, f" {outcome} ", self.remedy, concerns=self.concerns)


def examine(data: Surveyed, options: Options, labels: Labels) -> Dependence | None:
    """Look for copies and for centred groups."""
    if not options.model.can_whiten or data.found.constant.all():
        return None
    return _copies(data, options, labels) or _centred_groups(data, options, labels)


def _project(probes: np.ndarray, start: int, block: Block) -> list[np.ndarray]:
    if np.isnan(blocks.stored(block)).any():
        block = blocks.filled(block, _GAP)
    return [blocks.dot(block, probes)]


def _projections(data: Surveyed, options: Options, *, all_rows: bool) -> np.ndarray:
    """Each row's position on two random lines. Sums and copies of rows show in these."""
    task = partial(_project, np.random.default_rng(0).standard_normal((data.source.shape[1], 2)))
    if all_rows and len(data.sample.rows) < data.source.shape[0]:
        return np.vstack(data.source.reduce(task, options.workers, "Comparing the rows"))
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


def _copies(data: Surveyed, options: Options, labels: Labels) -> Dependence | None:
    m, block = data.source.shape[0], data.sample.block
    sampled = np.flatnonzero(_repeats(_projections(data, options, all_rows=False)))
    if not len(sampled) or (len(data.sample.rows) == m > _FEW_ROWS and len(sampled) < _MANY_COPIES * m):
        return None
    if np.mean([_is_telling(position, block) for position in sampled[:_COPIES_EXAMINED]]) < 0.8:
        return None
    repeats = _repeats(_projections(data, options, all_rows=True))
    if (m > _FEW_ROWS and repeats.mean() < _MANY_COPIES) or repeats.mean() > 1 - _FEWEST_DISTINCT:
        return None
    names = [
        str(labels.row_names[row] if labels.row_names is not None else row) for row in np.flatnonzero(repeats)[:100]
    ]
    plain = options.holdouts is None and data.source.transform.covariates is None
    return Dependence(
        "repeated_rows",
        f"{repeats.sum():,} of the {m:,} rows are copies of earlier ones (first {some(names[:5])}), so the noise "
        "is not independent.",
        "The rank was chosen with each repeated row counted once.",
        say(
            "Check where they come from, and drop them, as ",
            use(drop_copies=True),
            either(" in bcv.read", ""),
            " does.",
        ),
        tuple(names),
        data.source.rows(np.flatnonzero(~repeats)) if plain else None,
        options,
    )


def _centred_groups(data: Surveyed, options: Options, labels: Labels) -> Dependence | None:
    source, found = data.source, data.found
    varying = ~found.constant
    # Taking away group means leaves every column with values of both signs.
    if not source.in_memory or data.has_missing or np.any((found.low[varying] >= 0) | (found.high[varying] <= 0)):
        return None
    points = _projections(data, options, all_rows=True)
    if not _sum_to_zero(points, np.zeros(len(points), np.intp)):
        return None
    candidates = [*labels.groupings, (None, _mirrored(points)), (None, _from_null_space(data))]
    fitting = [(name, groups) for name, groups in candidates if groups is not None and _matter(groups, points, source)]
    if not fitting:
        return None
    name, groups = max(fitting, key=lambda each: each[1].max())
    plain = options.holdouts is None and options.folds != "speckled" and source.transform.covariates is None
    where = count(groups.max() + 1, "group") if name is None else f"each {name!r}"
    return Dependence(
        "centred_groups",
        f"The rows sum to zero within {where}, as after sc.pp.regress_out, so their noise is not independent.",
        "The rank was chosen with those groups as a covariate.",
        say(
            "To remove an effect soundly, leave it in the matrix and pass ",
            named("covariates", "=") if name is None else use(covariates=[name]),
            ".",
        ),
        () if name is None else (name,),
        source.changed(covariates=encode(pd.DataFrame({"group": pd.Categorical(groups)})).design) if plain else None,
        options.centred(),
    )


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
