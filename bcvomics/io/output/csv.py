"""CSV that is safe to open in a spreadsheet."""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from .atomic import atomic_path

# A spreadsheet that splits on semicolons or tabs ignores our quotes, so a cell can begin after either, or a break.
_FORMULA = re.compile(r"""^(?=[\t\r])|(?:^|(?<=[;\t\r\n]))(?=[ "]*[=+@-])""")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a frame as UTF-8 CSV, atomically, with its index unless that is the unnamed default.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers are left alone.
    """
    with atomic_path(path) as draft:
        _safe_csv(frame, draft)


def csv_text(frame: pd.DataFrame) -> str:
    """What `write_csv` would write."""
    return str(_safe_csv(frame, None))


def _safe_csv(frame: pd.DataFrame, path: Path | None) -> str | None:
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(position, pd.array([_as_text(value) for value in frame.iloc[:, position]], dtype=object))
    safe.index, safe.columns = _labels(frame.index), _labels(frame.columns)
    numbered = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    # With CRLF line ends, text that holds either character is quoted and cannot start a new row.
    return safe.to_csv(path, index=not numbered, encoding="utf-8", lineterminator="\r\n")


def _labels(index: pd.Index) -> pd.Index:
    escaped = index.map(lambda label: tuple(map(_as_text, label)) if isinstance(label, tuple) else _as_text(label))
    return escaped.set_names([_as_text(name) for name in index.names])


def _as_text(value: Any) -> Any:
    return _FORMULA.sub("'", value) if isinstance(value, str) else value
