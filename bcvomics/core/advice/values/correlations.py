"""Recognise a correlation or covariance matrix, given in place of the data."""

import numpy as np
import pandas as pd

from ...matrix import blocks
from ...notices import Notice, alert
from ...prepare.survey import Labels, Surveyed

_FEWEST_VARIABLES = 4
# Rows or columns of means, deviations and sample sizes may come with it.
_MOST_OTHERS = 4
# A printed table is rounded, and its two halves not always alike.
_ROUNDING = 0.011


def correlations_alert(data: Surveyed, labels: Labels) -> Notice | None:
    """That the matrix is symmetric or triangular, with no entry too large for a covariance."""
    m, n = data.source.shape
    if min(m, n) < _FEWEST_VARIABLES or abs(m - n) > _MOST_OTHERS:
        return None
    for square in _squares(data, labels):
        if kind := _kind_of(square):
            return alert(
                "correlation_matrix",
                f"This is a {kind} matrix of {n:,} variables, not a row for each person or sample. Hold-outs need "
                "those rows, since some are fitted and others predicted, so give the data that it was computed from.",
            )
    return None


def _squares(data: Surveyed, labels: Labels) -> list[np.ndarray]:
    """The parts that could have the same variables both ways: by name, or in a corner."""
    (rows, block), (m, n) = data.sample, data.source.shape
    if len(rows) < m:
        return [blocks.dense(blocks.columns(block, rows))] if m == n else []
    table, side = blocks.dense(block), min(m, n)
    found = [table[:side, :side], table[-side:, -side:]]
    if labels.row_names is not None and labels.column_names is not None:
        down, across = (pd.Index(np.asarray(each, dtype=str)) for each in (labels.row_names, labels.column_names))
        shared = across.intersection(down)
        if down.is_unique and across.is_unique and len(shared) >= max(side - _MOST_OTHERS, _FEWEST_VARIABLES):
            found.append(table[np.ix_(down.get_indexer(shared), across.get_indexer(shared))])
    return found


def _kind_of(square: np.ndarray) -> str | None:
    above = np.triu_indices(len(square), 1)
    upper, lower, diagonal = square[above], square.T[above], square.diagonal()
    halves = [half for half in (upper, lower) if np.nan_to_num(half).any()]
    if not halves:
        return None
    # The diagonal may be blank, or hold reliabilities.
    is_bounded = np.nanmax(np.abs(square)) <= 1 + 1e-9
    scale = 1.0 if is_bounded else np.sqrt(np.abs(diagonal[above[0]] * diagonal[above[1]]))
    if len(halves) == 2 and not np.mean(np.abs(upper - lower) <= _ROUNDING * scale) > 0.95:
        return None
    if np.all(halves[0] == np.rint(halves[0])) and is_bounded:
        return None
    if is_bounded and np.all(np.isnan(diagonal) | (diagonal == 1) | (diagonal > np.nanmean(np.abs(halves[0])))):
        return "correlation" if np.all(np.isnan(diagonal) | (diagonal == 1)) else "correlation or covariance"
    fits = np.all(diagonal > 0) and not np.any(np.abs(halves[0]) > (1 + _ROUNDING) * scale)
    return "covariance" if fits else None
