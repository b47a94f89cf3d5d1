"""Split delimited text into records, and find its separator, its header and its first row of values."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from io import BytesIO
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from ..core.mutations import joined
from ..core.notices import count, some, use
from ._levels import plain, replacements
from ._source import Request, check_shape
from ._spelling import MISSING_WORDS, is_number_like, is_text, names_an_identifier

_HEAD_RECORDS = 200
_HEAD_CELLS = 5_000
_HEAD_AT_LEAST = 20
_VERY_WIDE_HEAD, _FEWEST = 50_000, 6
_SAMPLED_FIRST, _SAMPLED_LAST = 400, 100
_MOST_LABEL_ROWS = 30

_CACHE_SIZED = 2**19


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


def sampled_columns(width: int) -> list[int]:
    """The columns that are enough to show how a table is written, however wide it is."""
    return sorted({*range(min(width, _SAMPLED_FIRST)), *range(max(width - _SAMPLED_LAST, 0), width)})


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


@dataclass(frozen=True)
class Layout:
    """Where a table's values start, and what its columns are called (None without a header).

    Some files also give `descriptions` of the columns or Qualtrics' `import_ids`, or declare some to be `categories`:
    these come with their codes, if the file lists them. `label_rows` are the other rows above the values.
    """

    sep: str
    width: int
    offset: int
    names: list[str] | None
    descriptions: list[str] | None = None
    import_ids: list[str] | None = None
    categories: Mapping[int, frozenset[Any] | None] = field(default_factory=dict)
    label_rows: tuple[tuple[str, list[str]], ...] = ()

    @cached_property
    def labels(self) -> list[str]:
        """Each column's name, or failing that its number."""
        return [name or str(j) for j, name in enumerate(self.names or [""] * self.width, start=1)]

    def position(self, name: str) -> int:
        """The one column of that name."""
        labels = self.labels
        if labels.count(name) != 1:
            fault = "More than one column is" if name in labels else "No column is"
            raise ValueError(f"{fault} called {name!r}; name one of {some(labels, 10)}.")
        return labels.index(name)


def find_layout(data: bytes, sep: str, request: Request) -> Layout:
    """Tell titles, the header, other rows of labels and values apart."""
    header, notes = True if request.pivot is not None and request.header is None else request.header, request.notes
    rows = [row for row in head(data, sep) if row.line > 1 or not declared_separator(data)]
    if sep == " ":
        # numpy.savetxt writes its header after "# ".
        rows = [row._replace(cells=row.cells[1:]) if _is_commented_header(row, rows) else row for row in rows]
    if not rows:
        raise ValueError("The table is empty; export it again.")
    sample = typical(rows)
    width = len(sample[0])
    first, numeric = _numeric_columns(sample)
    if header is None or isinstance(header, bool):
        start, has_header = _find_start(rows, width, first, numeric, header)
    else:
        start, has_header = next((i for i, row in enumerate(rows) if row.line == header), -1), True
        if start < 0:
            raise ValueError(f"{use(header=header)} is not a filled line near the top; count lines from 1.")
    top = [_aligned(row.cells, rows, width) for row in rows[: start + _MOST_LABEL_ROWS]]
    over = [[cells[j] for j in numeric] if len(cells) == width else [] for cells in top]
    called = [_own_name(row, values) for row, values in zip(rows, over, strict=False)]
    block = _label_block(rows, over, called, start, request) if has_header else range(start, start + 1)
    if block[0]:
        titles = [" ".join(filter(None, row.cells))[:40] for row in rows[: block[0]]]
        notes.add("left_out", f"Skipped {count(block[0], 'line')} above the table: {some(titles, 2)}.")
    if not has_header:
        notes.add("assumed", f"No header: line {rows[start].line} is taken as values, and columns are numbered from 1.")
        return Layout(sep, width, rows[start].offset, None)
    if start + 1 == len(rows):
        raise ValueError(f"There are no rows below the header on line {rows[start].line}; export the table again.")
    if len(top[start]) != width:
        raise ValueError(
            f"The header on line {rows[start].line} has {count(len(top[start]), 'field')} but line "
            f"{next(row.line for row in rows if row.cells is sample[0])} has {width}; make them agree, or pass sep=."
        )
    naming = _naming_rows(rows, over, called, block, request)
    names = list(top[naming[0]])
    if len(naming) > 1:
        filled = [j for j in range(width) if all(top[i][j] not in ("", called[i]) for i in naming)]
        for j, name in zip(filled, joined([[top[i][j] for j in filled] for i in naming]), strict=True):
            names[j] = name
    labelling = [i for i in block if [i] != naming]
    for i in labelling:
        text = f"Line {rows[i].line} ({called[i]!r}: {some(over[i], 3)}) is taken as labels of the columns."
        could_be_values = i > naming[0] and (len(set(over[i]) - MISSING_WORDS) < 2 or any(map(is_number_like, over[i])))
        if could_be_values and not request.sets_aside(called[i]):
            notes.warn("annotation_columns", f"{text} If it holds values, list its words in missing=.")
        else:
            notes.add("annotation_columns", text, concerns=[called[i]])
    return Layout(sep, width, rows[block.stop].offset, names, label_rows=tuple((called[i], top[i]) for i in labelling))


def _own_name(row: Record, values: list[str]) -> str:
    """What a row of labels is called, before its values or after them."""
    ends = (*row.cells[:_MOST_LABEL_ROWS], row.cells[-1])
    return next((cell for cell in ends if cell and cell not in values), f"line_{row.line}")


def _are_words(cells: list[str]) -> bool:
    return sum(map(is_text, cells)) > sum(map(is_number_like, cells)) and 2 * sum(map(bool, cells)) > len(cells)


def _are_groups(cells: list[str]) -> bool:
    """Whether there are several words, each used twice on average, and no numbers."""
    return _are_words(cells) and 1 < len(set(cells)) <= len(cells) / 2 and not any(map(is_number_like, cells))


def _is_stacked(above: Record, row: Record) -> bool:
    return above.line == row.line - 1 and len(above.cells) >= len(row.cells) and not above.cells[0].startswith("#")


def _label_block(rows: list[Record], over: list[list[str]], called: list[str], header: int, request: Request) -> range:
    """The header and the rows of labels around it. `over` has each row's cells in the columns of numbers."""
    coded = replacements(request.levels, request.missing_words)
    over = [["NA" if plain(cell) in coded else cell for cell in cells] for cells in over] if coded else over
    start = header
    while start and _are_words(over[start - 1]):
        # Names do not repeat so, and then even a line that looks like a title or a comment has the better claim.
        if not (_is_stacked(rows[start - 1], rows[start]) or 2 * len(set(over[start])) <= len(over[start])):
            break
        start -= 1
    stop = (start if request.header is None else header) + 1
    for i in takewhile(over.__getitem__, range(stop, min(len(over), len(rows) - 1))):
        # Rows of numbers, such as a batch, are labels if a row of groups follows them.
        is_known = _are_groups(over[i]) or request.sets_aside(called[i])
        stop = i + 1 if _are_words(over[i]) and (i == stop or (is_known and 2 * i < len(rows))) else stop
    return range(start, stop)


def _naming_rows(
    rows: list[Record], over: list[list[str]], called: list[str], block: range, request: Request
) -> list[int]:
    """The row of labels that is unique, or all of them if they are so together, or else the first."""
    line = None if isinstance(request.header, bool) else request.header
    if chosen := [i for i in block if rows[i].line == line or [called[i]] == request.naming]:
        return chosen[:1]
    unique = [i for i in block if len(set(over[i])) == len(over[i]) and (i == block[0] or _are_words(over[i]))]
    if len(unique) > 1 and request.header is None:
        one, other = (rows[i].line for i in unique[:2])
        raise ValueError(
            f"Lines {one} and {other} both hold names above the numbers; choose with {use(header=one)} or "
            f"{use(header=other)}, and the other is kept as labels."
        )
    are_joined = len(set(zip(*(over[i] for i in block), strict=True))) == len(over[block[0]])
    return unique[:1] or list(block if are_joined and _are_groups(over[block[0]]) else block[:1])


def _is_commented_header(row: Record, rows: list[Record]) -> bool:
    return row.cells[0] == "#" and len(row.cells) == len(rows[-1].cells) + 1 > 1


def _aligned(cells: list[str], rows: list[Record], width: int) -> list[str]:
    """A header's cells, placed over the columns they name."""
    if len(cells) == width - 1:
        # Either every row of values ends in a separator, or R left out the name of the row names.
        trailing = cells[-1] != "" and not any(row.cells[-1] for row in rows if len(row.cells) == width)
        return [*cells, ""] if trailing else ["", *cells]
    return cells if any(cells[width:]) else cells[:width]


def _numeric_columns(sample: list[list[str]]) -> tuple[int, list[int]]:
    """The first filled column, and those after it that hold numbers."""
    width = len(sample[0])
    columns = list(zip(*sample, strict=True))
    first = next(j for j, column in enumerate(columns) if any(column))
    numeric = [
        j for j in sampled_columns(width) if sum(map(is_number_like, columns[j])) >= sum(map(is_text, columns[j]))
    ]
    numeric = [j for j in numeric if any(columns[j])]
    return first, [j for j in numeric if j != first] or numeric


def _find_start(
    rows: list[Record], width: int, first: int, numeric: list[int], header: bool | None
) -> tuple[int, bool]:
    """The position of the table's first row, and whether it is a header."""
    if not numeric:
        full = (
            i for i, row in enumerate(rows) if len(row.cells) >= width - 1 and 2 * sum(map(bool, row.cells)) >= width
        )
        return next(full, 0), header is not False

    # Above two columns of numbers, a lone cell is a title and not R's short header.
    lone_titles = width == 2 and not any(is_text(cells[0]) for cells in typical(rows))
    worded: list[int] = []
    for i, row in enumerate(rows):
        cells = _aligned(row.cells, rows, width)
        if len(cells) != width or (lone_titles and len(row.cells) == 1):
            continue
        over_numbers = [cells[j] for j in numeric]
        if _are_words(over_numbers):
            worded.append(i)
        elif any(map(is_number_like, over_numbers)) and (worded or width <= 3 or sum(map(bool, cells)) > 2):
            break
    if worded:
        while worded[-1] - 1 in worded and _is_stacked(rows[worded[-1] - 1], rows[worded[-1]]):
            worded.pop()
        return worded[-1], header is not False

    start = next((i for i, row in enumerate(rows) if not _is_title(row.cells, width)), 0)
    if header is not None:
        return start, header
    below = [row.cells for row in rows[start + 1 :] if len(row.cells) == width]
    return start, _is_numeric_header(rows[start], _aligned(rows[start].cells, rows, width), below, first, numeric)


def _is_title(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    if cells[0].startswith("#") and len(cells) != width:
        return True
    if len(cells) < width - 1:
        return 2 * len(filled) <= width and is_text(filled[0])
    return width > 1 and len(filled) == 1 and is_text(filled[0])


def _is_numeric_header(row: Record, cells: list[str], below: list[list[str]], first: int, numeric: list[int]) -> bool:
    """Whether a first row that is mostly numbers holds names, such as years or doses."""
    if not below or len(cells) != len(below[0]):
        return any(map(is_text, cells[1:])) or (not below and all(map(is_text, cells)))
    corner, labels = cells[first], [other[first] for other in below]
    named_rows = any(map(is_text, labels))
    over_numbers = [cells[j] for j in numeric]
    if names_an_identifier(corner) or (is_text(corner) and not named_rows):
        return True
    open_corner = corner == "" and all(labels) and all(over_numbers)
    if open_corner and (named_rows or labels == [str(i) for i in range(len(labels))]):
        return True
    distinct = len(set(over_numbers)) == len(over_numbers) and not MISSING_WORDS.intersection(over_numbers)
    if distinct and len(row.cells) < len(cells):
        return True
    body = [other[j] for other in below for j in numeric if other[j] not in MISSING_WORDS]
    whole = distinct and all(cell.isdecimal() for cell in over_numbers)
    unlike_body = whole and len(numeric) >= 2 and 10 * sum(cell.lstrip("-").isdecimal() for cell in body) < len(body)
    span = numeric if named_rows else sorted({first, *numeric})
    ordered = _in_order([cells[j] for j in span]) and not _in_order([below[0][j] for j in span])
    if unlike_body or ordered or (open_corner and distinct and _are_labels(labels)) or any(map(is_text, over_numbers)):
        raise ValueError(
            f"Line {row.line} ({some(row.cells, 4)}) could be column names or values; pass header=True or header=False."
        )
    return False


def _are_labels(cells: list[str]) -> bool:
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)


def _in_order(cells: list[str]) -> bool:
    """Whether numbers rise in a way that measurements seldom do by chance."""
    if len(cells) < 3 or not all(re.fullmatch(r"-?\d+([.,]\d+)?", cell) for cell in cells):
        return False
    steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    return bool((steps > 0).all() and (len(cells) >= 6 or (steps == 1).all()))


def check_widths(data: bytes, layout: Layout) -> None:
    """Raise an error that names the first row with too few or too many fields."""
    if _evidently_even(data, layout):
        return
    for line, _, cells in records(data, layout.sep, layout.offset):
        if any("\n" in cell and cell.count(layout.sep) >= max(layout.width - 1, 2) for cell in cells):
            raise ValueError(f"Line {line} opens a quote that swallows the rows below; close it or remove it.")
        if any(cells) and (len(cells) < layout.width or any(cells[layout.width :])):
            raise ValueError(
                f"Line {line} ({cells[0][:40]!r}) has {count(len(cells), 'field')} where the table has {layout.width}; "
                f"complete or delete it, or pass sep= if {layout.sep!r} is not the separator."
            )


def _evidently_even(data: bytes, layout: Layout) -> bool:
    """A quick proof that every line is empty or has the table's width. Splitting them all would double the time."""
    if layout.sep == " ":
        stream = BytesIO(data)
        stream.seek(layout.offset)
        return all(len(line.split()) in (0, layout.width) and b' "' not in line for line in stream)
    start = layout.offset
    while start < len(data):
        stop = data.find(b"\n", start + _CACHE_SIZED) + 1 or len(data)
        if not _lines_fit(np.frombuffer(data, np.uint8, stop - start, start), ord(layout.sep), layout.width):
            return False
        start = stop
    return True


def _lines_fit(chunk: np.ndarray, sep: int, width: int) -> bool:
    starts = np.append(0, np.flatnonzero(chunk[:-1] == ord("\n")) + 1)
    quotes = np.flatnonzero(chunk == ord('"'))
    lines = np.searchsorted(starts, quotes, side="right") - 1
    if not np.array_equal(lines[::2], lines[1::2]):
        return False
    # Separators are counted between one line start or quote and the next; those after an opening quote are text.
    cuts = np.union1d(starts, quotes)
    separators = np.add.reduceat(chunk == sep, cuts, dtype=np.int32)
    separators[np.searchsorted(cuts, quotes[::2])] = 0
    fields = 1 + np.add.reduceat(separators, np.searchsorted(cuts, starts))
    return bool(((fields == width) | (chunk[starts] == ord("\n"))).all())
