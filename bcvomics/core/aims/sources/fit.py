"""Sources and each row's shares of them, and the weighting under which they are counted and fitted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from ...job import Settings
from ...linalg.effects import Design
from ...matrix import blocks
from ...matrix.blocks import Block, by_density
from ...models.base import unit_sums
from ...models.nmf.model import Parts
from ...models.nmf.path import solver_name
from ...notices import Notice
from ...prepare.gaps import Filler, separated
from ...prepare.survey import Labels, Surveyed
from ...runtime.workers import Workers
from .unmixing import consensus

# A larger matrix is represented by a random sample of its rows, which bounds both time and memory.
_MOST_ROWS, _MOST_ENTRIES, _FEWEST_ROWS = 20_000, 2e7, 2000
_ROUNDS_WITH_GAPS, _SMALL_SHARE = 5, 0.01
# The usual level for winsorising.
_UNCAPPED = 0.95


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
        few rows dominate would otherwise be a source of its own, so both are scaled down further. A handful of
        rows that are unlike all others can still outweigh thousands, so the lengths of the rows are winsorised.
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
        lengths = np.sqrt(weights * (blocks.squared(separated(block)[0]) @ scales**-2)) / totals
        level = np.sqrt(weights) * np.minimum(1, np.quantile(lengths, _UNCAPPED) / lengths)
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
    sizes = abs(values) if blocks.stored(values).min() < 0 else values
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


@dataclass(frozen=True, kw_only=True)
class Sources(Parts):
    """The loadings are profiles that add up to 1. Variables are weighted by their `noise_scale` in least squares.

    With `are_counts`, each row also gets its total, divided among the sources.
    """

    are_counts: bool = False

    # A subtracted baseline leaves values below zero.
    non_negative: ClassVar[bool] = False

    @classmethod
    def fitted(
        cls, data: Surveyed, rank: int, levels: Sequence[int], settings: Settings, workers: Workers, labels: Labels
    ) -> tuple[Self, bool, list[Notice]]:
        """The consensus of many starts, whether it converged, and any notices. The largest source comes first."""
        weighted, n = Weighted.of(data, settings, workers), data.source.shape[1]
        w, h, _, converged = consensus(weighted.filled, rank, settings, workers)
        profiles, scales = np.zeros((rank, n)), np.ones(n)
        profiles[:, weighted.columns], scales[weighted.columns] = h * weighted.scales, weighted.scales
        order = np.argsort(-unit_sums(w.T * profiles.sum(axis=1)).sum(axis=0), kind="stable")
        fit = cls(
            loadings=unit_sums(profiles[order]).T,
            noise_scale=scales if settings.loss.is_quadratic else None,
            solver=solver_name(separated(data.sample.block)[0], settings.loss),
            are_counts=data.found.are_counts,
        )
        return fit, converged, []

    def standardised(self) -> Self:  # noqa: D102
        return self

    def scores(self, block: Block, design: Design) -> np.ndarray:
        """Shares that add up to 1."""
        return unit_sums(super().scores(block, design))

    def compared(self, block: Block, scores: np.ndarray) -> tuple[Block, np.ndarray]:
        """Each row is divided by the total that the fit gives it."""
        totals = self.best_multiples(block, scores)
        return blocks.scaled(block, 1 / np.where(totals > 0, totals, 1), np.ones(block.shape[1])), scores

    def row_slots(self, block: Block, scores: np.ndarray) -> dict[str, np.ndarray]:
        """The counts add up to the row's total, with what its gaps would have held."""
        if not self.are_counts:
            return {}
        values, gaps = separated(block)
        seen = np.sum(scores * (self.loadings.sum(axis=0) - (0 if gaps is None else gaps @ self.loadings)), axis=1)
        return {"counts": scores * (values.sum(axis=1) / np.where(seen > 0, seen, 1))[:, None]}

    def variance_shares(self, scores: np.ndarray) -> np.ndarray:
        """Each source's mean share of a row."""
        return unit_sums(scores.sum(axis=0, keepdims=True))[0]

    def importance(self) -> np.ndarray:
        """How far a variable stands above the other sources, times the square of this source's share of it."""
        others = (self.loadings.sum(axis=1, keepdims=True) - self.loadings) / max(self.rank - 1, 1)
        # With the root, highly expressed genes would lead; with the mean itself, the noise of rare ones.
        scale = self.loadings.mean(axis=1, keepdims=True) ** 0.6
        return np.maximum(self.loadings - others, 0) * unit_sums(self.loadings) ** 2 / np.where(scale > 0, scale, 1)


def about_small_sources(mean_shares: np.ndarray) -> list[str]:
    """A caution, if several sources are tiny."""
    if len(small := np.flatnonzero(mean_shares < _SMALL_SHARE)) < 2:
        return []
    return [
        f"Sources {', '.join(map(str, small))} each make up under {_SMALL_SHARE:.0%} of the whole. A few unusual cells "
        "or samples can take several sources, so see whether these are found in the same ones."
    ]
