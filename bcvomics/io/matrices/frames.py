"""Tables in binary files: SPSS, Stata and Parquet."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ..source.content import check_shape, suffix
from ..source.libraries import optional
from ..source.notes import Notes
from ..tables.assemble import Loaded
from ..tables.options import TableOptions
from ..tables.table import read_frame

_Labelled = tuple[pd.DataFrame, list[str] | None]


def frame_kind(path: Path, start: bytes) -> str | None:
    """The format that begins with these bytes. Stata's files had no mark before version 13."""
    if re.match(rb"\$FL[23]", start):
        return "SPSS"
    if start.startswith(b"<stata_dta>") or (suffix(path) == ".dta" and re.match(rb"[f-s][\x00-\x02]\x01", start)):
        return "Stata"
    return "Parquet" if re.match(rb"PAR1[\x00-\x08\x0e-\x1f]", start) else None


def read_binary_table(path: Path, kind: str, options: TableOptions, notes: Notes) -> Loaded:
    """Read the codes of labelled values, with NaN for whatever the file declares missing."""
    readers: dict[str, Callable[[Path], _Labelled]] = {"SPSS": _spss, "Stata": _stata, "Parquet": _parquet}
    if kind != "Stata":
        optional("pyreadstat" if kind == "SPSS" else "pyarrow", kind)
    try:
        frame, labels = readers[kind](path)
    except MemoryError:
        raise
    except Exception as error:  # each library has errors of its own
        raise ValueError(f"Not readable as {kind} ({str(error).rstrip('.')}); download or save it again.") from error
    check_shape(*frame.shape)
    if kind != "Parquet":
        notes.add("declared_missing", f"Labelled values are read as their codes, and {kind}'s missing values as NaN.")
    return read_frame(frame, kind, labels if labels and any(labels) else None, options, notes)


def _spss(path: Path) -> _Labelled:
    import pyreadstat

    frame, about = pyreadstat.read_sav(str(path), user_missing=False)
    return pd.DataFrame(frame), [label or "" for label in about.column_labels]


def _stata(path: Path) -> _Labelled:
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        with pd.read_stata(file, convert_categoricals=False, iterator=True) as reader:
            frame, labels = reader.read(), reader.variable_labels()
    return frame, [labels.get(name, "") for name in frame.columns]


def _parquet(path: Path) -> _Labelled:
    frame = pd.read_parquet(path, engine="pyarrow")
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        return frame, None
    # An empty corner marks the row names, as in a CSV.
    names = frame.index.map(lambda name: " ".join(map(str, name)) if isinstance(name, tuple) else str(name))
    return pd.concat([pd.DataFrame({"": names}), frame.reset_index(drop=True)], axis=1), None
