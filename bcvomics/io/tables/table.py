"""Plain tables, wide or long: decide which columns are names, annotations and values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core.notices import some
from ...core.wording import named, say, use
from ..source.content import check_shape
from ..source.notes import READ_CORPUS, Notes
from .assemble import Loaded, annotation_frame, numbered
from .cells import TableBody, read_cells
from .identifiers import annotation_columns, names_an_identifier, suspected_identifiers
from .layout import Layout, find_layout
from .numbers import MISSING_WORDS, is_number_like, is_text
from .records import find_separator, records

_SUMMARY = re.compile(r"(?:grand |sub)?totals?(?:[ _]score)?:?|sum|mean|average", re.IGNORECASE)


@dataclass(frozen=True)
class TableOptions:
    """The options of `read` that concern plain tables."""

    pivot: Sequence[str] | None = None
    sep: str | None = None
    decimal: str | None = None
    header: bool | int | None = None
    row_names: bool | str | None = None
    annotations: Sequence[str] | None = None


def read_table(data: bytes, options: TableOptions, notes: Notes) -> Loaded:
    """Read UTF-8 delimited text."""
    needs_names = options.pivot is not None and options.header is None
    layout = find_layout(data, options.sep or find_separator(data), needs_names or options.header, notes)
    kind = {",": "CSV", ";": "CSV", "\t": "TSV"}.get(layout.sep, "delimited text")
    if options.pivot is None:
        return Loaded(_read_wide(data, layout, options, notes), kind)
    row, column, _ = options.pivot
    return Loaded(_read_long(data, layout, options, notes), kind, f"{row!r} values", f"{column!r} values")


def _position(layout: Layout, name: str) -> int:
    names = layout.names or numbered(layout.width)
    if names.count(name) != 1:
        fault = "More than one column is" if name in names else "No column is"
        raise ValueError(f"{fault} called {name!r}; name one of {some(names, 10)}.")
    return names.index(name)


def _read_wide(data: bytes, layout: Layout, options: TableOptions, notes: Notes) -> AnnData:
    names = layout.names or [""] * layout.width
    listed = {_position(layout, name) for name in options.annotations or ()}
    aside = listed | annotation_columns(names)
    chosen = _position(layout, options.row_names) if isinstance(options.row_names, str) else None
    # A table may be indented by empty columns.
    indent = next(j for j, cell in enumerate(next(records(data, layout.sep, layout.offset)).cells) if cell or names[j])
    cells = read_cells(data, layout, {0, indent, chosen or 0, *aside}, options.decimal, notes)

    unused = {j for j, name in enumerate(names) if not name and _is_empty(cells, j)}
    columns = [j for j in range(layout.width) if j not in unused]
    if unused:
        notes.add("empty_columns", f"Skipped empty columns that have no name: {some(sorted(j + 1 for j in unused))}.")
    first = columns[0]
    if options.row_names is False and first not in listed:
        aside.discard(first)
    elif options.row_names is True or (options.row_names is None and _holds_names(cells, first)):
        chosen = first
    aside |= {j for j in cells.text.keys() - aside - unused - {chosen} if _holds_text(cells, j, notes)}
    aside = {j for j in aside if j != chosen}
    measured = [j for j in columns if j != chosen and j not in aside]
    if not measured:
        raise ValueError(
            f"No column holds values (found {some([cells.label(j) for j in columns])}); "
            + say("pass ", named("sep", "="), " if they are not split right, or read documents with ", READ_CORPUS, ".")
        )
    values = cells.numbers(measured, "correct it, write NA, or name the column in " + named("annotations", "="))
    labels = [cells.label(j) for j in measured]

    _check_identifiers(values, labels, layout, options, notes, leading=measured[0] == first)

    row_names = numbered(len(values)) if chosen is None else _spelled(cells, chosen)
    obs = annotation_frame(row_names, [(cells.label(j), cells.text[j]) for j in sorted(aside)])
    if chosen is None:
        notes.add("no_row_names", "No row names: rows are numbered from 1.")
    elif not any(map(is_text, row_names)):
        notes.add("numeric_row_names", f"Column {cells.label(chosen)!r} is taken as row names, not as values.")
    if aside:
        notes.add(
            "annotation_columns", f"Columns moved to annotations: {some([cells.label(j) for j in sorted(aside)], 10)}."
        )
    if layout.names and (unnamed := [j + 1 for j in measured if not names[j]]):
        notes.warn(
            "unnamed_columns",
            f"The header has no name for column {some(unnamed)}; check that it lines up with the values.",
        )
    for axis, name in (("row", row_names[-1]), ("column", labels[-1])):
        if _SUMMARY.fullmatch(name):
            notes.warn(
                "summary_line", f"The last {axis}, {name!r}, is taken as values; delete it if it sums up the others."
            )
    if len(measured) == 1 and aside and not obs.index.is_unique:
        pivot = (cells.label(first), cells.label(min(aside)), labels[0])
        notes.warn(
            "long_table",
            "This looks like a long table, with one value a row; pass ",
            use(pivot=pivot),
            " to get a matrix.",
        )
    return AnnData(values, obs=obs, var=annotation_frame(labels))


def _check_identifiers(
    values: np.ndarray, labels: list[str], layout: Layout, options: TableOptions, notes: Notes, *, leading: bool
) -> None:
    """Speak up about numeric IDs among the values. `leading` says that they begin in the table's first column."""
    for j, stands_out in suspected_identifiers(values, labels if layout.names else None).items():
        doubt = f"Column {labels[j]!r} ({some([int(v) for v in values[:, j] if np.isfinite(v)], 3)}) could be IDs"
        if leading and j == 0 and options.row_names is None:
            ways = say(use(row_names=True), " or ", use(row_names=False))
            if stands_out:
                raise ValueError(say(f"{doubt} or values; pass ", ways, "."))
            notes.warn(
                "possible_ids", f"{doubt} but is taken as values; pass ", ways, " to settle it.", concerns=[labels[j]]
            )
        elif stands_out and not (leading and j == 0):
            notes.warn(
                "possible_ids",
                f"{doubt} but is taken as values; pass ",
                use(annotations=[*(options.annotations or ()), labels[j]]),
                " to set it aside.",
                concerns=[labels[j]],
            )


def _spelled(cells: TableBody, column: int) -> list[str]:
    if column in cells.text:
        return cells.text[column].tolist()
    return [f"{value:.15g}" for value in cells.values[column]]


def _is_empty(cells: TableBody, column: int) -> bool:
    return not any(cells.text[column]) if column in cells.text else bool(np.isnan(cells.values[column]).all())


def _holds_names(cells: TableBody, column: int) -> bool:
    names = cells.layout.names
    if names is not None and (not names[column] or names_an_identifier(names[column])):
        return True
    written = [cell for cell in cells.text.get(column, ()) if cell not in MISSING_WORDS]
    if written and all(map(is_text, written[:100])):
        return True
    words = sum(map(is_text, written))
    if words and 2 * words < len(written):
        row = next(i for i, cell in enumerate(cells.text[column]) if is_text(cell))
        cells.refuse(
            row, column, say("is text among numbers; correct it, or pass ", use(row_names=True), " if these are names.")
        )
    return words > 0 or any(re.fullmatch(r"0\d+", cell) for cell in written)


def _holds_text(cells: TableBody, column: int, notes: Notes) -> bool:
    written = Counter(cells.text[column].tolist())
    for cell in MISSING_WORDS:
        del written[cell]
    numbers = sum(times for cell, times in written.items() if is_number_like(cell))
    if 2 * numbers >= written.total():
        return False
    if 10 * numbers > written.total():
        notes.warn(
            "mostly_text",
            f"Column {cells.label(column)!r} is mostly text, so its {numbers:,} numbers are not used as values.",
        )
    return True


def _read_long(data: bytes, layout: Layout, options: TableOptions, notes: Notes) -> AnnData:
    row, column, value = (_position(layout, name) for name in options.pivot or ())
    others = sorted(set(range(layout.width)) - {row, column, value})
    cells = read_cells(data, layout, {row, column, *others}, options.decimal, notes)
    for key in (row, column):
        for blank in np.flatnonzero(cells.text[key] == "").tolist():
            cells.refuse(blank, key, "is empty; give every value both of its names.")
    (i, row_names), (j, column_names) = pd.factorize(cells.text[row]), pd.factorize(cells.text[column])
    check_shape(len(row_names), len(column_names))
    cell = i * len(column_names) + j
    for repeat in np.flatnonzero(pd.Index(cell).duplicated()).tolist():
        raise ValueError(
            f"Lines {cells.line(int((cell == cell[repeat]).argmax()))} and {cells.line(repeat)} both give a value for "
            f"{row_names[i[repeat]]!r} and {column_names[j[repeat]]!r}; average or remove the repeats first."
        )
    values = np.full((len(row_names), len(column_names)), np.nan)
    values[i, j] = cells.numbers([value])[:, 0]
    if others:
        notes.add("left_out_of_pivot", f"Columns left out of the pivot: {some([cells.label(k) for k in others], 10)}.")
    return AnnData(values, obs=annotation_frame(row_names), var=annotation_frame(column_names))
