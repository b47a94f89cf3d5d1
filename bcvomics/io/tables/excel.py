"""Worksheets, turned into delimited text so that they are read by the same rules."""

import csv
import datetime
import warnings
import zipfile
from contextlib import closing
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any

from ...core.notices import some
from ..source.content import check_bytes, check_shape

_STRICT, _USUAL = b"http://purl.oclc.org/ooxml/", b"http://schemas.openxmlformats.org/"
_NAMESPACES = {
    _STRICT + b"spreadsheetml/main": _USUAL + b"spreadsheetml/2006/main",
    _STRICT + b"officeDocument/relationships": _USUAL + b"officeDocument/2006/relationships",
    _STRICT + b"drawingml/main": _USUAL + b"drawingml/2006/main",
    b' conformance="strict"': b"",
}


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
    filled = [page for page in pages if any(value is not None for row in page.values for value in row)]
    titles = [page.title for page in filled]
    if not filled:
        raise ValueError("Every sheet is empty; save the workbook again.")
    if sheet is None and len(filled) == 1:
        return filled[0]
    if sheet not in titles:
        fault = "Several sheets have content" if sheet is None else f"No sheet with content is called {sheet!r}"
        raise ValueError(f"{fault}; pass sheet= with one of {some(titles, 10)}.")
    return filled[titles.index(sheet)]


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).replace("\r", " ").replace("\n", " ")
