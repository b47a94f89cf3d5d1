"""Columns that follow exactly from others: totals, and rows that sum to a constant.

Such a column gives away the held-out columns' noise to any fit that can subtract the retained ones from it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..matrix import blocks
from ..matrix.blocks import Block
from .surveyed import Surveyed

_MOST_COLUMNS, _ROWS_PER_COLUMN, _MOST_ROWS = 400, 1.5, 2000
# In a smaller table, a column of whole numbers can be the sum of the others by chance.
_FEWEST = 5
# A relation leaves at most this share of the median eigenvalue, which allows for scores that were rounded.
_EXACT, _NOISELESS = 2e-3, 1e-6
_TOTAL_TOLERANCE = 1e-12
# A column with fewer cells off its commonest value can follow from others by chance.
_FEWEST_TELLING = 10
_TAKES_PART = 0.02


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
        found = _from_null_space(values, centred) if len(values) >= _ROWS_PER_COLUMN * n + _FEWEST else None
        if found is not None and not (totals and sum(columns.sum() for _, columns in found.totals) <= 1):
            return found
    return Relations(totals)


def _from_null_space(values: np.ndarray, centred: bool) -> Relations | None:
    telling = np.flatnonzero(
        np.sum(values != np.median(values, axis=0), axis=0) >= min(_FEWEST_TELLING, len(values) // 3)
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
