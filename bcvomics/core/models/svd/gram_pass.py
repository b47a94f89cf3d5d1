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
from ...linalg.operators import Centred
from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.readers import BLOCK_BYTES
from ...matrix.source import Source, Transform, pick_rows, rows_in_block
from ...runtime.workers import Workers
from .sides import GramSide, Moments, RowSide, Side

# Balanced hold-outs retain at most 2.5 rows a column, so their rows are always kept as they are.
_FEW_ROWS_PER_COLUMN = 3
# Past this many Gram matrices, data in memory has its rows read again when a hold-out needs them.
_MOST_SUMS_IN_MEMORY = 10


def _sort_splits(source: Source, splits: list[Split]) -> tuple[list[Split], list[Split]]:
    """The splits whose smaller part the pass sums, and those whose rows it collects."""
    many = [split for split in splits if len(split.listed) > _FEW_ROWS_PER_COLUMN * source.shape[1]]
    if source.in_memory:
        return (many if len(many) <= _MOST_SUMS_IN_MEMORY else []), []
    return many, [split for split in splits if len(split.listed) <= _FEW_ROWS_PER_COLUMN * source.shape[1]]


def pass_bytes(source: Source, splits: list[Split]) -> tuple[float, float]:
    """The memory that the pass holds throughout, and what each of its threads adds."""
    summed, collected = _sort_splits(source, splits)
    grams = 8.0 * source.shape[1] ** 2 * (1 + len(summed))
    rows = source.bytes_per_row() * sum(len(split.listed) for split in collected)
    return 3 * grams + rows, grams + min(BLOCK_BYTES, 2 * source.shape[0] * source.bytes_per_row())


def _n_covering(splits: list[Split]) -> int:
    """How many of the first splits list every row exactly once between them, as folds do; 0 if none."""
    if not splits:
        return 0
    count = int(np.searchsorted(np.cumsum([len(split.listed) for split in splits]), splits[0].length)) + 1
    listed = np.concatenate([split.listed for split in splits[:count]])
    return count if np.all(np.bincount(listed, minlength=splits[0].length) == 1) else 0


def _sum_block(
    transform: Transform, summed: list[np.ndarray | None], collected: list[np.ndarray], start: int, block: Block
) -> tuple[Any, Any]:
    direction = transform.mean_direction(slice(start, start + block.shape[0]))
    parts = (None if rows is None else rows_in_block(rows, start, block) for rows in summed)
    moments = (Moments.of(block, direction) if at is None else Moments.of(block[at], direction[at]) for at in parts)
    return tuple(moments), pick_rows(collected, start, block)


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
        n_covering = _n_covering(summed)
        row_sets: list[np.ndarray | None] = [split.listed for split in summed]
        if not n_covering:
            row_sets.append(None)
        task = partial(_sum_block, source.transform, row_sets, [split.listed for split in collected])
        moments, rows = source.reduce(task, workers, "Summing the Gram matrix")
        total = reduce(add, moments[:n_covering]) if n_covering else moments[-1]
        return cls(source, total, dict(zip(summed, moments, strict=False)), dict(zip(collected, rows, strict=True)))

    def everything(self, *, centred: bool) -> GramSide:
        """All rows as one side."""
        return GramSide(self.total, centred * self.total.sums / self.total.weight)

    def sides(self, split: Split, *, centred: bool) -> tuple[Side, Side]:
        """The retained and the held-out rows, both centred at the retained rows' means if at all."""
        smaller: GramSide | RowSide
        if split in self.summed:
            part = self.summed[split]
            mean = centred * self._retained_mean(split, part.sums, part.weight)
            smaller = GramSide(part, mean)
        else:
            rows = self.source.take(split.listed) if self.source.in_memory else blocks.stack(self.collected[split])
            direction = self.source.transform.mean_direction(split.listed)
            mean = centred * self._retained_mean(
                split, blocks.tdot(rows, direction[:, None])[:, 0], direction @ direction
            )
            smaller = RowSide(Centred(rows, direction, mean))
        larger = GramSide(self.total, mean, less=smaller)
        return (larger, smaller) if split.lists_held else (smaller, larger)

    def _retained_mean(self, split: Split, sums: np.ndarray, weight: float) -> np.ndarray:
        return (self.total.sums - sums) / (self.total.weight - weight) if split.lists_held else sums / weight
