"""Tables in binary files: SPSS, Stata, Parquet and xlsx. They are read by the rules of delimited text."""

import csv
import datetime
import re
import warnings
import zipfile
from collections.abc import Callable
from contextlib import closing
from functools import partial
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..core.notices import some
from ._assemble import Loaded
from ._cells import frame_cells
from ._layout import Layout
from ._source import Notes, Request, check_bytes, check_shape, chosen_part, optional, readable_as, suffix
from ._spelling import is_text
from ._tables import shaped

_SPSS_DATE = re.compile(r"(?P<datetime>DATETIME|YMDHMS)|(?P<date>[AEJS]?DATE|(Q|MO|WK)YR)|[DM]?TIME|WKDAY|MONTH")
_STATA_DATE = re.compile(r"%-?[td]")

_STRICT, _USUAL = b"http://purl.oclc.org/ooxml/", b"http://schemas.openxmlformats.org/"
_NAMESPACES = {
    _STRICT + b"spreadsheetml/main": _USUAL + b"spreadsheetml/2006/main",
    _STRICT + b"officeDocument/relationships": _USUAL + b"officeDocument/2006/relationships",
    _STRICT + b"drawingml/main": _USUAL + b"drawingml/2006/main",
    b' conformance="strict"': b"",
}


class _Table(NamedTuple):
    """A file's columns, what it says that each one is, and those that it declares categorical, with any codes."""

    frame: pd.DataFrame
    descriptions: list[str]
    categories: dict[Any, frozenset[Any] | None]


def frame_kind(path: Path, start: bytes) -> str | None:
    """The format that begins with these bytes. Stata's files had no mark before version 13."""
    if re.match(rb"\$FL[23]", start):
        return "SPSS"
    if start.startswith(b"<stata_dta>") or (suffix(path) == ".dta" and re.match(rb"[f-s][\x00-\x02]\x01", start)):
        return "Stata"
    return "Parquet" if re.match(rb"PAR1[\x00-\x08\x0e-\x1f]", start) else None


def read_binary_table(path: Path, kind: str, request: Request) -> Loaded:
    """Read the codes of labelled values, with NaN for whatever the file declares missing."""
    readers, notes = {"SPSS": _spss, "Stata": _stata, "Parquet": _parquet}, request.notes
    if kind != "Stata":
        optional("pyreadstat" if kind == "SPSS" else "pyarrow", kind)
    with readable_as(kind, Exception):  # each library has errors of its own
        frame, descriptions, categories = readers[kind](path, notes)
    check_shape(*frame.shape)
    if frame.empty:
        raise ValueError("The table has no rows; export it again.")
    if kind != "Parquet":
        notes.add("assumed", f"Labelled values are read as their codes, and {kind}'s missing values as NaN.")
    declared = {
        j: categories.get(name, _codes_of(column))
        for j, (name, column) in enumerate(frame.items())
        if (name in categories or column.dtype.kind not in "iuf") and _could_pass_for_values(column)
    }
    names = [str(name) for name in frame.columns]
    layout = Layout("", len(names), 0, names, descriptions if any(descriptions) else None, categories=declared)
    return shaped(partial(frame_cells, frame, layout), layout, kind, request)


def _codes_of(column: pd.Series) -> frozenset[Any] | None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return frozenset(column.cat.categories)
    return frozenset((False, True)) if pd.api.types.infer_dtype(column) == "boolean" else None


def _could_pass_for_values(column: pd.Series) -> bool:
    """Words need no declaration: they are set aside as text, or found to be answers."""
    cells = column.dropna().head(100).astype(object)
    return bool(column.name) and not any(is_text(str(cell).strip()) and not isinstance(cell, bool) for cell in cells)


def _fully_labelled(frame: pd.DataFrame, labels: dict[Any, Any]) -> dict[Any, frozenset[Any] | None]:
    """The columns in which every value has a label, with the labelled codes."""
    return {name: frozenset(codes) for name, codes in labels.items() if frame[name].dropna().isin(list(codes)).all()}


def _with_dates(frame: pd.DataFrame, names: list[str], read: Callable[[str], Any], notes: Notes) -> pd.DataFrame:
    """The frame with these columns as dates. One that cannot be converted stays as the file's numbers, in text."""
    spoilt = []
    for name in names:
        try:
            frame[name] = pd.DataFrame(read(name))[name].astype(object)
        except Exception:  # each library has errors of its own
            frame[name] = frame[name].map("day or second {:.15g}".format, na_action="ignore")
            spoilt.append(name)
    if spoilt:
        text = f"A date in {some(spoilt)} is out of range, so that annotation holds the numbers that the file stores."
        notes.warn("annotation_columns", text, concerns=spoilt)
    return frame


def _spss(path: Path, notes: Notes) -> _Table:
    import pyreadstat

    read = partial(pyreadstat.read_sav, str(path), user_missing=False)
    values, about = read(disable_datetime_conversion=True)
    forms = about.original_variable_types
    dates = {name: found.lastgroup for name, form in forms.items() if (found := _SPSS_DATE.match(form or ""))}
    # By itself, pyreadstat converts only some of the formats, and those only at some widths.
    extra = {
        f"extra_{kind}_formats": [forms[name] for name in dates if dates[name] == kind] for kind in ("date", "datetime")
    }
    frame = _with_dates(pd.DataFrame(values), list(dates), lambda name: read(usecols=[name], **extra)[0], notes)
    labelled, measures = _fully_labelled(frame, about.variable_value_labels), about.variable_measure
    categories = {
        name: labelled.get(name)
        for name, measure in measures.items()
        if measure == "nominal" or (measure == "unknown" and name in labelled)
    }
    return _Table(frame, [label or "" for label in about.column_labels], categories)


def _stata(path: Path, notes: Notes) -> _Table:
    def read(**options: Any) -> Any:
        with path.open("rb") as file:
            return pd.read_stata(file, convert_categoricals=False, **options)

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        with pd.read_stata(file, convert_categoricals=False, convert_dates=False, iterator=True) as reader:
            frame, descriptions, labels = reader.read(), reader.variable_labels(), reader.value_labels()
            # pandas has no public way to tell each column's format, or which set of labels it uses.
            forms, sets = (dict(zip(frame.columns, each, strict=True)) for each in (reader._fmtlist, reader._lbllist))
        dates = [name for name, form in forms.items() if _STATA_DATE.match(form)]
        frame = _with_dates(frame, dates, lambda name: read(columns=[name]), notes)
    categories = _fully_labelled(frame, {name: labels[used] for name, used in sets.items() if used in labels})
    return _Table(frame, [descriptions.get(name, "") for name in frame.columns], categories)


def _parquet(path: Path, notes: Notes) -> _Table:
    frame = pd.read_parquet(path, engine="pyarrow")
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        return _Table(frame, [], {})
    # An empty corner marks the row names, as in a CSV.
    names = frame.index.map(lambda name: " ".join(map(str, name)) if isinstance(name, tuple) else str(name))
    return _Table(pd.concat([pd.DataFrame({"": names}), frame.reset_index(drop=True)], axis=1), [], {})


def sheet_as_text(path: Path, sheet: str | None, decimal: str) -> bytes:
    """One worksheet as tab-separated UTF-8, a line for each row."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
        converted = _transitional(archive) if _STRICT in archive.read("xl/workbook.xml") else None
    # Given a path, openpyxl would insist on the extension.
    with converted or path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            for page in book.worksheets:
                # Some programs record a wrong extent, which would cut the table short.
                page.reset_dimensions()
            rows, width = [], 0
            for row in _choose(book.worksheets, sheet).values:
                rows.append([_as_text(value, decimal) for value in row])
                width = max(width, max((j + 1 for j, cell in enumerate(rows[-1]) if cell), default=0))
                check_shape(len(rows), width)
    text = StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows((row + [""] * width)[:width] for row in rows)
    return text.getvalue().encode()


def _transitional(strict: zipfile.ZipFile) -> BytesIO:
    """A Strict Open XML workbook with the usual namespaces, the only ones in which openpyxl finds any sheet."""
    converted = BytesIO()
    with zipfile.ZipFile(converted, "w") as archive:
        for name in strict.namelist():
            content = strict.read(name)
            for old, new in _NAMESPACES.items():
                content = content.replace(old, new)
            archive.writestr(name, content)
    return converted


def _choose(pages: list[Any], sheet: str | None) -> Any:
    filled = {page.title: page for page in pages if any(value is not None for row in page.values for value in row)}
    if not filled:
        raise ValueError("Every sheet is empty; save the workbook again.")
    return filled[chosen_part(list(filled), sheet, "sheet", "sheet with content")]


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).replace("\r", " ").replace("\n", " ")
