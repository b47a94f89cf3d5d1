"""Look at a small dense part of a matrix, for codes and for columns or rows that are not data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...matrix import blocks
from ...matrix.blocks import Block
from ...notices import Notice
from ...prepare.survey import names_at
from . import remedies
from .codes import missing_codes, zeros_among_intensities
from .unlike import Columns, unlike_rows, unlike_the_rest

MOST_ROWS, _MOST_USES = 1000, 99
# What can move the rank varies much, so it is among the first; the others show what is usual.
_MOST_VARIED, _EVENLY_SPACED = 100, 400


@dataclass(frozen=True)
class Excerpt:
    """The cells of a matrix at `rows` and `columns`, and the names of all its rows and columns."""

    table: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    row_names: Sequence[Any] | None
    column_names: Sequence[Any] | None

    @classmethod
    def of(
        cls, block: Block, rows: np.ndarray, spread: np.ndarray, row_names: Any = None, column_names: Any = None
    ) -> "Excerpt":
        """From a block of the rows at `rows`. `spread` is how much each column varies."""
        varying = np.flatnonzero(spread > 0)
        columns = np.arange(len(spread))
        if len(spread) > _MOST_VARIED + _EVENLY_SPACED:
            pool = varying if len(varying) else columns
            columns = np.union1d(np.argsort(-spread)[:_MOST_VARIED], pool[evenly(len(pool), _EVENLY_SPACED)])
        if len(rows) > MOST_ROWS:
            chosen = evenly(len(rows), MOST_ROWS)
            block, rows = block[chosen], rows[chosen]
        return cls(blocks.dense(blocks.columns(block, columns)), rows, columns, row_names, column_names)


@dataclass(frozen=True)
class Findings:
    """What an excerpt shows."""

    alerts: list[Notice]
    are_ratings: bool
    are_amounts: bool


def evenly(size: int, most: int) -> np.ndarray:
    """At most `most` ascending positions, spread over `size`."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(np.int64)


def look(
    excerpt: Excerpt, *, units_matter: bool, extremes: np.ndarray | None = None, term_counts: bool = False
) -> Findings:
    """Codes come first, and columns next, since each would hide what follows."""
    table, alerts = excerpt.table, []
    # A word may well be used nine times.
    codes = [code for code in missing_codes(table, extremes) if not (term_counts and 0 < code < _MOST_USES)]
    if codes:
        stored = [*codes, *np.array([code for code in codes if abs(code) < 1e38], dtype=np.float32)]
        table = np.where(np.isin(table, stored), np.nan, table)
    columns = Columns(table, _names(excerpt.column_names, excerpt.columns))
    scale = None if term_counts else columns.scale
    # In a corpus any word is a term, however it is spelt or spread.
    odd_columns = {} if term_counts else unlike_the_rest(columns, units_matter=units_matter)
    table = np.delete(table, list(odd_columns), axis=1)
    row_names = _names(excerpt.row_names, excerpt.rows)
    odd_rows = {} if term_counts else unlike_rows(table, row_names, scale, units_matter=units_matter)
    table = np.delete(table, list(odd_rows), axis=0)

    if codes and not np.isnan(table).all():
        alerts.append(remedies.code_alert(codes, np.nanmin(table), np.nanmax(table)))
    if zeros_among_intensities(table):
        alerts.append(remedies.zeros_alert(table[table > 0].min()))
    if odd_columns:
        alerts.append(remedies.unlike_alert(_named(odd_columns, excerpt.columns, excerpt.column_names), "column"))
    if odd_rows:
        found = _named(odd_rows, excerpt.rows, excerpt.row_names)
        # Where rows and columns are both numbered, the option would take the name for a column's.
        clash = excerpt.column_names is not None and not {name for name, _ in found}.isdisjoint(excerpt.column_names)
        is_sample = excerpt.rows[-1] >= len(excerpt.rows)
        caveat = f"Only {len(excerpt.rows):,} rows were checked, so look for more like these. " if is_sample else ""
        alerts.append(remedies.unlike_alert(found, "row", caveat, by_name=not clash))
    return Findings(alerts, scale is not None, columns.are_amounts)


def _names(names: Any, positions: np.ndarray) -> list[str] | None:
    return None if names is None else names_at(names, positions)


def _named(odd: dict[int, str], positions: np.ndarray, names: Sequence[Any] | None) -> list[tuple[Any, str]]:
    return [(int(positions[j]) if names is None else str(names[positions[j]]), reason) for j, reason in odd.items()]
