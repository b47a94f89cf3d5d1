"""What a page is made of. The template escapes every text in these."""

from base64 import b64encode
from collections.abc import Callable
from io import BytesIO
from typing import Any, NamedTuple

import pandas as pd

from ..io.output import csv_text
from ..pl._figure import off_screen

_DPI, _SCREEN_DPI = 130, 90
_MOST_ROWS, _LONGEST_CELL = 400, 2000


class Text(NamedTuple):
    """A paragraph. Its `style` is "lead", "heading", "code", "aside" or nothing."""

    text: str
    style: str = ""
    kind: str = "text"


class Bullets(NamedTuple):
    """Sentences, each with any command that goes with it. With a `summary` the list is folded."""

    entries: list[tuple[str, str]]
    summary: str = ""
    kind: str = "bullets"


class Picture(NamedTuple):
    """A PNG in base 64, and its width on a screen."""

    data: str
    width: int
    caption: str
    kind: str = "picture"

    @classmethod
    def of(cls, caption: str, draw: Callable[..., Any], *arguments: Any, **options: Any) -> "Picture":
        """What one of the plots draws."""
        figure, file = off_screen(draw, *arguments, **options), BytesIO()
        figure.savefig(file, format="png", dpi=_DPI, metadata={"Software": None})
        return cls(b64encode(file.getvalue()).decode(), round(figure.get_figwidth() * _SCREEN_DPI), caption)


class Table(NamedTuple):
    """Each cell is its text, and its number if it is one. `csv` is the whole table in base 64."""

    name: str
    caption: str
    header: list[str]
    rows: list[list[tuple[str, float | None]]]
    csv: str
    folded: bool
    kind: str = "table"

    @classmethod
    def of(cls, name: str, caption: str, frame: pd.DataFrame, *, folded: bool = False, form: str = "z.2f") -> "Table":
        """The index is the first column, and fractions take this `form`. Of a long table only the top is shown."""
        shown = frame.head(_MOST_ROWS).astype(object)
        rows = [[_cell(value, form) for value in row] for row in shown.itertuples(name=None)]
        header = [str(each or "").replace("_", " ") for each in (frame.index.name, *frame.columns)]
        if len(frame) > _MOST_ROWS:
            caption += f" (the first {_MOST_ROWS} of {len(frame):,} rows; the CSV has all)"
        return cls(name, caption, header, rows, b64encode(csv_text(frame).encode(errors="replace")).decode(), folded)


def _cell(value: Any, form: str) -> tuple[str, float | None]:
    if isinstance(value, str):
        return value if len(value) <= _LONGEST_CELL else f"{value[:_LONGEST_CELL]}…", None
    if pd.isna(value):
        return "", None
    if isinstance(value, float):
        return format(value, form), value
    return (f"{value:,}", value) if isinstance(value, int) else (str(value), None)


class Branch(NamedTuple):
    """A topic or a scale: its heading, some quotations with their names, and what is inside it."""

    heading: str
    words: str
    quotes: list[tuple[str, str]]
    children: list["Branch"]


class Tree(NamedTuple):
    """Branches that fold."""

    branches: list[Branch]
    kind: str = "tree"


Block = Text | Bullets | Picture | Table | Tree
