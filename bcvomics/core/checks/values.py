"""Look at a small dense part of a matrix, for codes for "missing" and for columns or rows that are not data."""

import re
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..matrix import blocks
from ..matrix.blocks import Block
from ..notices import Notice, alert, count, named, some, use
from ..prepare.survey import Labels, names_at
from .unlike import Columns, unlike_rows, unlike_the_rest

# A scale has at most this many points, and a table this many codes on either side of it.
_MOST_POINTS, _MOST_CODES = 12, 5
_RECURS = 3
# Items that are missing by design can fill most of a table, but more than this is what sparse data looks like.
_LARGEST_SHARE = 0.75
# Counts thin out towards their largest value, whereas the last point of a scale is in real use.
_END_OF_A_SCALE = 0.002
# The least that an instrument reports, and no count matrix with zeros lacks all values below it.
LEAST_INTENSITY = 20
# Logged intensities stay above this share of their largest; logged counts per million reach down to a third.
_LEAST_LOGGED = 0.43
_USUAL = re.compile(r"-[1-9]|-?(9*[6-9]|9+\.9+)|-?(66+|77+|88+)|-9+[0-5]")
_MOST_USES = 99
# The most that any check reads.
MOST_ROWS, MOST_COLUMNS = 1000, 500
# What can move the rank varies much, so those columns are always read. The others show what is usual.
_MOST_VARIED = 100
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


def _has_zeros_among_intensities(table: np.ndarray) -> bool:
    """Whether zeros lie far below all else, in values that are measured and not counted."""
    observed = table[~np.isnan(table)]
    positive = observed[observed > 0]
    n_zeros = len(observed) - len(positive)
    if len(positive) < 50 or observed.min() < 0 or not _RECURS <= n_zeros <= _LARGEST_SHARE * len(observed):
        return False
    low, high = positive.min(), positive.max()
    far_below = low >= LEAST_INTENSITY or low > _LEAST_LOGGED * high
    if not far_below or len(np.unique(positive)) < min(100, len(positive) / 2):
        return False
    # Counts that were scaled or logged still show their ones, as ties for the least value of each cell.
    values = np.where(table > 0, table, np.inf)
    for axis in (0, 1):
        ties = ((values == values.min(axis=axis, keepdims=True)) & (table > 0)).sum(axis=axis)
        if np.maximum(ties - 1, 0).sum() > 0.05 * len(positive):
            return False
    return True


def evenly(size: int, most: int) -> np.ndarray:
    """At most `most` ascending positions, spread over `size`."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(np.int64)


class Findings(NamedTuple):
    """What some rows and columns of a matrix show."""

    alerts: list[Notice]
    are_ratings: bool
    are_amounts: bool


def check_values(
    block: Block,
    rows: np.ndarray,
    spread: np.ndarray,
    labels: Labels,
    *,
    units_matter: bool = False,
    extremes: np.ndarray | None = None,
    term_counts: bool = False,
) -> Findings:
    """Check a block of the rows at `rows`. `spread` is how much each column varies.

    Codes come first, and columns next, since each would hide what follows.
    """
    chosen, at = evenly(len(rows), MOST_ROWS), _sampled_columns(spread)
    table, rows, alerts = blocks.dense(blocks.columns(block, at)[chosen]), rows[chosen], []
    # A word may well be used nine times.
    codes = missing_codes(table, None if extremes is None else extremes[:, at])
    if codes := [code for code in codes if not (term_counts and 0 < code < _MOST_USES)]:
        stored = [*codes, *np.array([code for code in codes if abs(code) < 1e38], dtype=np.float32)]
        table = np.where(np.isin(table, stored), np.nan, table)
    row_names, column_names = names_at(labels.row_names, rows), names_at(labels.column_names, at)
    columns = Columns(table, list(map(str, column_names)))
    scale = None if term_counts else columns.scale
    # In a corpus any word is a term, however it is spelt or spread.
    odd_columns = {} if term_counts else unlike_the_rest(columns, units_matter=units_matter)
    table = np.delete(table, list(odd_columns), axis=1)
    odd_rows = {} if term_counts else unlike_rows(table, list(map(str, row_names)), scale, units_matter=units_matter)
    table = np.delete(table, list(odd_rows), axis=0)

    if codes and not np.isnan(table).all():
        subject = f"The value {codes[0]} lies" if len(codes) == 1 else f"The values {some(codes, 10)} lie"
        text = (
            f"{subject} apart from the rest ({np.nanmin(table):.4g} to {np.nanmax(table):.4g}), as a code for a "
            f"missing value does. Pass {use(missing=codes)} to bcv.read, or set those cells to NaN."
        )
        alerts.append(alert("missing_codes", text, concerns=codes))
    if _has_zeros_among_intensities(table):
        text = (
            f"There are zeros, but no other value below {table[table > 0].min():.4g}: among intensities, 0 means not "
            "measured. Pass missing=[0] to bcv.read, or set the zeros to NaN."
        )
        alerts.append(alert("zeros_among_intensities", text, concerns=[0]))
    if names := [column_names[j] for j in odd_columns]:
        text = _are_unlike(names, list(odd_columns.values()), "column")
        alerts.append(alert("unlike_columns", text + leave_out(names), concerns=names))
    if names := [row_names[i] for i in odd_rows]:
        text = _are_unlike(names, list(odd_rows.values()), "row")
        if rows[-1] >= len(rows):
            text += f"Only {len(rows):,} rows were checked, so look for more like these. "
        # Where rows and columns are both numbered, the option would take the name for a column's.
        clash = labels.column_names is not None and not set(names).isdisjoint(labels.column_names)
        alerts.append(alert("unlike_rows", text + leave_out(list(odd_rows) if clash else names, "row"), concerns=names))
    return Findings(alerts, scale is not None, columns.are_amounts)


def _sampled_columns(spread: np.ndarray) -> np.ndarray:
    if len(spread) <= MOST_COLUMNS:
        return np.arange(len(spread))
    pool = np.flatnonzero(spread > 0) if (spread > 0).any() else np.arange(len(spread))
    return np.union1d(np.argsort(-spread)[:_MOST_VARIED], pool[evenly(len(pool), MOST_COLUMNS - _MOST_VARIED)])


def _are_unlike(names: list[Any], reasons: list[str], axis: str) -> str:
    by_reason: dict[str, list[Any]] = {}
    for name, reason in dict.fromkeys(zip(names, reasons, strict=True)):
        by_reason.setdefault(reason, []).append(name)
    listed = "; ".join(f"{some(each, _MOST_LISTED)} ({reason})" for reason, each in by_reason.items())
    return f"{count(len(names), axis)} {'is' if len(names) == 1 else 'are'} unlike the rest: {listed}. "


def leave_out(names: Sequence[Any], axis: str = "column") -> str:
    """The sentence that tells how to leave out these columns or rows. Without names there is no option to give."""
    them = "it" if len(names) == 1 else "them"
    if not all(isinstance(name, str) for name in names):
        return f"Take {them} out of the matrix."
    in_python = f" in bcv.read, or with {named('mask_var' if axis == 'column' else 'mask_obs')}."
    # The shell splits its lists at commas, and ? stands for any character.
    patterns = list(dict.fromkeys(name.replace(",", "?") for name in names))
    return f"Leave {them} out with {use(annotations=patterns)}{in_python}"
