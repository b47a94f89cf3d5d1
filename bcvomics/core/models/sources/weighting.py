"""Counts or intensities as the matrix in which sources are counted and fitted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...job import Settings
from ...matrix import blocks
from ...matrix.blocks import Block, by_density
from ...prepare.gaps import Filler, separated
from ...prepare.survey import Surveyed
from ...runtime.workers import Workers

# A larger matrix is represented by a random sample of its rows, which bounds both time and memory.
_MOST_ROWS, _MOST_ENTRIES, _FEWEST_ROWS = 20_000, 2e7, 2000
_ROUNDS_WITH_GAPS = 5


@dataclass(frozen=True)
class Weighted:
    """Rows over their `totals`, times their `level`, with each column divided by its `scales`.

    Empty rows and columns are not in the `block`, which has the matrix's `rows` and `columns`. A column's
    `dispersion` is its variance over its mean.
    """

    block: Block
    totals: np.ndarray
    level: np.ndarray
    scales: np.ndarray
    dispersion: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    groups: np.ndarray | None
    has_gaps: bool

    @classmethod
    def of(cls, data: Surveyed, settings: Settings, workers: Workers) -> "Weighted":
        """A row counts by its total, but never for more than the median row, so that no deep sample takes over.

        The noise of a count grows as the root of its mean. That of a large value grows faster, and a variable that
        few rows dominate would otherwise be a source of its own, so both are scaled down further.
        """
        entries_a_row = max(data.found.nonzero.sum() / data.source.shape[0], 1)
        size = int(np.clip(_MOST_ENTRIES / entries_a_row, _FEWEST_ROWS, _MOST_ROWS))
        rows, block = data.drawn(size, by_density, settings, workers)
        used, columns = (np.flatnonzero(blocks.n_nonzero(separated(block)[0], axis)) for axis in (1, 0))
        if min(len(used), len(columns)) < 2:
            raise ValueError("Fewer than two rows, or two columns, have any value but zero. Check the filtering.")
        block = by_density(blocks.columns(block[used] if len(used) < len(rows) else block, columns))
        totals, weights, mean, square = _moments(block)
        spread = square / mean
        scales = np.sqrt(mean * np.sqrt(spread + spread.mean()))
        level = np.sqrt(weights)
        return cls(
            blocks.scaled(block, level / totals, 1 / scales),
            totals,
            level,
            scales,
            spread - mean,
            rows[used],
            columns,
            data.source.groups_of(rows[used]),
            data.has_missing,
        )

    @cached_property
    def filled(self) -> Block:
        """The block with estimates in its gaps."""
        return Filler.fitted(self.block, self.level)[1] if self.has_gaps else self.block


def _moments(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rows' totals and weights, and the columns' weighted mean share and mean squared share.

    A row's total allows for what its gaps would have held.
    """
    values, gaps = separated(block)
    sizes = abs(values)
    totals = observed = sizes.sum(axis=1)
    for done in range(1, _ROUNDS_WITH_GAPS + 1):
        weights = np.minimum(totals, np.median(totals))
        weights /= weights.sum()
        present = 1.0 if gaps is None else np.maximum(1 - weights @ gaps, weights.min())
        mean = (weights / totals) @ sizes / present
        if gaps is None or done == _ROUNDS_WITH_GAPS:
            break
        totals = observed / np.maximum(1 - gaps @ mean / mean.sum(), mean.min() / mean.sum())
    return totals, weights, mean, (weights / totals**2) @ blocks.squared(values) / present
