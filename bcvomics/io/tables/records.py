"""Split delimited text into records, and find its separator."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from io import BytesIO
from typing import NamedTuple

from ..source.content import check_shape
from .numbers import is_number_like

_HEAD_RECORDS = 200
_HEAD_CELLS = 5_000
_HEAD_AT_LEAST = 20
_VERY_WIDE_HEAD, _FEWEST = 50_000, 6
_TELLING_FIRST, _TELLING_LAST = 400, 100


class Record(NamedTuple):
    """One row of a file: its first line (from 1), its byte offset and its trimmed cells."""

    line: int
    offset: int
    cells: list[str]


def records(data: bytes, sep: str, offset: int = 0) -> Iterator[Record]:
    """Every record from a byte offset on, blank ones included. A space as `sep` stands for any run of blanks."""
    stream = BytesIO(data)
    stream.seek(offset)
    first = line = data.count(b"\n", 0, offset) + 1

    def lines() -> Iterator[str]:
        for raw in stream:
            check_shape(1, raw.count(sep.encode()) + 1 if sep != " " else 1)
            yield raw.decode().replace("\t", " ").strip() + "\n" if sep == " " else raw.decode()

    reader = csv.reader(lines(), delimiter=sep, skipinitialspace=True)
    try:
        for cells in reader:
            yield Record(line, offset, list(map(str.strip, cells)))
            line, offset = first + reader.line_num, stream.tell()
    except csv.Error:
        raise ValueError(f"Line {line} starts a cell that runs on and on; close its quote, or pass sep=.") from None


def head(data: bytes, sep: str) -> list[Record]:
    """Enough of the first non-blank records to tell how the table is laid out."""
    found: list[Record] = []
    rows = cells = 0
    for record in records(data, sep):
        if not any(record.cells):
            continue
        found.append(record)
        if not record.cells[0].startswith("#") or len(found) > 10 * _HEAD_RECORDS:
            rows, cells = rows + 1, cells + len(record.cells)
        if (
            rows >= _HEAD_RECORDS
            or (cells >= _VERY_WIDE_HEAD and rows >= _FEWEST)
            or (cells >= _HEAD_CELLS and rows >= _HEAD_AT_LEAST)
        ):
            break
    return found


def telling_columns(width: int) -> list[int]:
    """The columns that are enough to show how a table is written, however wide it is."""
    return sorted({*range(min(width, _TELLING_FIRST)), *range(max(width - _TELLING_LAST, 0), width)})


def typical(rows: list[Record]) -> list[list[str]]:
    """The cells of the later rows that have the usual width; titles and headers are among the earlier ones."""
    rows = [row for row in rows if not row.cells[0].startswith("#")] or rows
    later = [row.cells for row in rows[len(rows) // 2 :]]
    widths, overall = Counter(map(len, later)), Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda size: (widths[size], overall[size], size))
    return [cells for cells in later if len(cells) == width]


def declared_separator(data: bytes) -> str | None:
    """The separator that a first line such as ``sep=;`` declares for Excel."""
    match = re.match(rb'"?sep=([ -~\t])"?\n', data)
    return match[1].decode() if match else None


def find_separator(data: bytes) -> str:
    """The separator that splits the first rows into the most numbers."""
    if declared := declared_separator(data):
        return declared
    scores = {sep: _score(data, sep) for sep in "\t;,|"}
    # Text holds commas and semicolons, but hardly ever tabs.
    if scores["\t"][0]:
        return "\t"
    # A tie goes to the semicolon, because decimal commas also split off numbers.
    best = max(scores, key=lambda sep: scores[sep][0])
    if scores[best][0]:
        return best
    best = max(scores, key=scores.__getitem__)
    # Text holds spaces most of all, so they come last.
    if scores[best][1] <= 1 and _score(data, " ")[0]:
        return " "
    return best if scores[best][1] > 1 else "\t"


def _score(data: bytes, sep: str) -> tuple[int, int]:
    if sep.encode() not in data[: 2**22]:
        return 0, 1
    try:
        rows = head(data, sep)
    except ValueError:
        # Reading with this separator will name the fault.
        return 0, 2
    sample = typical(rows) if rows else [[""]]
    width = len(sample[0])
    if width == 1:
        return 0, 1
    return sum(is_number_like(cell) for cells in sample[-20:] for cell in cells[:100]), width
