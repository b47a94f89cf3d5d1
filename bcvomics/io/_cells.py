"""Parse the rows of a delimited table, with every fault traced to its line."""

import re
import warnings
from dataclasses import dataclass
from io import BytesIO
from itertools import islice
from typing import NoReturn

import numpy as np
import pandas as pd

from ._layout import Layout
from ._notes import Notes, count
from ._numbers import MISSING, decimal_mark, is_ambiguous, is_text, to_numbers
from ._records import records
from ._source import check_shape

_QUOTED = re.compile(rb'"[^"]*"')


@dataclass
class Cells:
    """A table's non-blank rows. Columns in `text` are as written; the others are in `values`, which spans them all."""

    data: bytes
    layout: Layout
    decimal: str | None
    values: np.ndarray
    text: dict[int, np.ndarray]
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
        raise ValueError(f"Line {self.line(row)}, column {self.label(column)!r}: {cell!r} {fault}")

    def numbers(self, columns: list[int], remedy: str = "correct it or write NA") -> np.ndarray:
        """These columns as a matrix, refusing any cell that is neither a number nor missing."""
        for column in sorted(self.text.keys() & set(columns)):
            cells = self.text[column]
            if self.decimal is None:
                for row in (row for row, cell in enumerate(cells) if "," in cell and is_ambiguous(cell)):
                    self.refuse(row, column, "has a decimal or a thousands comma; pass decimal=',' or decimal='.'.")
            self.values[:, column], bad = to_numbers(cells, self.decimal or ".")
            if bad.any():
                self.refuse(int(bad.argmax()), column, f"is not a number; {remedy}.")
        return self.values.take(columns, axis=1)


def read_cells(data: bytes, layout: Layout, as_text: set[int], decimal: str | None, notes: Notes) -> Cells:
    """Parse the rows. The columns in `as_text`, and any that are not plain numbers, keep their spelling."""
    check_shape(data.count(b"\n", layout.offset), layout.width)
    _check_widths(data, layout)
    top = [row.cells for row in islice(records(data, layout.sep, layout.offset), max(2, 5000 // layout.width))]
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
        notes.add("Commas in numbers are read as decimal marks.")

    blank = np.isnan(values).all(axis=1)
    for column in text.values():
        blank &= column == ""
    rows = np.flatnonzero(~blank)
    if not len(rows):
        raise ValueError("The table has no rows; export it again.")
    if inner := int(blank[: rows[-1]].sum()):
        notes.add(f"Skipped {count(inner, 'blank row')}.")
    if blank.any():
        values, text = values[rows], {j: column[rows] for j, column in text.items()}
    return Cells(data, layout, mark, values, text, rows)


def _parse(data: bytes, layout: Layout, keep: set[int], decimal: str) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    frame = _read_csv(data, layout, list(range(layout.width)), keep, decimal)
    numeric = [j for j, dtype in enumerate(frame.dtypes) if j not in keep and dtype.kind in "iuf"]
    late = sorted(set(range(layout.width)) - keep - set(numeric))
    text = {j: _trimmed(frame[j]) for j in sorted(keep)}
    if late:
        again = _read_csv(data, layout, late, set(late), decimal)
        text |= {j: _trimmed(again[j]) for j in late}
    values = np.full(frame.shape, np.nan, order="F")
    values[:, numeric] = frame[numeric].to_numpy(dtype=np.float64)
    return values, text


def _trimmed(column: pd.Series) -> np.ndarray:
    return np.array([cell.strip() for cell in column.tolist()], dtype=object)


def _read_csv(data: bytes, layout: Layout, columns: list[int], keep: set[int], decimal: str) -> pd.DataFrame:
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
                na_values=MISSING,
                keep_default_na=False,
                decimal=decimal,
                skipinitialspace=True,
                skip_blank_lines=False,
                # In pieces, pandas pays for every column once a piece, and refuses a piece of blank lines.
                low_memory=layout.width < 1000 and b"\n" * 500 not in data,
            )
        except pd.errors.ParserError as error:
            *_, last = records(data, layout.sep, layout.offset)
            raise ValueError(f"Line {last.line} cannot be parsed ({error}); check its quotes.") from None


def _check_widths(data: bytes, layout: Layout) -> None:
    """Refuse ragged rows, which pandas would pad with missing values or cut short."""
    stream = BytesIO(data)
    stream.seek(layout.offset)
    sep = layout.sep.encode()

    def fits(line: bytes) -> bool:
        if b'"' in line:
            end = line.rfind(b'"') + 1
            if line.count(b'"', 0, end) % 2:
                return False
            line = _QUOTED.sub(b"x", line[:end]) + line[end:]
        return (len(line.split()) if sep == b" " else line.count(sep) + 1) == layout.width or line.isspace()

    if all(map(fits, stream)):
        return
    for line, _, cells in records(data, layout.sep, layout.offset):
        if any("\n" in cell and cell.count(layout.sep) >= max(layout.width - 1, 2) for cell in cells):
            raise ValueError(f"Line {line} opens a quote that swallows the rows below; close it or remove it.")
        if any(cells) and (len(cells) < layout.width or any(cells[layout.width :])):
            raise ValueError(
                f"Line {line} ({cells[0][:40]!r}) has {count(len(cells), 'field')} where the table has "
                f"{layout.width}; complete or delete it, or pass sep= if {layout.sep!r} is not the separator."
            )
