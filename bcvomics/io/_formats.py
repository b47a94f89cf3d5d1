"""Recognise a file by its content and hand it to its reader."""

import re
import shutil
import tempfile
import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

from ..core.wording import named, use
from .documents.smart import is_smart
from .matrices import arrays, geo, stores
from .source.content import is_gzipped, opened, read_bytes, suffix, to_utf8
from .source.notes import READ_CORPUS, Notes
from .tables.assemble import Loaded
from .tables.excel import sheet_as_text
from .tables.table import TableOptions, read_table

_HDF5, _NPY, _ZIP = b"\x89HDF", b"\x93NUMPY", b"PK\x03\x04"
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as plain xlsx or CSV",
    b"PAR1": "a Parquet file; load it with pandas and pass the frame to bcvomics.cross_validate",
    b"RDX": "an R data file; export the matrix with write.csv",
    b"X\n\0\0": "an R data file; export the matrix with write.csv",
    b"BZh9": "compressed with bzip2; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"%PDF": "a PDF; export the table as CSV",
}
_GEO = (
    (rb'\s*"?!(Series|Sample|series_matrix)_', geo.read_series_matrix),
    (rb"\s*\^(DATABASE|DATASET|SERIES|SAMPLE|PLATFORM)", geo.read_soft),
    (rb"\s*#1\.[23]\s", geo.read_gct),
)
_TABLE_OPTIONS = ("pivot", "decimal", "header", "row_names", "annotations")


@dataclass(frozen=True)
class Request:
    """The options of one call to `read`, and the notes that it gathers."""

    table: TableOptions
    backed: bool
    sheet: str | None
    encoding: str | None
    notes: Notes

    def load(self, path: Path) -> Loaded:
        """Read a file or folder in whichever format it has."""
        if path.is_dir():
            if stores.is_zarr(path):
                self._allow("zarr", "backed")
                return stores.read_zarr(path, self.backed)
            path = stores.find_10x_matrix(path)
        if not path.is_file():
            raise ValueError("This is a pipe or a device; save the content to a file first.")
        if lists := stores.tenx_files(path):
            self._allow("10x files")
            return stores.read_10x_mtx(path, *lists, self.notes)
        with opened(path) as file:
            start = file.read(512)
        for magic, advice in _UNSUPPORTED.items():
            if start.startswith(magic):
                raise ValueError(f"This is {advice}.")
        if start[257:262] == b"ustar":
            raise ValueError("This is a tar archive; unpack it, or read documents with " + READ_CORPUS + ".")
        if not start.startswith((_HDF5, _NPY, _ZIP)):
            if suffix(path) in (".h5ad", ".h5", ".npy", ".npz", ".xlsx"):
                raise ValueError(f"The content is not {suffix(path)[1:]}; download it again, or correct the extension.")
            return self._text(path)
        if not is_gzipped(path):
            return self._binary(path, start)
        if self.backed:
            raise ValueError("A gzipped file cannot be left on disk; unpack it, or pass " + use(backed=False) + ".")
        with tempfile.TemporaryDirectory() as folder:
            unpacked = Path(folder, "unpacked" + suffix(path))
            with opened(path) as old, unpacked.open("wb") as new:
                shutil.copyfileobj(old, new)
            return self._binary(unpacked, start)

    def _allow(self, kind: str, *allowed: str) -> None:
        """Refuse options that this format would ignore."""
        given = {**vars(self.table), "backed": self.backed or None, "sheet": self.sheet, "encoding": self.encoding}
        for name, value in given.items():
            if value is not None and name not in allowed:
                raise ValueError(named(name, "=") + f" does not apply to {kind}; leave it out.")

    def _binary(self, path: Path, start: bytes) -> Loaded:
        try:
            if start.startswith(_NPY):
                self._allow("npy")
                return arrays.read_npy(path)
            if start.startswith(_ZIP):
                return self._zip(path)
            if stores.is_h5ad(path):
                self._allow("h5ad", "backed")
                return stores.read_h5ad(path, self.backed)
            self._allow("10x files")
            return stores.read_10x_h5(path, self.notes)
        except BlockingIOError as error:
            raise ValueError("Another program has the file open for writing; close it there first.") from error
        except (OSError, EOFError, KeyError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"The file is damaged or cut short ({error}); download or save it again.") from error

    def _zip(self, path: Path) -> Loaded:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if "xl/workbook.xml" in members:
            self._allow("xlsx", "sheet", *_TABLE_OPTIONS)
            data = sheet_as_text(path, self.sheet, self.table.decimal or ".")
            return read_table(data, replace(self.table, sep="\t"), self.notes)._replace(format="xlsx")
        if all(member.endswith(".npy") for member in members):
            self._allow("npz", "sheet")
            return arrays.read_npz(path, self.sheet, self.notes)
        raise ValueError("This zip archive is neither xlsx nor npz; unpack it, or save the table as xlsx or CSV.")

    def _text(self, path: Path) -> Loaded:
        data = to_utf8(read_bytes(path), self.encoding, self.notes)
        if not re.search(rb"[^\s,;|]", data):
            raise ValueError("The file is empty; download or export it again.")
        if data.startswith(b"%%MatrixMarket"):
            self._allow("Matrix Market", "encoding")
            return arrays.read_matrix_market(data)
        for opening, reader in _GEO:
            if re.match(opening, data):
                self._allow("GEO and GCT files", "encoding", "decimal")
                return reader(data, self.table.decimal, self.notes)
        if re.match(rb"\s*<(!doctype|html|\?xml)", data, re.IGNORECASE):
            raise ValueError("This is a web page or XML, not a table; download the file itself, or export it as CSV.")
        if is_smart(data[:200].decode(errors="ignore")) or suffix(path) in (".json", ".jsonl", ".ndjson"):
            raise ValueError("This holds documents or records, not a matrix; read it with " + READ_CORPUS + ".")
        self._allow("delimited text", "encoding", "sep", *_TABLE_OPTIONS)
        return read_table(data, self.table, self.notes)
