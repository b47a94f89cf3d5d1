"""Refuse ragged rows, which pandas would pad with missing values or cut short."""

from io import BytesIO

import numpy as np

from ...core.notices import count
from .layout import Layout
from .records import records

_CACHE_SIZED = 2**19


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
