"""Parse the rows of a delimited table, with every fault traced to its line."""

from collections import Counter
from collections.abc import Callable, Set
from dataclasses import dataclass, field
from itertools import islice
from typing import NoReturn

import numpy as np
import pandas as pd

from ...core.notices import count, use
from ..source.content import check_shape, count_lines
from ..source.notes import Notes
from .layout import Layout
from .numbers import decimal_mark, is_ambiguous, is_number_like, is_text, to_numbers
from .parsing import Columns, parse_columns
from .records import records, telling_columns
from .widths import check_widths
from .words import advice_on_unlisted, could_be_an_answer, plain, replaced

_MOST_CODES = 3


@dataclass
class TableBody:
    """A table's non-blank rows. Each column is either in `text`, as written, or in `values`."""

    data: bytes
    layout: Layout
    decimal: str | None
    values: Columns
    text: Columns
    rows: np.ndarray
    levels: dict[str, float] = field(default_factory=dict)
    _with_levels: set[int] = field(default_factory=set)
    _recurring: list[str] | None = None

    def label(self, column: int) -> str:
        """A column's name, or failing that its number."""
        return (self.layout.names[column] if self.layout.names else "") or str(column + 1)

    def line(self, row: int) -> int:
        """The line of the file on which a row starts. A binary table is counted as if its names were line 1."""
        if not self.data:
            return row + 2
        return next(islice(records(self.data, self.layout.sep, self.layout.offset), self.rows[row], None)).line

    def refuse(self, row: int, column: int, fault: str) -> NoReturn:
        """Raise an error about one text cell."""
        cell = self.text[column][row][:40]
        raise ValueError(f"Line {self.line(row)}, column {self.label(column)!r}: {cell!r} " + fault)

    def replace_words(self, numbers: dict[str, float], columns: Set[int]) -> None:
        """Spell these words as their numbers, in those of the columns that have text."""
        self.levels = {word: number for word, number in numbers.items() if not np.isnan(number)}
        if numbers:
            with_text = self.text.keys() & columns
            self._with_levels = {j for j in with_text if self.levels.keys() & map(plain, pd.unique(self.text[j]))}
            self.text |= {j: replaced(self.text[j], numbers, self.decimal or ".") for j in with_text}

    def recurring_words(self) -> list[str]:
        """The few words that stand among the numbers of several columns, as codes for a missing value do."""
        if self._recurring is None:
            columns: Counter[str] = Counter()
            for cells in self.text.values():
                distinct = pd.unique(cells)
                words = list(islice(filter(is_text, distinct), _MOST_CODES + 1))
                if len(words) <= _MOST_CODES and any(map(is_number_like, distinct)):
                    columns.update(words)
            # A spreadsheet's errors, such as #DIV/0!, are faults to correct.
            self._recurring = [word for word, times in columns.most_common(10) if times > 1 and word[0] != "#"]
        return self._recurring

    def numbers(self, columns: list[int], remedy: str = "correct it or write NA") -> np.ndarray:
        """These columns as a matrix, refusing any cell that is neither a number nor missing."""
        for column in sorted(self._with_levels.intersection(columns)):
            if words := list(filter(could_be_an_answer, pd.unique(self.text[column]))):
                fault = f"is not among `levels`; {advice_on_unlisted(words, self.levels)}."
                self.refuse(int(np.argmax(self.text[column] == words[0])), column, fault)
        parsed = dict(self.values)
        for column in sorted(self.text.keys() & set(columns)):
            cells = self.text[column]
            if self.decimal is None:
                for row in (row for row, cell in enumerate(cells) if "," in cell and is_ambiguous(cell)):
                    marks = 'decimal="," or decimal="."'
                    self.refuse(row, column, f"has a decimal or a thousands comma; pass {marks}.")
            parsed[column], bad = to_numbers(cells, self.decimal or ".")
            if bad.any():
                if cells[bad.argmax()] in (codes := self.recurring_words()):
                    advice = use(missing=[code.replace(",", "") for code in codes])
                    remedy = "if it stands for a missing value, pass " + advice
                self.refuse(int(bad.argmax()), column, f"is not a number; {remedy}.")
        return np.array([parsed[column] for column in columns], dtype=np.float64).T


Parser = Callable[[set[int]], TableBody]
"""Gives a table's rows, with the columns at these positions as text."""


def frame_cells(frame: pd.DataFrame, layout: Layout, as_text: set[int]) -> TableBody:
    """The rows of a table that is parsed already."""
    numeric = [j for j, dtype in enumerate(frame.dtypes) if dtype.kind in "biuf" and j not in as_text]
    matrix = frame.iloc[:, numeric].to_numpy(dtype=np.float64, na_value=np.nan)
    text = {}
    for j in set(range(layout.width)) - set(numeric):
        column = frame.iloc[:, j].astype(object)
        text[j] = np.array([_written(cell) for cell in column.where(column.notna(), "")], dtype=object)
    return TableBody(b"", layout, ".", dict(zip(numeric, matrix.T, strict=True)), text, np.arange(len(frame)))


def _written(cell: object) -> str:
    return repr(float(cell)).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()


def read_cells(data: bytes, layout: Layout, as_text: set[int], decimal: str | None, notes: Notes) -> TableBody:
    """Parse the rows. The columns in `as_text`, and any that are not plain numbers, keep their spelling."""
    check_shape(count_lines(data, layout.offset), layout.width)
    check_widths(data, layout)
    # The first filled column may hold names, and empty ones may indent it.
    names = layout.names or [""] * layout.width
    first = next(records(data, layout.sep, layout.offset)).cells
    as_text = as_text | {0, next((j for j, cell in enumerate(first[: layout.width]) if cell or names[j]), 0)}
    top = [row.cells for row in islice(records(data, layout.sep, layout.offset), max(2, 2000 // layout.width))]
    shown = [(j, cells[j]) for cells in top if len(cells) >= layout.width for j in telling_columns(layout.width)]
    mark = decimal or decimal_mark(cell for j, cell in shown if j not in as_text)
    # Naming the evident text columns now saves a second pass over the file.
    keep = as_text | {j for j, cell in shown if is_text(cell)}
    values, text = parse_columns(data, layout, keep, mark or ".")
    if mark is None:
        mark = decimal_mark(cell for j in text.keys() - as_text for cell in text[j])
        if mark == ",":
            values, text = parse_columns(data, layout, keep, mark)
    if mark == "," and decimal is None:
        notes.add("decimal_comma", "Commas in numbers are read as decimal marks.")
    points = (cell for j, cell in shown if j in values and is_ambiguous(cell))
    if mark is None and layout.sep == ";" and (example := next(points, None)):
        notes.warn(
            "decimal_point",
            f'The point in {example} is read as a decimal mark; pass decimal="," if it groups thousands.',
        )

    blank = np.logical_and.reduce([column == "" for column in text.values()])
    for column in values.values():
        if not blank.any():
            break
        blank &= np.isnan(column)
    rows = np.flatnonzero(~blank)
    if not len(rows):
        raise ValueError("The table has no rows; export it again.")
    if inner := int(blank[: rows[-1]].sum()):
        notes.add("blank_rows", f"Skipped {count(inner, 'blank row')}.")
    if blank.any():
        values, text = ({j: column[rows] for j, column in part.items()} for part in (values, text))
    return TableBody(data, layout, mark, values, text, rows)
