"""Look at a small dense part of a matrix, for codes for "missing" and for columns or rows that are not data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ..matrix import blocks
from ..matrix.blocks import Block
from ..notices import Notice, alert, count, named, some, use
from ..prepare.survey import names_at
from .unlike import Columns, unlike_rows, unlike_the_rest

# A scale has at most this many points, and a table this many codes on either side of it.
_MOST_POINTS, _MOST_CODES = 12, 5
_RECURS = 3
# Items that are missing by design can fill most of a table, but more than this is what sparse data looks like.
_LARGEST_SHARE = 0.75
# Counts thin out towards their largest value, whereas the last point of a scale is in real use.
_END_OF_A_SCALE = 0.002
# The least that an instrument reports, and no count matrix with zeros lacks all values below it.
_LEAST_INTENSITY = 20
# Logged intensities stay above this share of their largest; logged counts per million reach down to a third.
_LEAST_LOGGED = 0.43
_USUAL = re.compile(r"-[1-9]|-?(9*[6-9]|9+\.9+)|-?(66+|77+|88+)|-9+[0-5]")
MOST_ROWS, _MOST_USES = 1000, 99
# What can move the rank varies much, so it is among the first; the others show what is usual.
_MOST_VARIED, _EVENLY_SPACED = 100, 400
_MOST_LISTED = 12


def missing_codes(table: np.ndarray, extremes: np.ndarray | None = None) -> list[float]:
    """The codes in some rows of a matrix. `extremes` are the columns' lows and highs over all rows."""
    if extremes is not None:
        unseen = ~(table[None] == extremes[:, None]).any(axis=1) & np.isfinite(extremes)
        table = np.vstack([table, np.where(unseen, extremes, np.nan)])
    ordered = np.sort(table, axis=0)
    n_distinct = 1 + (np.diff(ordered, axis=0) > 0).sum(axis=0)
    typical = np.median(n_distinct)
    # An age among ratings would fill the gap between the scale and its codes.
    alike = n_distinct <= typical + _MOST_CODES if typical <= _MOST_POINTS + 2 else np.ones(len(n_distinct), bool)
    codes = {*_beyond_the_rest(table[:, alike]), *_beyond_their_column(ordered)}
    return [int(code) if code.is_integer() and abs(code) < 2**53 else _shortest(code) for code in sorted(codes)]


def _shortest(code: float) -> float:
    """-99.9, and not the digits that float32 adds to it."""
    return float(str(np.float32(code))) if abs(code) < 1e38 and float(np.float32(code)) == code else code


def _is_usual(value: float) -> bool:
    return _USUAL.fullmatch(f"{value:.7g}") is not None


def _could_be_a_code(value: float) -> bool:
    """Zero has a test of its own, and a fraction that nobody would type is the log of a floor."""
    return value != 0 and (value.is_integer() or _is_usual(value))


def _beyond_the_rest(table: np.ndarray) -> list[float]:
    values, counts = np.unique(table[~np.isnan(table)], return_counts=True)
    total, found = counts.sum(), []
    cuts = sorted(product(range(_MOST_CODES + 1), repeat=2), key=sum, reverse=True)
    for n_below, n_above in cuts[:-1]:
        stop = len(values) - n_above
        body, below, above = values[n_below:stop], values[:n_below], values[stop:]
        if stop - n_below < 2 or counts[:n_below].sum() + counts[stop:].sum() > _LARGEST_SHARE * total:
            continue
        is_scale = len(body) <= _MOST_POINTS and counts[stop - 1] >= max(_END_OF_A_SCALE * total, _RECURS)
        if all(_stands_apart(tail, body, is_scale=is_scale) for tail in (below[::-1], above) if len(tail)):
            found = [
                float(values[i])
                for i in (*range(n_below), *range(stop, len(values)))
                if _could_be_a_code(values[i]) and (counts[i] >= _RECURS or (is_scale and _is_usual(values[i])))
            ]
            if not found:
                break
            # In a column with one other value or none, such as a year or a 0 or 10, it is no code.
            on_scale = np.where((table >= body[0]) & (table <= body[-1]), table, np.nan)
            beside_data = np.fmax.reduce(on_scale, axis=0) > np.fmin.reduce(on_scale, axis=0)
            return [code for code in found if (table[:, beside_data] == code).any()]
    return found


def _stands_apart(tail: np.ndarray, body: np.ndarray, *, is_scale: bool) -> bool:
    """Whether the values of `tail`, nearest first, are off the scale of `body`."""
    span, gap = body[-1] - body[0], max(tail[0] - body[-1], body[0] - tail[0])
    if gap > (3 * span if len(body) <= _MOST_POINTS else span):
        return True
    if not all(map(_is_usual, tail)):
        return False
    if tail[0] < 0 <= body[0]:
        is_symmetric = np.array_equal(-tail, body[body > 0])
        return not is_symmetric and (gap >= 2 or (len(tail) == 1 and len(body) > 2))
    if is_scale:
        return bool(gap >= 2 * np.diff(body).max())
    return bool(abs(tail[0]) > 50 and gap > 0.15 * span)


def _beyond_their_column(ordered: np.ndarray) -> list[float]:
    """Among columns in different units, 999 can be a code in one and within the range of another."""
    found = []
    ends = np.fmin.reduce(ordered, axis=0), np.fmax.reduce(ordered, axis=0)
    for end in ends:
        for j in np.flatnonzero((np.abs(end) >= 99) & ((ordered == end).sum(axis=0) >= _RECURS)):
            column = ordered[:, j]
            rest = column[(column != end[j]) & ~np.isnan(column)]
            if not _is_usual(end[j]) or 2 * np.count_nonzero(rest) < len(column):
                continue
            if 0 < 2 * (rest[-1] - rest[0]) < np.abs(rest - end[j]).min():
                found.append(float(end[j]))
    return found


def zeros_among_intensities(table: np.ndarray) -> bool:
    """Whether zeros lie far below all else, in values that are measured and not counted."""
    observed = table[~np.isnan(table)]
    positive = observed[observed > 0]
    n_zeros = len(observed) - len(positive)
    if len(positive) < 50 or observed.min() < 0 or not _RECURS <= n_zeros <= _LARGEST_SHARE * len(observed):
        return False
    low, high = positive.min(), positive.max()
    far_below = low >= _LEAST_INTENSITY or low > _LEAST_LOGGED * high
    if not far_below or len(np.unique(positive)) < min(100, len(positive) / 2):
        return False
    # Counts that were scaled or logged still show their ones, as ties for the least value of each cell.
    values = np.where(table > 0, table, np.inf)
    for axis in (0, 1):
        ties = ((values == values.min(axis=axis, keepdims=True)) & (table > 0)).sum(axis=axis)
        if np.maximum(ties - 1, 0).sum() > 0.05 * len(positive):
            return False
    return True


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
        alerts.append(code_alert(codes, np.nanmin(table), np.nanmax(table)))
    if zeros_among_intensities(table):
        alerts.append(zeros_alert(table[table > 0].min()))
    if odd_columns:
        alerts.append(unlike_alert(_named(odd_columns, excerpt.columns, excerpt.column_names), "column"))
    if odd_rows:
        found = _named(odd_rows, excerpt.rows, excerpt.row_names)
        # Where rows and columns are both numbered, the option would take the name for a column's.
        clash = excerpt.column_names is not None and not {name for name, _ in found}.isdisjoint(excerpt.column_names)
        is_sample = excerpt.rows[-1] >= len(excerpt.rows)
        caveat = f"Only {len(excerpt.rows):,} rows were checked, so look for more like these. " if is_sample else ""
        alerts.append(unlike_alert(found, "row", caveat, by_name=not clash))
    return Findings(alerts, scale is not None, columns.are_amounts)


def _names(names: Any, positions: np.ndarray) -> list[str] | None:
    return None if names is None else names_at(names, positions)


def _named(odd: dict[int, str], positions: np.ndarray, names: Sequence[Any] | None) -> list[tuple[Any, str]]:
    return [(int(positions[j]) if names is None else str(names[positions[j]]), reason) for j, reason in odd.items()]


def leave_out(names: Sequence[Any] | None, axis: str = "column") -> str:
    """The sentence that tells how to leave out these columns or rows. Without names there is no option to give."""
    them = "it" if names is not None and len(names) == 1 else "them"
    if names is None or not all(isinstance(name, str) for name in names):
        return f"Take {them} out of the matrix."
    in_python = f" in bcv.read, or with {named('mask_var' if axis == 'column' else 'mask_obs')}."
    # The shell splits its lists at commas, and ? stands for any character.
    patterns = list(dict.fromkeys(name.replace(",", "?") for name in names))
    return f"Leave {them} out with {use(annotations=patterns)}{in_python}"


def code_alert(codes: list[float], low: float, high: float) -> Notice:
    """That these values seem to mean "missing"."""
    subject = f"The value {codes[0]} lies" if len(codes) == 1 else f"The values {some(codes, 10)} lie"
    return alert(
        "missing_codes",
        f"{subject} apart from the rest ({low:.4g} to {high:.4g}), as a code for a missing value does. Pass "
        f"{use(missing=codes)} to bcv.read, or set those cells to NaN.",
        concerns=codes,
    )


def zeros_alert(least: float) -> Notice:
    """That zero seems to mean "not measured"."""
    return alert(
        "zeros_among_intensities",
        f"There are zeros, but no other value below {least:.4g}: among intensities, 0 means not measured. Pass "
        "missing=[0] to bcv.read, or set the zeros to NaN.",
        concerns=[0],
    )


def unlike_alert(found: list[tuple[Any, str]], axis: str, caveat: str = "", *, by_name: bool = True) -> Notice:
    """That these columns or rows, each with its reason, are unlike the rest."""
    names = [name for name, _ in found]
    reasons = {reason: [name for name, each in found if each == reason] for _, reason in found}
    listed = "; ".join(
        f"{some(list(dict.fromkeys(each)), _MOST_LISTED)} ({reason})" for reason, each in reasons.items()
    )
    verb = "is" if len(names) == 1 else "are"
    remedy = leave_out(names if by_name else [None] * len(names), axis)
    return alert(
        "unlike_columns" if axis == "column" else "unlike_rows",
        f"{count(len(names), axis)} {verb} unlike the rest: {listed}. {caveat}{remedy}",
        concerns=names,
    )
