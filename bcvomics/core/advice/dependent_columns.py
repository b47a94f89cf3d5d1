"""Columns that follow exactly from others: totals, and rows that sum to a constant.

Such a column gives away the held-out columns' noise to any fit that can subtract the retained ones from it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..matrix import blocks
from ..matrix.blocks import Block
from ..notices import Notice, alert, remark
from ..prepare.survey import Labels
from ..prepare.surveyed import Surveyed
from .values import leave_out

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
    """Notices of totals; and if the rows sum to a constant, the direction of the level that this took from each."""

    notices: list[Notice]
    shared_level: np.ndarray | None = None


def examine(data: Surveyed, labels: Labels) -> Relations:
    """Look for exact relations in the sample of rows."""
    block, n = data.sample.block, data.source.shape[1]
    if min(block.shape) < _FEWEST:
        return Relations([])
    totals = list(_totals_of_all(blocks.filled(block, 0.0) if data.has_missing else block, data, labels))
    if n <= _MOST_COLUMNS:
        values = blocks.dense(block[:_MOST_ROWS])
        values = values[~np.isnan(values).any(axis=1)]
        found = _from_null_space(values, labels) if len(values) >= _ROWS_PER_COLUMN * n + _FEWEST else None
        if found is not None and not (totals and sum(len(each.concerns) for each in found.notices) <= 1):
            return found
    return Relations(totals)


def _from_null_space(values: np.ndarray, labels: Labels) -> Relations | None:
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
        # If the w_j x_j sum to a constant, each x_j has lost the same level over w_j.
        return Relations([], np.abs(spreads / null[:, 0]))
    # In standard units a total weighs more than any of its parts, so pivoting picks the totals.
    totals = linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
    coefficients = np.abs(null @ np.linalg.inv(null[totals]))
    # A column that merely repeats another adds next to nothing.
    totals = totals[np.sum(coefficients > _TAKES_PART, axis=0) > 2]
    affected = np.isin(np.arange(values.shape[1]), telling[totals])
    return Relations([_total_alert("The sum or mean of some other columns", affected, labels)] if len(totals) else [])


def _totals_of_all(block: Block, data: Surveyed, labels: Labels) -> Iterator[Notice]:
    sums, squares = block.sum(axis=1), blocks.column_squares(block)
    cross = blocks.tdot(block, sums[:, None])[:, 0]
    # With s the sum of a whole row, a total x has s = 2 x, and a mean of the other columns has s = n x.
    for noun, times in (("sum", 2.0), ("mean", float(block.shape[1]))):
        fits = times**2 * squares - 2 * times * cross + sums @ sums < _TOTAL_TOLERANCE * (sums @ sums)
        if fits.sum() == 1 and not data.found.constant[fits].any():
            yield _total_alert(f"The {noun} of all other columns", fits, labels)


def _total_alert(what: str, affected: np.ndarray, labels: Labels) -> Notice:
    names = labels.names(affected)
    return alert(
        "total_column",
        f"{what} is itself in the matrix, as {labels.columns(affected)}. A total shares the noise of its parts, which ",
        "looks like signal and raises the rank. " + leave_out(names),
        concerns=names,
    )


def constant_sum_notices(data: Surveyed, *, mended: bool) -> Iterator[Notice]:
    """Say that the rows sum to a constant, and what was done about it."""
    cause = "Each row sums to a constant, as after CLR or scaling to shares, so the columns' noise is not independent."
    if mended:
        done = "Each row's level was therefore taken from the retained and from the held-out columns separately."
        yield alert("constant_row_sums", f"{cause} {done}")
    elif not _columns_sum_to_zero(data):
        yield remark(
            "constant_row_sums", f"{cause} That can mislead only at ranks near the number of retained columns."
        )


def _columns_sum_to_zero(data: Surveyed) -> bool:
    """Whether the columns are centred too, as in a table of interactions, whose maker knows it."""
    values = blocks.dense(data.sample.block)
    return bool(np.all(np.abs(np.nansum(values, axis=0)) <= 1e-5 * np.nansum(np.abs(values), axis=0)))
