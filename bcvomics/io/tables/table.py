"""Read a table: find its layout, then treat it as wide or as long."""

from functools import partial

import pandas as pd

from ..source.content import check_width
from ..source.notes import Notes
from .assemble import Loaded
from .cells import Parser, frame_cells, read_cells
from .layout import Layout, find_layout
from .long import read_long
from .options import TableOptions
from .records import find_separator
from .tools import qualtrics_layout
from .wide import read_wide


def read_table(data: bytes, options: TableOptions, notes: Notes) -> Loaded:
    """Read UTF-8 delimited text."""
    check_width(data, options.sep or "\t;,| ")
    sep = options.sep or find_separator(data)
    if options.header in (None, True) and (survey := qualtrics_layout(data, sep)):
        layout = survey
        notes.add(
            "qualtrics_headers", "The names are from Qualtrics' first header, and the questions are kept as 'label'."
        )
    else:
        needs_names = options.pivot is not None and options.header is None
        layout = find_layout(data, sep, needs_names or options.header, notes)
    kind = {",": "CSV", ";": "CSV", "\t": "TSV"}.get(layout.sep, "delimited text")
    parse = partial(read_cells, data, layout, decimal=options.decimal, notes=notes)
    return _shaped(parse, layout, kind, options, notes)


def read_frame(frame: pd.DataFrame, layout: Layout, kind: str, options: TableOptions, notes: Notes) -> Loaded:
    """Read a table that a library has parsed, by the same rules."""
    if frame.empty:
        raise ValueError("The table has no rows; export it again.")
    return _shaped(partial(frame_cells, frame, layout), layout, kind, options, notes)


def _shaped(parse: Parser, layout: Layout, kind: str, options: TableOptions, notes: Notes) -> Loaded:
    if options.pivot is None:
        return Loaded(read_wide(parse, layout, options, notes), kind)
    row, column, _ = options.pivot
    return Loaded(read_long(parse, layout, options, notes), kind, f"{row!r} values", f"{column!r} values")
