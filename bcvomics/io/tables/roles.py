"""Tell from a column's cells whether it holds names, text or IDs."""

import re
from collections import Counter

import numpy as np

from ...core.notices import some, use
from ..source.notes import Notes
from .cells import TableBody
from .identifiers import names_an_identifier, suspected_identifiers
from .layout import Layout
from .numbers import MISSING_WORDS, is_number_like, is_text
from .options import TableOptions


def check_identifiers(
    values: np.ndarray, labels: list[str], layout: Layout, options: TableOptions, notes: Notes, *, leading: bool
) -> None:
    """Speak up about numeric IDs among the values. `leading` says that they begin in the table's first column."""
    for j, stands_out in suspected_identifiers(values, labels if layout.names else None).items():
        warning = f"Column {labels[j]!r} ({some([int(v) for v in values[:, j] if np.isfinite(v)], 3)}) could be IDs"
        if leading and j == 0 and options.row_names is None:
            ways = "row_names=True or row_names=False"
            if stands_out:
                raise ValueError(f"{warning} or values; pass {ways}.")
            notes.warn(
                "possible_ids", f"{warning} but is taken as values; pass {ways} to settle it.", concerns=[labels[j]]
            )
        elif stands_out and not (leading and j == 0):
            notes.warn(
                "possible_ids",
                f"{warning} but is taken as values; pass "
                + use(annotations=[*(options.annotations or ()), labels[j].replace(",", "?")])
                + " to set it aside.",
                concerns=[labels[j]],
            )


def spelled(cells: TableBody, column: int) -> list[str]:
    """A column's cells as text."""
    if column in cells.text:
        return cells.text[column].tolist()
    return [f"{value:.15g}" for value in cells.values[column]]


def is_empty(cells: TableBody, column: int) -> bool:
    """Whether a column has no content."""
    return not any(cells.text[column]) if column in cells.text else bool(np.isnan(cells.values[column]).all())


def holds_names(cells: TableBody, column: int) -> bool:
    """Whether the first column names the rows."""
    names = cells.layout.names
    if names is not None and (not names[column] or names_an_identifier(names[column])):
        return True
    written = [cell for cell in cells.text.get(column, ()) if cell not in MISSING_WORDS]
    if written and all(map(is_text, written[:100])):
        return True
    words = sum(map(is_text, written))
    if words and (2 * words < len(written) or set(filter(is_text, written)) <= set(cells.recurring_words())):
        if cells.recurring_words():
            return False
        row = next(i for i, cell in enumerate(cells.text[column]) if is_text(cell))
        cells.refuse(row, column, "is text among numbers; correct it, or pass row_names=True if these are names.")
    return words > 0 or any(re.fullmatch(r"0\d+", cell) for cell in written)


def holds_text(cells: TableBody, column: int, notes: Notes) -> bool:
    """Whether a column is mostly not numbers."""
    written = Counter(cells.text[column].tolist())
    for cell in MISSING_WORDS:
        del written[cell]
    numbers = sum(times for cell, times in written.items() if is_number_like(cell))
    if 2 * numbers >= written.total() or (numbers and set(filter(is_text, written)) <= set(cells.recurring_words())):
        return False
    if 10 * numbers > written.total():
        notes.warn(
            "mostly_text",
            f"Column {cells.label(column)!r} is mostly text, so its {numbers:,} numbers are not used as values.",
        )
    return True
