"""Which rows and columns are held out."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from .notices import some

_FEWEST_REPEATS, _MOST_REPEATS = 8, 32
_CHEAP_OPERATIONS = 1e9
_MOST_OF_SHORT_SIDE = 0.8
# To retain more groups, a hold-out takes up to this many times its usual number of rows.
_MOST_ROWS_FOR_GROUPS = 5


@dataclass(frozen=True, eq=False)
class Split:
    """One axis cut into held-out and retained positions. Only the smaller part is listed: atlases are long."""

    length: int
    listed: np.ndarray
    lists_held: bool

    @classmethod
    def of(cls, length: int, positions: np.ndarray, *, held: bool) -> "Split":
        """The split in which `positions` are the held-out ones, or else the retained ones."""
        split = cls(length, np.sort(positions), held)
        return split if 2 * len(positions) <= length + 1 else cls(length, split.unlisted(), not held)

    def unlisted(self) -> np.ndarray:
        """The larger part, ascending."""
        return np.delete(np.arange(self.length), self.listed)

    @property
    def held(self) -> np.ndarray:
        """The held-out positions, ascending."""
        return self.listed if self.lists_held else self.unlisted()

    @property
    def kept(self) -> np.ndarray:
        """The retained positions, ascending."""
        return self.unlisted() if self.lists_held else self.listed

    def is_kept(self, span: slice | None = None) -> np.ndarray:
        """Whether each position is retained, for a run of them or for all."""
        start, stop = (0, self.length) if span is None else (span.start, span.stop)
        low, high = np.searchsorted(self.listed, (start, stop))
        kept = np.full(stop - start, self.lists_held)
        kept[self.listed[low:high] - start] = not self.lists_held
        return kept

    @property
    def n_held(self) -> int:
        """How many are held out."""
        return len(self.listed) if self.lists_held else self.length - len(self.listed)

    @property
    def n_kept(self) -> int:
        """How many are retained."""
        return self.length - self.n_held


@dataclass(frozen=True)
class Holdout:
    """The partition (3.1): A is held out both ways, B shares its rows, C its columns, and D is retained."""

    rows: Split
    columns: Split

    @property
    def n_held(self) -> int:
        """The number of entries of A."""
        return self.rows.n_held * self.columns.n_held

    @property
    def n_kept(self) -> int:
        """The number of entries of D."""
        return self.rows.n_kept * self.columns.n_kept


def balanced_shape(shape: tuple[int, int]) -> tuple[int, int]:
    """The retained block at which BCV's threshold is the one that minimises the truncated SVD's error.

    From Perry (2009) and Owen and Wang (2016): as near square as can be, within 80% of the shorter side.
    """
    short, long = sorted(shape)
    g = (np.sqrt(long / short) + np.sqrt(short / long)) ** 2 / 4
    cells = 2 / (np.sqrt(g) + np.sqrt(g + 3)) ** 2 * short * long
    across = max(1, min(round(np.sqrt(cells)), int(_MOST_OF_SHORT_SIDE * short)))
    along = max(1, min(round(cells / across), long - 1))
    return (across, along) if shape[0] < shape[1] else (along, across)


def balanced_repeats(shape: tuple[int, int]) -> int:
    """The default number of hold-outs: more on a small matrix, where each is noisy and costs next to nothing."""
    return int(np.clip(_CHEAP_OPERATIONS // (shape[0] * shape[1] * min(shape)), _FEWEST_REPEATS, _MOST_REPEATS))


def balanced(
    shape: tuple[int, int], n_repeats: int, rng: np.random.Generator, retained: tuple[int, int] | None = None
) -> list[Holdout]:
    """Independent hold-outs, each retaining a block of the shape `retained`, or else of `balanced_shape`."""
    sizes = list(zip(shape, retained or balanced_shape(shape), strict=True))
    return [
        Holdout(*(Split.of(length, rng.choice(length, kept, replace=False), held=False) for length, kept in sizes))
        for _ in range(n_repeats)
    ]


def balanced_by_groups(
    shape: tuple[int, int], groups: np.ndarray, n_repeats: int, rng: np.random.Generator
) -> list[Holdout]:
    """Balanced hold-outs that retain whole groups.

    A few groups have enough rows, but can show only a few components. So more are retained, up to as many as a matrix
    with one row for each group would retain.
    """
    n_groups, (n_rows, n_columns) = groups.max() + 1, balanced_shape(shape)
    enough = n_groups * n_rows / shape[0]
    wanted = np.clip(balanced_shape((n_groups, shape[1]))[0], enough, _MOST_ROWS_FOR_GROUPS * enough)
    n_kept = min(max(round(wanted), 2), n_groups - 1)
    return [
        Holdout(
            Split.of(shape[0], np.flatnonzero(rng.permutation(n_groups)[groups] < n_kept), held=False),
            Split.of(shape[1], rng.choice(shape[1], n_columns, replace=False), held=False),
        )
        for _ in range(n_repeats)
    ]


def random_parts(
    length: int, n_parts: int, rng: np.random.Generator, groups: np.ndarray | None = None
) -> list[np.ndarray]:
    """Positions in random order, cut into parts of like size. Each of the `groups` goes whole into one part."""
    order = rng.permutation(length)
    if groups is None:
        return np.array_split(order, n_parts)
    sizes, part_of = np.bincount(groups), np.empty(groups.max() + 1, np.intp)
    filled = [(0, part) for part in range(n_parts)]
    for group in rng.permutation(len(sizes)):
        size, part_of[group] = filled[0]
        heapq.heapreplace(filled, (size + sizes[group], filled[0][1]))
    return [order[part_of[groups[order]] == part] for part in range(n_parts)]


def folded(
    shape: tuple[int, int],
    folds: tuple[int, int],
    n_repeats: int,
    rng: np.random.Generator,
    groups: np.ndarray | None = None,
) -> list[Holdout]:
    """The paper's h x l folds, for each of `n_repeats` random groupings. Column groups change fastest."""
    holdouts = []
    for _ in range(n_repeats):
        row_splits, column_splits = (
            [Split.of(length, part, held=True) for part in random_parts(length, count, rng, together)]
            for length, count, together in zip(shape, folds, (groups, None), strict=True)
        )
        holdouts += [Holdout(rows, columns) for rows in row_splits for columns in column_splits]
    return holdouts


def diagonal(holdouts: list[Holdout], folds: tuple[int, int]) -> tuple[list[Holdout], list[Holdout]]:
    """Of h x l folds, one hold-out for each fold of the rows, if those hold out every column; and the rest."""
    rows, columns = folds
    on_it = [rows < columns or at % columns == at // columns % rows % columns for at in range(len(holdouts))]
    return list(compress(holdouts, on_it)), list(compress(holdouts, np.logical_not(on_it)))


def around_anchors(holdouts: list[Holdout], anchor_sets: list[np.ndarray], n_rows: int) -> list[Holdout]:
    """Hold-outs of all rows, from ones of the rows that are not anchors. Anchors are retained.

    The hold-outs fall into as many equal runs as there are sets of anchors.
    """
    run, splits = len(holdouts) // len(anchor_sets), {}
    for position, holdout in enumerate(holdouts):
        if holdout.rows not in splits:
            others = np.delete(np.arange(n_rows), anchor_sets[position // run])
            splits[holdout.rows] = Split.of(n_rows, others[holdout.rows.held], held=True)
    return [Holdout(splits[holdout.rows], holdout.columns) for holdout in holdouts]


def explicit(shape: tuple[int, int], pairs: Iterable[Any]) -> list[Holdout]:
    """The user's `(row_indices, column_indices)` pairs. Equal row sets become one object, and share their work."""
    known: dict[tuple[int, bytes], Split] = {}
    holdouts = []
    for number, pair in enumerate(pairs):
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"holdouts[{number}] must be a pair (row_indices, column_indices).")
        splits = []
        for axis, noun in enumerate(("row", "column")):
            held = _positions(pair[axis], shape[axis], f"The {noun} indices of holdouts[{number}]")
            splits.append(known.setdefault((axis, held.tobytes()), Split.of(shape[axis], held, held=True)))
        holdouts.append(Holdout(*splits))
    if not holdouts:
        raise ValueError("holdouts is empty. Give at least one (row_indices, column_indices) pair, or use folds.")
    return holdouts


def _positions(given: Any, length: int, what: str) -> np.ndarray:
    index = np.asarray(given)
    if index.dtype == bool and index.shape == (length,):
        index = np.flatnonzero(index)
    if index.ndim != 1 or (index.size and index.dtype.kind not in "iu"):
        raise ValueError(f"{what} must be a list of integer positions or a boolean mask of length {length}.")
    if len(outside := index[(index < 0) | (index >= length)]):
        raise ValueError(f"{what} must lie in 0..{length - 1}, but include {some(outside.tolist())}.")
    unique = np.unique(index).astype(np.int64)
    if len(unique) < len(index):
        raise ValueError(f"{what} repeat a position. List each once.")
    if not 0 < len(unique) < length:
        raise ValueError(f"{what} must hold out at least one of the {length} and retain at least one.")
    return unique
