"""Parse the rows of a delimited table, with every fault traced to its line."""

import warnings
from dataclasses import dataclass
from io import BytesIO
from itertools import islice
from typing import NoReturn

import numpy as np
import pandas as pd

from ...core.notices import count
from ...core.wording import say, use
from ..source.content import check_shape, count_lines
from ..source.notes import Notes
from .layout import Layout
from .numbers import MISSING_WORDS, decimal_mark, is_ambiguous, is_text, to_numbers
from .records import records
from .widths import check_widths

_Columns = dict[int, np.ndarray]


@dataclass
class TableBody:
    """A table's non-blank rows. Each column is either in `text`, as written, or in `values`."""

    data: bytes
    layout: Layout
    decimal: str | None
    values: _Columns
    text: _Columns
    rows: np.ndarray

    def label(self, column: int) -> str:
        """A column's name, or failing that its number."""
        return (self.layout.names[column] if self.layout.names else "") or str(column + 1)

    def line(self, row: int) -> int:
        """The line of the file on which a row starts."""
        return next(islice(records(self.data, self.layout.sep, self.layout.offset), self.rows[row], None)).line

    def refuse(self, row: int, column: int, fault: str) -> NoReturn:
        """Raise an error about one text cell."""
        cell = self.text[column][row][:40]
        raise ValueError(f"Line {self.line(row)}, column {self.label(column)!r}: {cell!r} " + fault)

    def numbers(self, columns: list[int], remedy: str = "correct it or write NA") -> np.ndarray:
        """These columns as a matrix, refusing any cell that is neither a number nor missing."""
        parsed = dict(self.values)
        for column in sorted(self.text.keys() & set(columns)):
            cells = self.text[column]
            if self.decimal is None:
                for row in (row for row, cell in enumerate(cells) if "," in cell and is_ambiguous(cell)):
                    marks = say(use(decimal=","), " or ", use(decimal="."))
                    self.refuse(row, column, say("has a decimal or a thousands comma; pass ", marks, "."))
            parsed[column], bad = to_numbers(cells, self.decimal or ".")
            if bad.any():
                self.refuse(int(bad.argmax()), column, say("is not a number; ", remedy, "."))
        return np.array([parsed[column] for column in columns], dtype=np.float64).T


def read_cells(data: bytes, layout: Layout, as_text: set[int], decimal: str | None, notes: Notes) -> TableBody:
    """Parse the rows. The columns in `as_text`, and any that are not plain numbers, keep their spelling."""
    check_shape(count_lines(data, layout.offset), layout.width)
    check_widths(data, layout)
    top = [row.cells for row in islice(records(data, layout.sep, layout.offset), max(2, 2000 // layout.width))]
    top = [cells for cells in top if len(cells) >= layout.width]
    mark = decimal or decimal_mark(cell for cells in top for j, cell in enumerate(cells) if j not in as_text)
    # Naming the evident text columns now saves a second pass over the file.
    keep = as_text | {j for cells in top for j, cell in enumerate(cells[: layout.width]) if is_text(cell)}
    values, text = _parse(data, layout, keep, mark or ".")
    if mark is None:
        mark = decimal_mark(cell for j in text.keys() - as_text for cell in text[j])
        if mark == ",":
            values, text = _parse(data, layout, keep, mark)
    if mark == "," and decimal is None:
        notes.add("decimal_comma", "Commas in numbers are read as decimal marks.")
    points = (cell for cells in top for j, cell in enumerate(cells) if j in values and is_ambiguous(cell))
    if mark is None and layout.sep == ";" and (example := next(points, None)):
        notes.warn(
            "decimal_point",
            f"The point in {example} is read as a decimal mark; pass ",
            use(decimal=","),
            " if it groups thousands.",
        )

    blank = np.logical_and.reduce([column == "" for column in text.values()])
    for column in values.values():
        if blank.any():
            blank &= np.isnan(column)
    rows = np.flatnonzero(~blank)
    if not len(rows):
        raise ValueError("The table has no rows; export it again.")
    if inner := int(blank[: rows[-1]].sum()):
        notes.add("blank_rows", f"Skipped {count(inner, 'blank row')}.")
    if blank.any():
        values, text = ({j: column[rows] for j, column in part.items()} for part in (values, text))
    return TableBody(data, layout, mark, values, text, rows)


def _parse(data: bytes, layout: Layout, keep: set[int], decimal: str) -> tuple[_Columns, _Columns]:
    frame = _read_csv(data, layout, list(range(layout.width)), keep, decimal)
    numeric = [j for j, dtype in enumerate(frame.dtypes) if j not in keep and dtype.kind in "iuf"]
    late = sorted(set(range(layout.width)) - keep - set(numeric))
    text = {j: _trimmed(frame[j]) for j in sorted(keep)}
    if late:
        again = _read_csv(data, layout, late, set(late), decimal)
        text |= {j: _trimmed(again[j]) for j in late}
    return {j: column.to_numpy() for j, column in frame.items() if j not in text}, text


def _trimmed(column: pd.Series) -> np.ndarray:
    return np.fromiter(map(str.strip, column.to_numpy()), dtype=object, count=len(column))


def _has_space_before_quote(data: bytes) -> bool:
    # Searching the bytes for the pair is several times slower.
    codes = np.frombuffer(data, np.uint8)
    chunks = (codes[i : i + 2**18 + 1] for i in range(0, len(data), 2**18))
    return b'"' in data and any(((chunk[1:] == ord('"')) & (chunk[:-1] == ord(" "))).any() for chunk in chunks)


def _read_csv(
    data: bytes, layout: Layout, columns: list[int], keep: set[int], decimal: str, *, in_pieces: bool = True
) -> pd.DataFrame:
    stream = BytesIO(data)
    stream.seek(layout.offset)
    with warnings.catch_warnings():
        # Columns of mixed type are read again as text.
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        try:
            return pd.read_csv(
                stream,
                sep=r"\s+" if layout.sep == " " else layout.sep,
                header=None,
                names=range(layout.width),
                usecols=columns,
                index_col=False,
                # A leading space, trimmed afterwards, keeps the gene "NA" from becoming a missing value.
                converters=dict.fromkeys(keep, " ".__add__),
                na_values=MISSING_WORDS,
                keep_default_na=False,
                decimal=decimal,
                # It slows the parser by a third, and only quoted cells need it.
                skipinitialspace=_has_space_before_quote(data),
                skip_blank_lines=False,
                low_memory=in_pieces and layout.width < 1000,
            )
        except pd.errors.ParserError as error:
            if in_pieces:
                # pandas refuses a piece that holds only blank lines.
                return _read_csv(data, layout, columns, keep, decimal, in_pieces=False)
            *_, last = records(data, layout.sep, layout.offset)
            raise ValueError(f"Line {last.line} cannot be parsed ({error}); check its quotes.") from None
