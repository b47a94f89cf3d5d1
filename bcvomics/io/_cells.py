"""Parse the rows of a delimited table, with every fault traced to its line."""

import csv
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Set
from dataclasses import dataclass, field
from functools import cached_property
from io import BytesIO
from itertools import islice, product
from typing import NoReturn

import numpy as np
import pandas as pd

from ..core.notices import count, use
from ._layout import Layout, check_widths, records, sampled_columns
from ._levels import advice_on_unlisted, could_be_an_answer, plain, replaced
from ._source import Request, check_shape
from ._spelling import MISSING_WORDS, decimal_mark, is_ambiguous, is_number_like, is_text, to_numbers

_MOST_CODES = 3

Columns = dict[int, np.ndarray]
# pandas spends about as long on setting up a column as on parsing a thousand cells.
_WIDE = 1000
_CELLS_AT_A_TIME = 2**20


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

    def line(self, row: int) -> int:
        """The line of the file on which a row starts. A binary table is counted as if its names were line 1."""
        if not self.data:
            return row + 2
        return next(islice(records(self.data, self.layout.sep, self.layout.offset), self.rows[row], None)).line

    def refuse(self, row: int, column: int, fault: str) -> NoReturn:
        """Raise an error about one text cell."""
        cell = self.text[column][row][:40]
        raise ValueError(f"Line {self.line(row)}, column {self.layout.labels[column]!r}: {cell!r} " + fault)

    def replace_words(self, numbers: dict[str, float], columns: Set[int]) -> None:
        """Spell these words as their numbers, in those of the columns that have text."""
        self.levels = {word: number for word, number in numbers.items() if not np.isnan(number)}
        if numbers:
            with_text = self.text.keys() & columns
            self._with_levels = {j for j in with_text if self.levels.keys() & map(plain, pd.unique(self.text[j]))}
            self.text |= {j: replaced(self.text[j], numbers, self.decimal or ".") for j in with_text}

    @cached_property
    def recurring_words(self) -> list[str]:
        """The few words that stand among the numbers of several columns, as codes for a missing value do."""
        columns: Counter[str] = Counter()
        for cells in self.text.values():
            distinct = pd.unique(cells)
            words = list(islice(filter(is_text, distinct), _MOST_CODES + 1))
            if len(words) <= _MOST_CODES and any(map(is_number_like, distinct)):
                columns.update(words)
        # A spreadsheet's errors, such as #DIV/0!, are faults to correct.
        return [word for word, times in columns.most_common(10) if times > 1 and word[0] != "#"]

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
                    self.refuse(row, column, 'has a decimal or a thousands comma; pass decimal="," or decimal=".".')
            # The first column had no say in the table's decimal mark, since it might have held names.
            parsed[column], bad = to_numbers(cells, self.decimal or (column == 0 and decimal_mark(cells)) or ".")
            if bad.any():
                if cells[bad.argmax()] in (codes := self.recurring_words):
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


def read_cells(data: bytes, layout: Layout, as_text: set[int], request: Request) -> TableBody:
    """Parse the rows. The columns in `as_text`, and any that are not plain numbers, keep their spelling."""
    decimal, notes = request.decimal, request.notes
    check_shape(data.count(b"\n", layout.offset), layout.width)
    check_widths(data, layout)
    # The first filled column may hold names, and empty ones may indent it.
    names = layout.names or [""] * layout.width
    first = next(records(data, layout.sep, layout.offset)).cells
    as_text = as_text | {0, next((j for j, cell in enumerate(first[: layout.width]) if cell or names[j]), 0)}
    top = [row.cells for row in islice(records(data, layout.sep, layout.offset), max(2, 2000 // layout.width))]
    shown = [(j, cells[j]) for cells in top if len(cells) >= layout.width for j in sampled_columns(layout.width)]
    mark = decimal or decimal_mark(cell for j, cell in shown if j not in as_text)
    # Naming the evident text columns now saves a second pass over the file.
    keep = as_text | {j for j, cell in shown if is_text(cell)}
    values, text = parse_columns(data, layout, keep, mark or ".")
    if mark is None:
        mark = decimal_mark(cell for j in text.keys() - as_text for cell in text[j])
        if mark == ",":
            values, text = parse_columns(data, layout, keep, mark)
    if mark == "," and decimal is None:
        notes.add("assumed", "Commas in numbers are read as decimal marks.")
    points = (cell for j, cell in shown if j in values and is_ambiguous(cell))
    if mark is None and layout.sep == ";" and (example := next(points, None)):
        notes.warn(
            "assumed",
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
        notes.add("left_out", f"Skipped {count(inner, 'blank row')}.")
    if blank.any():
        values, text = ({j: column[rows] for j, column in part.items()} for part in (values, text))
    return TableBody(data, layout, mark, values, text, rows)


def parse_columns(data: bytes, layout: Layout, keep: set[int], decimal: str) -> tuple[Columns, Columns]:
    """The columns of plain numbers, and as text the others and those in `keep`."""
    if layout.width >= _WIDE:
        return _parse_wide(data, layout, keep, decimal)
    frame = _read_csv(data, layout, list(range(layout.width)), keep, decimal)
    numeric = [j for j, dtype in enumerate(frame.dtypes) if j not in keep and dtype.kind in "iuf"]
    late = sorted(set(range(layout.width)) - keep - set(numeric))
    text = {j: _trimmed(frame[j]) for j in sorted(keep)}
    if late:
        again = _read_csv(data, layout, late, set(late), decimal)
        text |= {j: _trimmed(again[j]) for j in late}
    return {j: column.to_numpy() for j, column in frame.items() if j not in text}, text


def _parse_wide(data: bytes, layout: Layout, keep: set[int], decimal: str) -> tuple[Columns, Columns]:
    """Parse the numbers as one long column."""
    text: dict[int, list[str]] = {j: [] for j in sorted(keep)}
    slabs, late = [], set()
    rows = _split_rows(data, layout)
    while slab := list(islice(rows, max(_CELLS_AT_A_TIME // layout.width, 1))):
        for cells, (j, column) in product(slab, text.items()):
            column.append(cells[j].decode().strip())
            cells[j] = b""
        # The 0 keeps empty cells at the end from passing for the end of the text.
        stream = BytesIO(b"\n".join([*map(b"\n".join, slab), b"0"]))
        options = {"na_values": MISSING_WORDS, "keep_default_na": False, "skip_blank_lines": False, "low_memory": False}
        parsed = pd.read_csv(stream, sep="\x1f", names=[0], decimal=decimal, quoting=csv.QUOTE_NONE, **options)[0][:-1]
        if parsed.dtype.kind not in "iuf":
            written = parsed.fillna("").astype(str).str.strip().to_numpy(dtype=object)
            parsed, bad = to_numbers(written, decimal)
            # Grouped thousands are judged with the rest of their column.
            bad |= np.array([decimal == "." and "," in cell for cell in written])
            late.update(np.flatnonzero(bad.reshape(len(slab), -1).any(axis=0)).tolist())
        slabs.append(np.asarray(parsed, dtype=np.float64).reshape(len(slab), layout.width))
    if late:
        return _parse_wide(data, layout, keep | late, decimal)
    values = {j: column for j, column in enumerate(np.vstack(slabs).T) if j not in keep}
    return values, {j: np.array(column, dtype=object) for j, column in text.items()}


def _split_rows(data: bytes, layout: Layout) -> Iterator[list[bytes]]:
    """Each record's cells, cut or padded to the table's width. The csv module is only needed for quotes."""
    rows: Iterator[list[bytes]]
    if layout.sep == " " or data.find(b'"', layout.offset) >= 0:
        parsed = records(data, layout.sep, layout.offset)
        rows = ("\x1f".join(row.cells).replace("\n", " ").encode().split(b"\x1f") for row in parsed)
    else:
        stream = BytesIO(data)
        stream.seek(layout.offset)
        rows = (line.removesuffix(b"\n").split(layout.sep.encode()) for line in stream)
    for cells in rows:
        yield cells if len(cells) == layout.width else (cells + [b""] * layout.width)[: layout.width]


def _trimmed(column: pd.Series) -> np.ndarray:
    return np.fromiter(map(str.strip, column.to_numpy()), dtype=object, count=len(column))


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
                skipinitialspace=b'"' in data and b' "' in data,
                skip_blank_lines=False,
                low_memory=in_pieces,
            )
        except pd.errors.ParserError as error:
            if in_pieces:
                # pandas refuses a piece that holds only blank lines.
                return _read_csv(data, layout, columns, keep, decimal, in_pieces=False)
            *_, last = records(data, layout.sep, layout.offset)
            raise ValueError(f"Line {last.line} cannot be parsed ({error}); check its quotes.") from None
