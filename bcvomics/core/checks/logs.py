"""Tell logs from values on a linear scale."""

import numpy as np

from ..matrix import blocks
from ..notices import Notice, alert, use
from ..prepare.survey import Labels, Surveyed

# Scanners report up to 2^16 or 2^20, so logged data ends near 20 and raw data in the thousands.
LARGEST_LOG = 30
# Each kind of log, with its base and what was added first.
LOGS = {"log2": (2.0, 0), "log10": (10.0, 0), "log": (np.e, 0), "log1p": (np.e, 1), "log2p1": (2.0, 1)}
_MOST_ROWS, _FEWEST_COLUMNS, _MANY_COLUMNS, _CHECKED = 50, 9, 50, 4
# How each kind of log is undone, in Python.
_UNDOING = {
    "log1p": "np.expm1(adata.X)",
    "log2p1": "np.expm1(adata.X * np.log(2))",
    "log2": "2 ** adata.X",
    "log10": "10 ** adata.X",
}


def logged_alert(data: Surveyed, labels: Labels) -> Notice | None:
    """That the values are logs, in which sources do not add up."""
    found = data.found
    if labels.before_logs is not None:
        remedy = f"Pass {use(layer=labels.before_logs)}, which has them."
        return alert("logged", f"The recipe took logs, but sources add up only in the values from before. {remedy}")
    if found.whole_numbers or found.high.max() > LARGEST_LOG or len(found.high) < _FEWEST_COLUMNS:
        return None
    table = blocks.dense(data.sample.block[:: -(-len(data.sample.rows) // _MOST_ROWS)])
    if (kind := _of_counts(table) or _of_intensities(table)) is None:
        return None
    return alert(
        "logged",
        f"The values look like logs (the largest is {found.high.max():.3g}), but sources add up only on a linear "
        f"scale. Use the values from before, or undo the logs with adata.X = {_UNDOING[kind]}"
        + ("." if kind == "log1p" else ", if that was their base.")
        + f"{labels.other_matrices}",
    )


def _of_counts(table: np.ndarray) -> str | None:
    """The log whose undoing makes the table more like normalised counts than it is."""
    table = np.nan_to_num(table)
    table = table[table.any(axis=1)]
    for kind, base in (("log1p", np.e), ("log2p1", 2)):
        undone = np.expm1(table * np.log(base))
        if _off_multiples(undone) < min(0.02, _off_multiples(table) / 10):
            return kind
        if len(table) > 2 and _off_one_total(undone) < min(1e-4, _off_one_total(table) / 10):
            # Equal totals do not show whether 1 was added first, but only then are there zeros.
            return "log2" if base == 2 and table.min() != 0 else kind
    return None


def _off_multiples(table: np.ndarray) -> float:
    """How far a typical row's lowest values are from whole multiples of one step. Those of counts are at zero."""
    rows = [values[: _CHECKED + 1] for row in table if len(values := np.unique(row[row > 0])) > 2]
    multiples = [row[1:] / row[0] for row in rows]
    scaled = [np.abs(each - np.rint(each)).max() if each[0] > 1.5 else 1.0 for each in multiples]
    return min(np.median(scaled), np.quantile(np.abs(table - np.rint(table))[table > 0], 0.9)) if rows else 1.0


def _off_one_total(table: np.ndarray) -> float:
    return np.ptp(table.sum(axis=1)) / np.abs(table).sum(axis=1).max()


def _of_intensities(table: np.ndarray) -> str | None:
    """In logs, large values have no more spread than middling ones, and a row's depth adds the same to all of them.

    Some spectra are like that too, but there neighbouring columns vary together.
    """
    table = table[:, ~np.isnan(table).all(axis=0)]
    means, top = np.nanmean(table, axis=0), np.nanmax(table)
    if not 3 < top < 10 * np.median(means[means > 0]):
        return None
    deviations = np.nan_to_num(table - means)
    depths = deviations.mean(axis=1)
    rest, thirds = deviations - depths[:, None], np.array_split(np.argsort(means), 3)
    (_, middling, large), (_, size, large_size) = (
        [np.median(each[third]) for third in thirds] for each in (deviations.std(axis=0), means)
    )
    # The thirds of a narrow table can be close in size, so its spread must also grow more slowly than that of counts.
    is_even = large <= 1.3 * middling and (len(means) >= _MANY_COLUMNS or large**2 * size < middling**2 * large_size)
    # On a linear scale, depth moves a column in proportion to its mean, and the two sides of this are equal.
    depth_adds = depths @ rest @ means * means.mean() < depths @ depths * len(means) * means.var() / 2
    is_smooth = np.mean(np.diff(rest, axis=1) ** 2) < np.mean(rest**2)
    if is_smooth or not is_even or rest.std() >= means.std() or not (depth_adds or depths.std() < 0.3 * means.std()):
        return None
    return "log10" if top < 7 else "log2p1" if np.nanmin(table) == 0 else "log2"
