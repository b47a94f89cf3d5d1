"""Recognise a file by its content and hand it to its reader."""

import re
import shutil
import tempfile
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path

from . import _arrays, _binary_tables, _geo, _stores, _tenx
from ._assemble import Loaded
from ._documents import is_smart
from ._source import READ_CORPUS, Request, is_gzipped, opened, read_bytes, suffix, to_utf8
from ._tables import read_table

_NPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"
# mudata puts a block of its own before the HDF5 signature.
_HDF5 = (b"\x89HDF", b"MuData (format")
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as plain xlsx or CSV",
    b"RDX": "an R data file; export the matrix with write.csv",
    b"X\n\0\0": "an R data file; export the matrix with write.csv",
    b"BZh9": "compressed with bzip2; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"%PDF": "a PDF; export the table as CSV",
}
# The formats of text that are known by how they begin.
_OPENINGS = {
    rb"%%MatrixMarket": _arrays.read_matrix_market,
    rb"\s*(?:0\s+)*\d+[ \t]+\d+:\d+(?:\.\d*)?(?:[ \t]+\d+:\d|[ \t]*[\r\n])": _arrays.read_ldac,
    rb"\s*(?:\d+[ \t]*[\r\n]+){3}\d+[ \t]+\d+[ \t]+\d+\s": _arrays.read_uci,
    rb'\s*"?!(Series|Sample|series_matrix)_': _geo.read_series_matrix,
    rb"\s*\^(DATABASE|DATASET|SERIES|SAMPLE|PLATFORM)": _geo.read_soft,
    rb"\s*#1\.[23]\s": _geo.read_gct,
}
_ROW_OF_COUNTS = re.compile(rb"[^,;\t]{0,100}(?:[,;\t]\d+(?:\.0)?){20,}")
_TABLE_OPTIONS = ("pivot", "row_names", "levels")
_TEXT_OPTIONS = ("decimal", "header", *_TABLE_OPTIONS)


def holds_a_matrix(path: Path) -> bool:
    """Whether the content shows that a file or folder is counts, and not documents."""
    if path.is_dir():
        return _stores.is_zarr(path) or bool(_tenx.matrices_in(path))
    if not path.is_file():
        return False
    with opened(path) as file:
        start = file.read(512)
        lines = (start + file.read(2**22)).splitlines() if suffix(path) in (".csv", ".tsv") else []
    # A table of documents has a few columns, and a table of their counts has many.
    if len(lines) > 2 and _ROW_OF_COUNTS.fullmatch(lines[1]):
        return True
    if start.startswith((*_HDF5, _NPY)) or suffix(path) == ".npz":
        return True
    text = re.sub(rb"[\0\x80-\xff]", b"", start)
    return any(re.match(opening, text) for opening in _OPENINGS)


def load(path: Path, request: Request) -> Loaded:
    """Read a file or folder in whichever format it has."""
    if path.is_dir():
        if _stores.is_zarr(path):
            request.allow("zarr", "backed")
            return _stores.read_zarr(path, request.backed)
        path = _tenx.find_matrix(path, request.genome)
    if not path.is_file():
        raise ValueError("This is a pipe or a device; save the content to a file first.")
    if lists := _tenx.find_lists(path, request.notes):
        return _tenx.read_10x_mtx(path, lists, request)
    with opened(path) as file:
        start = file.read(512)
    for magic, advice in _UNSUPPORTED.items():
        if start.startswith(magic):
            raise ValueError(f"This is {advice}.")
    if start[257:262] == b"ustar":
        raise ValueError(f"This is a tar archive; unpack it, or read documents with {READ_CORPUS}.")
    if not start.startswith((*_HDF5, _NPY, _ZIP)) and _binary_tables.frame_kind(path, start) is None:
        if suffix(path) in (".h5ad", ".h5", ".h5mu", ".loom", ".npy", ".npz", ".xlsx", ".sav", ".dta", ".parquet"):
            raise ValueError(f"The content is not {suffix(path)[1:]}; download it again, or correct the extension.")
        return _text(path, request)
    if not is_gzipped(path):
        return _binary(path, start, request)
    if request.backed:
        raise ValueError("A gzipped file cannot be left on disk; unpack it, or pass backed=False.")
    with tempfile.TemporaryDirectory() as folder:
        unpacked = Path(folder, "unpacked" + suffix(path))
        with opened(path) as old, unpacked.open("wb") as new:
            shutil.copyfileobj(old, new)
        return _binary(unpacked, start, request)


def _binary(path: Path, start: bytes, request: Request) -> Loaded:
    if kind := _binary_tables.frame_kind(path, start):
        request.allow(kind, *_TABLE_OPTIONS)
        return _binary_tables.read_binary_table(path, kind, request)
    try:
        if start.startswith(_NPY):
            request.allow("npy")
            return _arrays.read_npy(path)
        return _zip(path, request) if start.startswith(_ZIP) else _stores.read_hdf5(path, request)
    except BlockingIOError as error:
        raise ValueError("Another program has the file open for writing; close it there first.") from error
    except (OSError, EOFError, KeyError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"The file is damaged or cut short ({error}); download or save it again.") from error


def _zip(path: Path, request: Request) -> Loaded:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        request.allow("xlsx", "sheet", *_TEXT_OPTIONS)
        data = _binary_tables.sheet_as_text(path, request.sheet, request.decimal or ".")
        return read_table(data, replace(request, sep="\t"))._replace(format="xlsx")
    if all(member.endswith(".npy") for member in members):
        request.allow("npz", "sheet")
        return _arrays.read_npz(path, request.sheet, request.notes)
    if any(member.endswith("/data/feature-table.biom") for member in members):
        raise ValueError("This is a QIIME 2 artifact; unzip it, and pass the file data/feature-table.biom in it.")
    raise ValueError("This zip archive is neither xlsx nor npz; unpack it, or save the table as xlsx or CSV.")


def _text(path: Path, request: Request) -> Loaded:
    data = to_utf8(read_bytes(path), request.encoding, request.notes)
    if not re.search(rb"[^\s,;|]", data):
        raise ValueError("The file is empty; download or export it again.")
    if _stores.is_biom_json(data):
        request.allow("BIOM", "encoding")
        return _stores.read_biom_json(data)
    for opening, reader in _OPENINGS.items():
        if re.match(opening, data[:512]):
            return reader(data, request)
    if re.match(rb"\s*<(!doctype|html|\?xml)", data, re.IGNORECASE):
        raise ValueError("This is a web page or XML, not a table; download the file itself, or export it as CSV.")
    if is_smart(data[:200].decode(errors="ignore")) or suffix(path) in (".json", ".jsonl", ".ndjson"):
        raise ValueError(f"This holds documents or records, not a matrix; read it with {READ_CORPUS}.")
    request.allow("delimited text", "encoding", "sep", *_TEXT_OPTIONS)
    return read_table(data, request)
