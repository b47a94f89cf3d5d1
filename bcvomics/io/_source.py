"""From a path to clean UTF-8: gzip, encodings and the size limits, and the notes that a reader takes."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from importlib import import_module
from io import BufferedIOBase, BytesIO
from pathlib import Path
from typing import Any

from ..core.notices import Notice, alert, remark, some, to_json, use, warn
from ._spelling import matching

READ_CORPUS = "bcvomics.text.read_corpus"

MAX_BYTES = 2 * 2**30
MAX_CELLS = 500_000_000
MAX_COLUMNS = 1_000_000
MAX_LINES = 50_000_000
_CHUNK = 2**24
_GZIP_FAULTS = (EOFError, gzip.BadGzipFile, zlib.error)
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ESCAPED_TO_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}

_FOR_SOME_FORMATS = (
    *("pivot", "sep", "decimal", "header", "row_names", "levels"),
    *("feature_type", "genome", "backed", "sheet", "encoding", "modality"),
)


class Notes:
    """Notices for the summary. Those that may need action are also issued as warnings."""

    def __init__(self) -> None:
        self.notices: list[Notice] = []

    @property
    def guessed_encoding(self) -> bool:
        """Whether some text was not UTF-8."""
        return any(notice.kind == "guessed_encoding" for notice in self.notices)

    def add(self, kind: str, text: str, *, concerns: Iterable[Any] = ()) -> None:
        """Record a fact."""
        self.notices.append(remark(kind, text, concerns=concerns))

    def warn(self, kind: str, text: str, *, concerns: Iterable[Any] = ()) -> None:
        """Record a fact that the user should check."""
        self.notices.append(alert(kind, text, concerns=concerns))

    def publish(self, name: str) -> dict[str, str]:
        """Issue the warnings, and return the notes as text and as data. A failed read never gets this far."""
        for notice in self.notices:
            if notice.urgent:
                warn(replace(notice, text=f"{name}: {notice.text}"))
        return {"notes": " ".join(notice.text for notice in self.notices), "notices": to_json(self.notices)}


@dataclass(frozen=True)
class Request:
    """The options of one call to `read` that its readers need, and the notes that they take."""

    path: Path
    transpose: bool
    backed: bool
    pivot: Sequence[str] | None
    sheet: str | None
    encoding: str | None
    sep: str | None
    decimal: str | None
    header: bool | int | None
    row_names: bool | str | Sequence[str] | None
    annotations: list[str] | None
    categorical: list[str] | None
    columns: list[str] | None
    missing_numbers: list[float]
    missing_words: list[str]
    levels: Sequence[str] | Mapping[str, float] | None
    feature_type: str | None
    genome: str | None
    modality: str | None
    notes: Notes = field(default_factory=Notes)

    @property
    def naming(self) -> list[str]:
        """The labels that `row_names` lists."""
        names = self.row_names
        return [] if names is None or isinstance(names, bool) else [names] if isinstance(names, str) else list(names)

    def sets_aside(self, name: str) -> bool:
        """Whether the user has said that this row or column is no data."""
        return any(matching([name], each) for each in (*(self.annotations or ()), *(self.categorical or ())))

    def allow(self, kind: str, *allowed: str) -> None:
        """Refuse options that this format would ignore."""
        for name in _FOR_SOME_FORMATS:
            if name not in allowed and (self.backed if name == "backed" else getattr(self, name) is not None):
                raise ValueError(f"{name}= does not apply to {kind}; leave it out.")


def existing(path: str | os.PathLike[str]) -> Path:
    """The path of a file or folder that is there."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected the path of a file or folder, not {type(path).__name__}.")
    if "://" in str(path):
        raise ValueError(f"{path} is a web address; download the file and pass its path.")
    found = Path(path).expanduser()
    if not found.exists():
        raise FileNotFoundError(f"There is no file or folder {found}; check the path.")
    return found


@contextmanager
def naming(name: str, notes: Notes | None = None) -> Iterator[None]:
    """Put a file's name before any `ValueError`, and keep the message to one line."""
    try:
        yield
    except ValueError as error:
        # A byte of a Japanese or Chinese character can pass for a backslash or a bar.
        guessed = notes is not None and notes.guessed_encoding
        warning = " It is not UTF-8, so encoding= may be needed." if guessed else ""
        raise ValueError(re.sub(r"\s*\n\s*", " ", f"{name}: {error}{warning}")) from error


@contextmanager
def readable_as(kind: str, *faults: type[Exception]) -> Iterator[None]:
    """Report these errors of a library as damage to the file."""
    try:
        yield
    except MemoryError:
        raise
    except faults as error:
        cause = f"it may be damaged or cut short ({str(error).rstrip('.')})"
        raise ValueError(f"Not readable as {kind}: {cause}; download or save it again.") from error


def suffix(path: Path) -> str:
    """The extension in lower case, looking past ``.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def is_gzipped(path: Path) -> bool:
    """Whether the content is gzip; browsers unpack downloads without renaming them."""
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


@contextmanager
def opened(path: Path) -> Iterator[BufferedIOBase]:
    """The file as a binary stream, unpacked if it is gzipped."""
    with readable_as("gzip", *_GZIP_FAULTS), gzip.open(path, "rb") if is_gzipped(path) else path.open("rb") as file:
        yield file


def check_bytes(size: int) -> None:
    """Refuse more text than the readers hold in memory."""
    if size > MAX_BYTES:
        raise ValueError(f"The content is over the limit of {MAX_BYTES / 2**30:g} GiB; split it, or save it as h5ad.")


def check_shape(lines: int, columns: int) -> None:
    """Refuse a table that is too long, too wide or has too many cells."""
    sizes = ((lines, MAX_LINES, "lines"), (columns, MAX_COLUMNS, "columns"), (lines * columns, MAX_CELLS, "cells"))
    for size, limit, unit in sizes:
        if size > limit:
            raise ValueError(f"{size:,} {unit} are over the limit of {limit:,}; split the file, or save it as h5ad.")


def check_width(data: bytes, separators: str) -> None:
    """Refuse too many columns from the first lines alone, before any of them is split."""
    start = 0
    for _ in range(5):
        stop = data.find(b"\n", start) + 1 or len(data)
        if stop - start > MAX_COLUMNS:
            line = data[start:stop]
            counts = [line.count(sep.encode()) for sep in separators if sep != " "]
            by_blanks = len(line.split(None, MAX_COLUMNS)) if " " in separators and not any(counts) else 0
            check_shape(1, max(1 + max(counts, default=0), by_blanks))
        start = stop


def unpacked_size(path: Path) -> int:
    """The size of the content, found without holding it."""
    return sum(map(len, _unpacked(path))) if is_gzipped(path) else path.stat().st_size


def read_bytes(path: Path) -> bytes:
    """The unpacked content, within the size limit."""
    check_bytes(path.stat().st_size)
    if not is_gzipped(path):
        return path.read_bytes()
    # Joining the chunks would hold the content twice.
    content = BytesIO()
    content.writelines(_unpacked(path))
    return content.getvalue()


def _unpacked(path: Path) -> Iterator[bytes]:
    """A gzip file's content in chunks, refused as soon as it is sure to be too large."""
    packed_size, size = path.stat().st_size, 0
    with path.open("rb") as packed, readable_as("gzip", *_GZIP_FAULTS), gzip.open(packed) as file:
        packed.seek(max(packed_size - 4, 0))
        declared = int.from_bytes(packed.read(), "little")
        packed.seek(0)
        while chunk := file.read(_CHUNK):
            size += len(chunk)
            check_bytes(size)
            # The declared size wraps at 4 GiB, covers only the last member, and is noise in a file that is cut short.
            # So it counts only beside the rate of unpacking so far, which on its own needs a wide margin.
            expected = size * packed_size // packed.tell()
            if size >= 4 * _CHUNK and (min(declared, 2 * expected) > MAX_BYTES or expected > 1.5 * MAX_BYTES):
                check_bytes(max(declared, expected))
            yield chunk


def to_utf8(data: bytes, encoding: str | None, notes: Notes) -> bytes:
    """Text in any encoding as UTF-8, with no byte-order mark and only line feeds between lines."""
    if is_binary(data, encoding):
        raise ValueError("This is not text, nor a binary format that is read; export it as CSV or plain text.")
    encoding = _known_encoding(data, encoding)
    if encoding is not None:
        data = _decode(data, encoding).lstrip("\ufeff").encode()
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Fixed-width exports pad with NULs and DOS ends a file with Ctrl-Z; neither is content.
    data = data.replace(b"\0", b"").removesuffix(b"\x1a")
    check_shape(data.count(b"\n"), 1)
    return data if encoding is not None or data.isascii() else _utf8_or_western(data, notes)


def is_binary(data: bytes, encoding: str | None) -> bool:
    """Whether the content has too many control characters to be text."""
    start = data[:4096].decode("latin-1").rstrip("\0")
    if known := _known_encoding(data, encoding):
        with suppress(LookupError):
            start = data[:4096].decode(known, "ignore").rstrip("\0")
    return len(re.findall(r"[\x00-\x08\x0e-\x19]", start)) > max(2, len(start) // 50)


def _known_encoding(data: bytes, given: str | None) -> str | None:
    if encoding := next((name for mark, name in _MARKS.items() if data.startswith(mark)), given):
        return encoding
    # In UTF-16 that has no mark, every other byte of Latin text is zero.
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) <= len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) <= len(odd) / 10:
        return "utf-16-be"
    return None


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"{use(encoding=encoding)} is unknown; use a name such as 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(f"Line {line} is not valid {encoding}; pass the right encoding=, or save as UTF-8.") from None


def _utf8_or_western(data: bytes, notes: Notes) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        # Byte by byte, so that one stray character does not spoil a file that is otherwise UTF-8.
        repaired = data.decode("utf-8", "surrogateescape").translate(_ESCAPED_TO_CP1252).encode()
        sample = repaired[max(error.start - 10, repaired.rfind(b"\n", 0, error.start) + 1) : error.start + 20]
        shown = sample.decode(errors="ignore").partition("\n")[0]
        notes.warn(
            "guessed_encoding",
            f"Line {line} is not UTF-8 and was read as cp1252 ({shown!r}); pass encoding= if that is wrong.",
        )
        return repaired
    return data


def optional(module: str, kind: str, package: str | None = None) -> Any:
    """A module that only some formats need, or an error that says how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ValueError(f"Reading {kind} needs {package or module}; run pip install 'bcvomics[formats]'.") from error


def chosen_part(names: list[str], wanted: str | None, option: str, noun: str) -> str:
    """The array, sheet or modality to read. A file that has only one needs no choice."""
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted not in names:
        fault = f"There is more than one {noun}" if wanted is None else f"No {noun} is called {wanted!r}"
        choices = f"sheet= with one of {some(names, 10)}" if option == "sheet" else either(option, names)
        raise ValueError(f"{fault}; pass {choices}.")
    return wanted


def either(option: str, values: Iterable[Any]) -> str:
    """An option with each value that it could have."""
    return " or ".join(use(**{option: str(value)}) for value in values)
