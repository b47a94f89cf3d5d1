"""Tell logs from values on a linear scale."""

import numpy as np

from ...matrix import blocks
from ...notices import Notice, alert
from ...prepare.survey import Labels
from ...prepare.surveyed import Surveyed
from ...wording import either, say, use

# Scanners report up to 2^16 or 2^20, so logged data ends near 20 and raw data in the thousands.
LARGEST_LOG = 30
_MOST_ROWS, _FEWEST_COLUMNS, _CHECKED = 50, 50, 4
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
        remedy = either(say("Pass ", use(layer=labels.before_logs), ", which has them."), "Leave out --recipe.")
        return alert("logged", "The recipe took logs, but sources add up only in the values from before. ", remedy)
    if found.whole_numbers or found.high.max() > LARGEST_LOG or len(found.high) < _FEWEST_COLUMNS:
        return None
    table = blocks.dense(data.sample.block[:: -(-len(data.sample.rows) // _MOST_ROWS)])
    if (kind := _of_counts(table) or _of_intensities(table)) is None:
        return None
    return alert(
        "logged",
        f"The values look like logs (the largest is {found.high.max():.3g}), but sources add up only on a linear ",
        say("scale. Use the values from before, or undo the logs with "),
        either(f"adata.X = {_UNDOING[kind]}", use(unlog=kind)),
        "." if kind == "log1p" else ", if that was their base.",
        labels.other_matrices,
    )


def _of_counts(table: np.ndarray) -> str | None:
    """In each row of normalised counts, the values are multiples of the smallest."""
    rows = [values for row in table if len(values := np.unique(row[row > 0])) > 2]
    for kind, base in (("log1p", np.e), ("log2p1", 2)):
        multiples = [np.expm1(row[1:] * np.log(base)) / np.expm1(row[0] * np.log(base)) for row in rows]
        n_whole = sum(np.all(np.abs(each - np.rint(each))[:_CHECKED] < 0.02) and each[0] > 1.5 for each in multiples)
        if n_whole > len(rows) / 2:
            return kind
    return None


def _of_intensities(table: np.ndarray) -> str | None:
    """Logs give all rows much the same mean, and large values no more spread than middling ones.

    So do some spectra, but there neighbouring columns vary together.
    """
    table = table[:, ~np.isnan(table).all(axis=0)]
    means, top = np.nanmean(table, axis=0), np.nanmax(table)
    deviations = np.nan_to_num(table - means)
    _, middling, large = (np.median(part) for part in np.array_split(deviations.std(axis=0)[np.argsort(means)], 3))
    is_smooth = np.mean(np.diff(deviations, axis=1) ** 2) < np.mean(deviations**2)
    are_level = deviations.mean(axis=1).std() < 0.3 * means.std() and deviations.std() < means.std()
    if is_smooth or not are_level or large > 1.3 * middling or not 3 < top < 10 * np.median(means[means > 0]):
        return None
    return "log10" if top < 7 else "log2p1" if np.nanmin(table) == 0 else "log2"
