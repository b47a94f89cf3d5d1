"""Columns that are unlike the rest, by their values and their names. Rows take the same tests, on the transpose.

Each test asks first whether the rest are of one kind, since nothing is out of place in a table of mixed measurements.
Size alone never counts against a column of counts or intensities: there, some gene is always far above the others.
"""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

_NEVER_DATA = re.compile(
    r"__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)|N_(unmapped|multimapping|noFeature)"
    r"|N_ambiguous|fov|cell_ID|Duration .in seconds."
)
_P_VALUE = re.compile(r"(?<![a-z])([pq][ ._-]?val(ue)?s?|padj|fdr|detection)(?![a-z])", re.IGNORECASE)
ABOUT_THE_ROW = {
    *("age", "sex", "gender", "education", "edu", "income", "ethnicity", "race", "country", "duration", "seconds"),
    *("minutes", "elapsed", "time", "timestamp", "length", "fov", "random", "rand", "serial", "year", "latitude"),
    *("longitude", "zip", "batch", "wave", "condition", "group"),
}
_WORD = re.compile(r"[A-Z]+[a-z]*|[a-z]+")
_GENE_SYMBOL = re.compile(r"[A-Z][A-Z\d.-]+|[A-Za-z][a-z-]*\d[a-z\d]*|mt-.*")
_FEWEST_IN_A_SERIES = 3
_FEWEST_ROWS, FEWEST_COLUMNS = 12, 5
# Correlating every column with the rest is for tables of samples, which are not wide.
_MOST_SAMPLES = 300
# Ratings beside yes-or-no items have up to this many points.
_USUAL_POINTS = 7
WIDEST_SCALE = 100
# A standard deviation this many times the next is a matter of units.
OTHER_UNITS = 3
_OFF_THE_SCALE = "not on the scale of"


class Columns:
    """Some rows of a table, and the facts about its columns that the tests share."""

    def __init__(self, table: np.ndarray, names: Sequence[str] | None) -> None:
        self.observed = ~np.isnan(table)
        self.n_observed = np.maximum(self.observed.sum(axis=0), 1)
        self.low, self.high = np.fmin.reduce(table, axis=0), np.fmax.reduce(table, axis=0)
        self.varies = self.high > self.low
        zeroed = np.where(self.observed, table, 0.0)
        self.mean = zeroed.sum(axis=0) / self.n_observed
        self.centred = np.where(self.observed, table - self.mean, 0.0)
        self.sd = np.sqrt((self.centred**2).sum(axis=0) / self.n_observed)
        self.whole = (zeroed == np.rint(zeroed)).all(axis=0)
        self.nonzero = np.count_nonzero(zeroed, axis=0) / self.n_observed
        self.table, self.width = table, table.shape[1]
        self.names = [str(j) for j in range(self.width)] if names is None else names

    @cached_property
    def in_series(self) -> np.ndarray:
        """Whether each name is one of several that differ only in their numbers, as Q1, Q2 and Q3 do."""
        stems = [re.sub(r"\d+", "#", name) for name in self.names]
        sizes = Counter(stems)
        return np.array(["#" in stem and sizes[stem] >= _FEWEST_IN_A_SERIES for stem in stems])

    @cached_property
    def scale(self) -> tuple[float, float] | None:
        """The lowest and highest answer, if most columns are ratings or scores on one scale."""
        items = self.varies & self.whole & (self.high - self.low <= WIDEST_SCALE)
        if 2 * items.sum() <= self.varies.sum() or np.median(self.nonzero[items]) < 0.15:
            return None
        tops, times = np.unique(self.high[items], return_counts=True)
        top, bottom = tops[times.argmax()], np.quantile(self.low[items], 0.25, method="lower")
        # Counts reach the same largest value only now and then, and often pass it by a little. Items on a longer
        # scale pass it too, but all end on one value.
        beyond = times[(tops > top) & (tops <= 2 * top)]
        scattered = beyond.sum() - (beyond.max(initial=0) if bottom > 0 else 0)
        if 3 * times.max() < items.sum() or scattered > 0.1 * items.sum():
            return None
        at_top = (self.table[:, items] == top).sum()
        # Counts start at 0, so there it takes more to show that the top is a point of a scale.
        least = 3 * items.sum() if bottom == 0 else 0.015 * self.n_observed[items].sum()
        return (bottom, top) if at_top >= least else None

    @cached_property
    def are_amounts(self) -> bool:
        """Whether these are counts or unlogged intensities, or are as sparse as those."""
        if not self.varies.any() or np.median(self.low[self.varies]) < 0:
            return False
        are_skewed = np.median(self.sd[self.varies] / np.maximum(self.mean[self.varies], 1e-300)) > 0.7
        levels = np.quantile(self.mean[self.varies], [0.1, 0.9])
        is_sparse = np.median(self.nonzero[self.varies]) < 0.8
        return bool(np.mean(self.whole) > 0.5 or is_sparse or are_skewed or levels[1] > 5 * levels[0])

    @cached_property
    def standardised(self) -> np.ndarray:
        """Columns of unit length about their means."""
        return self.centred / np.where(self.sd > 0, self.sd * np.sqrt(self.n_observed), np.inf)

    def largest_correlation(self, column: int, others: np.ndarray) -> float:
        """A column's largest correlation with any of the others, or with their sum."""
        rest = self.standardised[:, others]
        total = rest.sum(axis=1)
        rest = np.column_stack([rest, total / max(np.linalg.norm(total), 1e-300)])
        return float(np.abs(self.standardised[:, column] @ rest).max())

    def is_unrelated(self, column: int, others: np.ndarray) -> bool:
        """Whether a column goes with none of the others by more than chance."""
        return self.largest_correlation(column, others) < max(0.2, 4.5 / np.sqrt(self.n_observed[column]))


def unlike_the_rest(columns: Columns, *, units_matter: bool) -> dict[int, str]:
    """The columns that do not belong, each with the reason."""
    if len(columns.table) < _FEWEST_ROWS or columns.varies.sum() < FEWEST_COLUMNS:
        return {}
    never_data = np.array([_NEVER_DATA.fullmatch(name) is not None for name in columns.names])
    tests = [("named as bookkeeping", never_data), ("p-values", _p_values(columns))]
    if columns.scale is not None:
        bottom, top = columns.scale
        tests += [(f"{_OFF_THE_SCALE} {bottom:g} to {top:g}", _off_the_scale(columns, bottom, top))]
    else:
        tests += [
            ("a running number", _running_numbers(columns)),
            ("unrelated to the others, which agree", _uncorrelated_with_the_rest(columns)),
        ]
        if columns.are_amounts:
            tests += [("large, and unrelated to the others", _large_outliers(columns))]
        elif units_matter:
            tests += [("varying far more than the others", _in_other_units(columns))]
    tests += [("not a measurement, by its name", _background(columns))]
    found: dict[int, str] = {}
    for reason, odd in tests:
        for j in np.flatnonzero(odd & columns.varies).tolist():
            found.setdefault(j, reason)
    return dict(sorted(found.items()))


def unlike_rows(
    table: np.ndarray, names: Sequence[str], scale: tuple[float, float] | None, *, units_matter: bool
) -> dict[int, str]:
    """The rows that do not belong, such as a total. Respondents belong however oddly they answer."""
    if scale is not None and len(table) > table.shape[1]:
        reach = scale[1] - scale[0]
        beyond = ((table < scale[0] - reach) | (table > scale[1] + reach)).sum(axis=1)
        odd = _few(2 * beyond > (~np.isnan(table)).sum(axis=1), 0.05)
        found = dict.fromkeys(np.flatnonzero(odd).tolist(), _OFF_THE_SCALE)
    else:
        found = unlike_the_rest(Columns(table.T, names), units_matter=units_matter)
    # Many rows can pass the commonest ends of a scale, so a row is held against all that the others use.
    if off := [row for row, reason in found.items() if reason.startswith(_OFF_THE_SCALE)]:
        rest = np.delete(table, list(found), axis=0)
        low, high = np.fmin.reduce(rest, None, initial=np.inf), np.fmax.reduce(rest, None, initial=-np.inf)
        for row in off:
            found[row] = f"{_OFF_THE_SCALE} {low:g} to {high:g}"
            if not np.any((table[row] < low) | (table[row] > high) | (table[row] % 1 > 0)):
                del found[row]
    return found


def _few(odd: np.ndarray, share: float) -> np.ndarray:
    """So many exceptions are the rule."""
    return odd if odd.sum() <= max(share * len(odd), 1) else np.zeros_like(odd)


def _off_the_scale(columns: Columns, bottom: float, top: float) -> np.ndarray:
    outside = ((columns.table < bottom) | (columns.table > top)).sum(axis=0) / columns.n_observed
    # Items with a few more points than the others are items still. No item's sd can pass half of its range.
    far_wider = columns.sd > top - bottom + 1
    fractions = (columns.observed & (columns.table != np.rint(columns.table))).sum(axis=0) / columns.n_observed
    nearby = columns.in_series & (columns.low >= bottom - 1) & (columns.high <= max(2 * top, _USUAL_POINTS))
    return _few((far_wider | (outside > 0.5) & ~nearby | (fractions > 0.5)) & columns.varies, 0.45)


def _p_values(columns: Columns) -> np.ndarray:
    shares = (columns.low >= 0) & (columns.high <= 1) & ~columns.whole
    others = columns.high[~shares & ~np.isnan(columns.high)]
    if not shares.any() or not len(others) or np.median(others) <= 2:
        return np.zeros_like(shares)
    steps = np.diff(np.flatnonzero(shares))
    is_regular = len(steps) >= 3 and (steps == steps[0]).all() and abs(steps[0] * shares.sum() - columns.width) <= 3
    is_half = 2 * shares.sum() == columns.width and (steps == 1).all()
    return shares if is_regular or is_half else shares & [bool(_P_VALUE.search(name)) for name in columns.names]


def _running_numbers(columns: Columns) -> np.ndarray:
    """Whole numbers that rise down the table: a counter, which may start again, or a block's number."""
    steps = np.diff(columns.table, axis=0)
    up, down = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    one_way = (np.minimum(up, down) <= 0.1 * np.maximum(up, down)) & (np.maximum(up, down) >= 2)
    odd = _few(one_way & columns.whole & (columns.nonzero > 0.4), 0.2)
    for j in np.flatnonzero(odd).tolist():
        # A table may be sorted by one of its samples, which the others then follow.
        odd[j] = not columns.in_series[j] or columns.largest_correlation(j, ~odd) < 0.5
    return odd


def _uncorrelated_with_the_rest(columns: Columns) -> np.ndarray:
    """Samples agree on which genes are high. A gene's length or position does not."""
    odd = np.zeros(columns.width, bool)
    if columns.width > _MOST_SAMPLES or len(columns.table) < 50 or columns.in_series.all():
        return odd
    ranks = Columns(pd.DataFrame(columns.table).rank(pct=True).to_numpy(), None).standardised
    consensus = np.median(ranks, axis=1)
    agreement = consensus @ ranks / max(np.linalg.norm(consensus), 1e-300)
    odd = (agreement < 0.5) & columns.varies
    rest = agreement[~odd & columns.varies]
    if not odd.any() or not len(rest) or np.median(rest) < 0.7 or rest.min() < agreement[odd].max() + 0.25:
        return np.zeros_like(odd)
    # A column that runs against the others, as a reversed item does, is related to them.
    return _few(odd & (agreement > -0.5), 0.25) & ~columns.in_series


def _in_other_units(columns: Columns) -> np.ndarray:
    order = np.argsort(-columns.sd)[: columns.varies.sum()]
    sd, odd = columns.sd[order], np.zeros(columns.width, bool)
    for n_odd in range(min(5, len(order) // FEWEST_COLUMNS), 0, -1):
        rest_are_alike = sd[n_odd] < OTHER_UNITS * np.median(sd[n_odd:])
        holds_most = (sd[:n_odd] ** 2).sum() > (sd[n_odd:] ** 2).sum()
        odd[order[:n_odd]] = True
        if sd[n_odd - 1] > OTHER_UNITS * sd[n_odd] and rest_are_alike:
            chosen = np.flatnonzero(odd & (holds_most | ~columns.in_series)).tolist()
            return np.isin(np.arange(columns.width), [j for j in chosen if n_odd == 1 or columns.is_unrelated(j, ~odd)])
        odd[:] = False
    return odd


def _large_outliers(columns: Columns) -> np.ndarray:
    """Among counts, a column that is far more varied than counting makes it, and follows no other."""
    odd = np.zeros(columns.width, bool)
    largest = np.argsort(-columns.sd)[:3]
    others = ~np.isin(np.arange(columns.width), largest)
    for j in largest.tolist():
        stands_out = columns.sd[j] > OTHER_UNITS * np.quantile(columns.sd[others], 0.9)
        is_overdispersed = columns.sd[j] ** 2 > 3 * columns.mean[j]
        if stands_out and is_overdispersed and columns.nonzero[j] > 0.9 and columns.n_observed[j] >= 50:
            is_exempt = columns.in_series[j] or _GENE_SYMBOL.fullmatch(columns.names[j])
            odd[j] = (not is_exempt or _is_uniform(columns.table[:, j])) and columns.is_unrelated(j, others)
    return odd


def _is_uniform(column: np.ndarray) -> bool:
    """Kolmogorov's test at the 1% level."""
    values = np.sort(column[~np.isnan(column)])
    distance = np.abs((values - values[0]) / (values[-1] - values[0]) - np.linspace(0, 1, len(values))).max()
    return bool(distance < min(1.63 / np.sqrt(len(values)), 0.12))


def _background(columns: Columns) -> np.ndarray:
    """A name such as "age" tells only among numbered items or samples: in a corpus it is a term like any other."""
    named = [
        len(name) <= 30 and not ABOUT_THE_ROW.isdisjoint(map(str.lower, _WORD.findall(name))) for name in columns.names
    ]
    odd = ~columns.in_series & named
    if not odd.any() or columns.in_series.sum() >= 0.7 * (~odd).sum() > 0:
        return odd
    if not columns.are_amounts or columns.scale is not None or columns.width < 20 or odd.sum() > columns.width / 2:
        return np.zeros_like(odd)
    large = (columns.nonzero > 0.95) & (columns.mean > 2 * np.quantile(columns.mean[~odd], 0.95))
    return np.array([bool(each) and columns.is_unrelated(j, ~odd) for j, each in enumerate(odd & large)])
