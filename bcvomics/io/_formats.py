"""Recognise a file by its content and hand it to its reader."""

import re
import shutil
import tempfile
import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

from ..core.notices import count, some
from . import _arrays, _assemble, _binary_tables, _geo, _stores, _tenx
from ._assemble import Loaded
from ._binary_tables import sheet_as_text
from ._documents import is_smart
from ._source import READ_CORPUS, Notes, is_gzipped, opened, read_bytes, suffix, to_utf8
from ._tables import TableOptions, read_table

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
_GEO = (
    (rb'\s*"?!(Series|Sample|series_matrix)_', _geo.read_series_matrix),
    (rb"\s*\^(DATABASE|DATASET|SERIES|SAMPLE|PLATFORM)", _geo.read_soft),
    (rb"\s*#1\.[23]\s", _geo.read_gct),
)
_ROW_OF_COUNTS = re.compile(rb"[^,;\t]{0,100}(?:[,;\t]\d+(?:\.0)?){20,}")
_TABLE_OPTIONS = ("pivot", "row_names", "levels")
_TEXT_OPTIONS = ("decimal", "header", *_TABLE_OPTIONS)
_FEATURE_OPTIONS = ("feature_type", "genome")
_FOR_ANY_FORMAT = ("annotations", "categorical", "columns", "missing")
_TABLE_FORMATS = ("CSV", "TSV", "delimited text", "xlsx", "SPSS", "Stata", "Parquet")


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
    is_geo = any(re.match(opening, text) for opening, _ in _GEO)
    return is_geo or text.startswith(b"%%MatrixMarket") or _arrays.bag_kind(text) is not None


@dataclass(frozen=True)
class Request:
    """The options of one call to `read`, and the notes that it gathers."""

    table: TableOptions
    features: _tenx.Features
    backed: bool
    sheet: str | None
    modality: str | None
    encoding: str | None
    notes: Notes

    def load(self, path: Path) -> Loaded:
        """Read a file or folder in whichever format it has, and keep the columns that are data."""
        loaded = self._any_format(path)
        adata, table = loaded.adata, self.table
        is_table = loaded.format in _TABLE_FORMATS
        # A wide table has dealt with its columns before parsing them.
        if not is_table or table.pivot is not None:
            axis = 0 if loaded.observations.startswith("columns") else 1
            if table.columns is not None:
                adata = _assemble.only_named(adata, table.columns, axis, self.notes)
            if table.annotations is not None:
                adata = _assemble.without_named(adata, table.annotations, axis, self.notes)
        if table.missing_words and not is_table:
            raise ValueError(f"missing= takes only numbers for {loaded.format}; leave out the words.")
        if codes := table.missing_numbers:
            cells = count(_assemble.blank(adata, codes), "cell")
            self.notes.add("missing_codes", f"Took {cells} with the value {some(codes)} as missing.")
        return loaded._replace(adata=adata)

    def _any_format(self, path: Path) -> Loaded:
        if path.is_dir():
            if _stores.is_zarr(path):
                self._allow("zarr", "backed")
                return _stores.read_zarr(path, self.backed)
            path = _tenx.find_matrix(path, self.features.genome)
        if not path.is_file():
            raise ValueError("This is a pipe or a device; save the content to a file first.")
        if lists := _tenx.find_lists(path, self.notes):
            self._allow("10x files", *_FEATURE_OPTIONS)
            return _tenx.read_10x_mtx(path, lists, self.features, self.notes)
        with opened(path) as file:
            start = file.read(512)
        for magic, advice in _UNSUPPORTED.items():
            if start.startswith(magic):
                raise ValueError(f"This is {advice}.")
        if start[257:262] == b"ustar":
            raise ValueError("This is a tar archive; unpack it, or read documents with " + READ_CORPUS + ".")
        if not start.startswith((*_HDF5, _NPY, _ZIP)) and _binary_tables.frame_kind(path, start) is None:
            if suffix(path) in (".h5ad", ".h5", ".h5mu", ".loom", ".npy", ".npz", ".xlsx", ".sav", ".dta", ".parquet"):
                raise ValueError(f"The content is not {suffix(path)[1:]}; download it again, or correct the extension.")
            return self._text(path)
        if not is_gzipped(path):
            return self._binary(path, start)
        if self.backed:
            raise ValueError("A gzipped file cannot be left on disk; unpack it, or pass backed=False.")
        with tempfile.TemporaryDirectory() as folder:
            unpacked = Path(folder, "unpacked" + suffix(path))
            with opened(path) as old, unpacked.open("wb") as new:
                shutil.copyfileobj(old, new)
            return self._binary(unpacked, start)

    def _allow(self, kind: str, *allowed: str) -> None:
        """Refuse options that this format would ignore."""
        given = vars(self.table) | vars(self.features) | {"backed": self.backed or None, "sheet": self.sheet}
        for name, value in (given | {"encoding": self.encoding, "modality": self.modality}).items():
            if value is not None and name not in (*allowed, *_FOR_ANY_FORMAT):
                raise ValueError(f"{name}= does not apply to {kind}; leave it out.")

    def _binary(self, path: Path, start: bytes) -> Loaded:
        if kind := _binary_tables.frame_kind(path, start):
            self._allow(kind, *_TABLE_OPTIONS)
            return _binary_tables.read_binary_table(path, kind, self.table, self.notes)
        try:
            if start.startswith(_NPY):
                self._allow("npy")
                return _arrays.read_npy(path)
            return self._zip(path) if start.startswith(_ZIP) else self._hdf5(path)
        except BlockingIOError as error:
            raise ValueError("Another program has the file open for writing; close it there first.") from error
        except (OSError, EOFError, KeyError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"The file is damaged or cut short ({error}); download or save it again.") from error

    def _hdf5(self, path: Path) -> Loaded:
        kind = _stores.hdf5_kind(path)
        if kind == "h5ad":
            self._allow(kind, "backed")
            return _stores.read_h5ad(path, self.backed)
        if kind == "h5mu":
            self._allow(kind, "modality")
            return _stores.read_modality(path, self.modality, self.notes)
        if kind in ("loom", "BIOM"):
            self._allow(kind)
            return _stores.read_loom(path) if kind == "loom" else _stores.read_hdf5(path)
        self._allow("10x files", *_FEATURE_OPTIONS)
        return _tenx.read_10x_h5(path, self.features, self.notes)

    def _zip(self, path: Path) -> Loaded:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if "xl/workbook.xml" in members:
            self._allow("xlsx", "sheet", *_TEXT_OPTIONS)
            data = sheet_as_text(path, self.sheet, self.table.decimal or ".")
            return read_table(data, replace(self.table, sep="\t"), self.notes)._replace(format="xlsx")
        if all(member.endswith(".npy") for member in members):
            self._allow("npz", "sheet")
            return _arrays.read_npz(path, self.sheet, self.notes)
        if any(member.endswith("/data/feature-table.biom") for member in members):
            raise ValueError("This is a QIIME 2 artifact; unzip it, and pass the file data/feature-table.biom in it.")
        raise ValueError("This zip archive is neither xlsx nor npz; unpack it, or save the table as xlsx or CSV.")

    def _text(self, path: Path) -> Loaded:
        data = to_utf8(read_bytes(path), self.encoding, self.notes)
        if not re.search(rb"[^\s,;|]", data):
            raise ValueError("The file is empty; download or export it again.")
        if data.startswith(b"%%MatrixMarket"):
            self._allow("Matrix Market", "encoding")
            return _arrays.read_matrix_market(data)
        if _stores.is_json(data):
            self._allow("BIOM", "encoding")
            return _stores.read_json(data)
        if kind := _arrays.bag_kind(data[:512]):
            self._allow(kind, "encoding")
            return _arrays.read_bags(path, data, kind, self.notes)
        for opening, reader in _GEO:
            if re.match(opening, data):
                self._allow("GEO and GCT files", "encoding", "decimal")
                return reader(data, self.table.decimal, self.notes)
        if re.match(rb"\s*<(!doctype|html|\?xml)", data, re.IGNORECASE):
            raise ValueError("This is a web page or XML, not a table; download the file itself, or export it as CSV.")
        if is_smart(data[:200].decode(errors="ignore")) or suffix(path) in (".json", ".jsonl", ".ndjson"):
            raise ValueError("This holds documents or records, not a matrix; read it with " + READ_CORPUS + ".")
        self._allow("delimited text", "encoding", "sep", *_TEXT_OPTIONS)
        return read_table(data, self.table, self.notes)
