"""One pass over tall data that serves every fold, repeat and rank.

The pass sums X'X. Of each row split it also keeps the smaller part: the rows themselves if they are few, otherwise
their own X'X. The larger part is the total less the smaller.
"""

from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from ...jobs.holdouts import Split
from ...linalg import effects
from ...linalg.operators import Centred
from ...matrix import blocks
from ...matrix.blocks import FLOAT, Block
from ...matrix.readers import BLOCK_BYTES
from ...matrix.source import Source, Transform, pick_rows, rows_in_block
from ...runtime.workers import Workers
from .sides import GramSide, Moments, RowSide

# Balanced hold-outs retain at most 2.5 rows a column, so their rows are always kept as they are.
_FEW_ROWS_PER_COLUMN = 3
# Past this many Gram matrices, data in memory has its rows read again when a hold-out needs them.
_MOST_SUMS_IN_MEMORY = 10
# The running total, the part that is being added, and their sum.
_SUMS_IN_FLIGHT = 3
_LABEL = "Summing the Gram matrix"


def _sort_splits(source: Source, splits: list[Split]) -> tuple[list[Split], list[Split]]:
    """The splits whose smaller part the pass sums, and those whose rows it collects."""
    many = [split for split in splits if len(split.listed) > _FEW_ROWS_PER_COLUMN * source.shape[1]]
    if source.in_memory:
        return (many if len(many) <= _MOST_SUMS_IN_MEMORY else []), []
    return many, [split for split in splits if len(split.listed) <= _FEW_ROWS_PER_COLUMN * source.shape[1]]


def pass_bytes(source: Source, splits: list[Split]) -> tuple[float, float]:
    """The memory that the pass holds throughout, and what each of its threads adds."""
    summed, collected = _sort_splits(source, splits)
    n = source.shape[1]
    grams = FLOAT * n * (n + source.transform.n_effects) * (1 + len(summed))
    rows = source.bytes_per_row() * sum(len(split.listed) for split in collected)
    block_and_its_copy = min(BLOCK_BYTES, 2 * source.shape[0] * source.bytes_per_row())
    return _SUMS_IN_FLIGHT * grams + rows, grams + block_and_its_copy


def _partition(splits: list[Split], n_rows: int) -> tuple[int, np.ndarray | None]:
    """How many of the first splits list no row twice between them, as folds do, and the rows that they leave."""
    taken, count = np.zeros(n_rows, bool), 0
    while count < len(splits) and not taken[splits[count].listed].any():
        taken[splits[count].listed] = True
        count += 1
    return count, np.flatnonzero(~taken) if count else None


def _sum_block(
    transform: Transform, summed: list[np.ndarray | None], collected: list[np.ndarray], start: int, block: Block
) -> tuple[Any, Any]:
    design = transform.design(slice(start, start + block.shape[0]))
    parts = (None if rows is None else rows_in_block(rows, start, block) for rows in summed)
    moments = (Moments.of(block, design) if at is None else Moments.of(block[at], design[at]) for at in parts)
    return tuple(moments), pick_rows(collected, start, block)


def _sum_in_memory(source: Source, row_sets: list[Any], workers: Workers) -> tuple[Moments, ...]:
    """Each set's moments from its own rows. Cutting each block into sets would make many more Gram matrices."""
    height = max(1, int(BLOCK_BYTES / max(source.bytes_per_row(), 1)))
    pieces = [
        (at, piece) for at, rows in enumerate(row_sets) for piece in np.array_split(rows, -(-len(rows) // height))
    ]
    found = workers.map(lambda each: Moments.of(source.take(each[1]), source.transform.design(each[1])), pieces, _LABEL)
    totals: dict[int, Moments] = {}
    for (at, _), moments in zip(pieces, found, strict=True):
        totals[at] = totals[at] + moments if at in totals else moments
    return tuple(totals.values())


@dataclass(frozen=True)
class GramPass:
    """What the pass leaves behind."""

    source: Source
    total: Moments
    summed: dict[Split, Moments]
    collected: dict[Split, list[Block]]

    @classmethod
    def run(cls, source: Source, splits: list[Split], workers: Workers) -> "GramPass":
        """Make the pass."""
        summed, collected = _sort_splits(source, splits)
        n_disjoint, remainder = _partition(summed, source.shape[0])
        row_sets: list[np.ndarray | None] = [split.listed for split in summed]
        if remainder is None or len(remainder):
            row_sets.append(remainder)
        if source.in_memory and remainder is not None:
            moments, rows = _sum_in_memory(source, row_sets, workers), ()
        else:
            task = partial(_sum_block, source.transform, row_sets, [split.listed for split in collected])
            moments, rows = source.reduce(task, workers, _LABEL)
        total = reduce(add, (*moments[:n_disjoint], *moments[len(summed) :]))
        return cls(source, total, dict(zip(summed, moments, strict=False)), dict(zip(collected, rows, strict=True)))

    def sides(self, split: Split, *, centred: bool) -> tuple[GramSide | RowSide, GramSide | RowSide]:
        """The retained and the held-out rows, both centred at the retained rows' means if at all."""
        smaller: GramSide | RowSide
        if split in self.summed:
            part = self.summed[split]
            mean = self._retained_mean(split, part.sums, part.weight, centred=centred)
            smaller = GramSide(part, mean)
        else:
            rows = self.source.take(split.listed) if self.source.in_memory else blocks.stack(self.collected[split])
            design = self.source.transform.design(split.listed)
            mean = self._retained_mean(split, effects.sums(rows, design), effects.weight(design), centred=centred)
            smaller = RowSide(Centred(rows, design, mean))
        larger = GramSide(self.total, mean, less=smaller)
        return (larger, smaller) if split.lists_held else (smaller, larger)

    def _retained_mean(self, split: Split, sums: np.ndarray, weight: Block, *, centred: bool) -> np.ndarray:
        if not centred:
            return np.zeros_like(sums)
        if split.lists_held:
            sums, weight = self.total.sums - sums, self.total.weight - weight
        return effects.solve(weight, sums)
