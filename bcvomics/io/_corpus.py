"""`read_corpus`: documents from folders, lines, tables and SMART collections."""

import os
import re
import tarfile
import unicodedata
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path, PurePosixPath

import pandas as pd

from ..core.notices import alert, count, logger, some
from . import _documents
from ._documents import is_page, is_smart, parse_smart, report_title, without_markup
from ._records import json_records, table_records, with_text
from ._source import Notes, check_bytes, existing, is_binary, naming, read_bytes, suffix, to_utf8, unpacked_size

_TABLES = (".csv", ".tsv", ".tab")
_JSON = (".jsonl", ".ndjson", ".json")
_NOT_DOCUMENTS = (*_TABLES, *_JSON, ".rtf", ".doc", ".xlsx", ".zip", ".png", ".jpg", ".db", ".ini")
# Why a file is skipped, and what to do about it.
_OTHER = ("other than plain text, PDF or Word (docx)", "")
_DAMAGED = ("damaged or locked by a password", " Save them again.")
_SCANNED = ("with no text, as in a scan", " Run text recognition (OCR) on them.")
_SMART_FIELDS = {"A": "authors", "B": "citation", "K": "keywords"}


def read_corpus(
    path: str | os.PathLike[str], *, column: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    r"""Read a collection of documents.

    Parameters
    ----------
    path
        A folder or tar archive of text, PDF or Word files, a CSV, TSV or JSON Lines file, a SMART file, or any
        other text file with one document a line. Files may be gzipped.
    column
        The column or JSON key that holds the text. By default ``"text"``, or the only one with sentences.
    encoding
        The encoding of text that has no byte-order mark, such as ``"cp1251"``.

    Returns
    -------
    A row for each document, indexed by its name, with a ``"text"`` column and then any metadata.
    ``.attrs["notes"]`` says what was set aside or is empty.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from bcvomics.text import read_corpus
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "papers.csv")
    ...     _ = path.write_text("id,field,abstract\na,flight,Lift of a wing\nb,medicine,Fetal glucose\n")
    ...     corpus = read_corpus(path, column="abstract")
    >>> corpus["text"].to_dict()
    {'a': 'Lift of a wing', 'b': 'Fetal glucose'}
    """
    source = existing(path)
    notes = Notes()
    with naming(source.name or str(source), notes):
        data = b"" if source.is_dir() else read_bytes(source)
        if data.startswith(b"\x89HDF"):
            raise ValueError("This holds a matrix, not documents; read it with bcvomics.read.")
        if data.startswith(b"%PDF") or (suffix(source) in _documents.READERS and not source.is_dir()):
            raise ValueError("A PDF or Word file is one document, and topics need many; pass the folder that has them.")
        if source.is_dir() or _is_tar(data):
            if column is not None:
                raise ValueError("column= applies to CSV and JSON Lines, not to a folder of files; leave it out.")
            corpus = _from_files(_walk(source) if source.is_dir() else _unpack(data), encoding, notes)
        else:
            corpus = _from_text(to_utf8(data, encoding, notes).decode(), suffix(source), column, notes)
        if pages := sum(map(is_page, corpus["text"])):
            corpus["text"] = [without_markup(text) if is_page(text) else text for text in corpus["text"]]
            notes.add("left_out", f"Removed the markup of {count(pages, 'web page')}.")
        # Tokenisers split a word at an accent that is stored as a separate character.
        corpus["text"] = [unicodedata.normalize("NFC", text.replace("\0", "")).strip() for text in corpus["text"]]
        empty = [name for name, text in corpus["text"].items() if not text]
        if len(empty) == len(corpus):
            raise ValueError("There is no text in it; check the path, and column= for a table.")
    if empty:
        notes.add("empty_rows", f"{count(len(empty), 'empty document')} kept: {some(empty)}.")
    corpus.index = pd.Index([str(name) for name in corpus.index], name="document")
    corpus.attrs |= notes.publish(source.name)
    logger.info("Read %s from %s. %s", count(len(corpus), "document"), source.name, corpus.attrs["notes"])
    return corpus


def _from_text(text: str, extension: str, column: str | None, notes: Notes) -> pd.DataFrame:
    if not text.strip():
        raise ValueError("The file is empty; export it again.")
    if is_smart(text):
        if column is not None:
            raise ValueError("column= applies to CSV and JSON Lines, not to a SMART file; leave it out.")
        return pd.DataFrame.from_dict(_smart_documents(text), orient="index").fillna("")
    if extension in _JSON or re.match(r'\s*\{\s*"[^"\n]*"\s*:', text):
        return with_text(json_records(text), column, notes)
    if extension in _TABLES or column is not None:
        return with_text(table_records(text, column, notes), column, notes)
    lines = text.rstrip().split("\n")
    documents = {number: line.strip() for number, line in enumerate(lines, start=1) if line.strip()}
    if len(documents) < len(lines):
        notes.add("left_out", f"Skipped {count(len(lines) - len(documents), 'blank line')}.")
    if "text" in lines[0].lower().split("\t"):
        notes.warn("assumed", "Line 1 is taken as a document; pass column= if it is the header of a table.")
    return pd.Series(documents).to_frame("text")


def _smart_documents(text: str) -> dict[str, dict[str, str]]:
    documents = {}
    for name, fields in parse_smart(text).items():
        title, body = fields.pop("T", ""), fields.pop("W", "")
        # CRAN's abstracts begin with their titles, which would otherwise count twice.
        repeats = "".join(body.split()).startswith("".join(title.split()))
        documents[name] = {"text": body if repeats else f"{title}\n{body}".strip()}
        documents[name] |= {"title": title} if title else {}
        documents[name] |= {_SMART_FIELDS.get(letter, letter): value for letter, value in fields.items()}
    return documents


def _is_tar(data: bytes) -> bool:
    return data[257:262] == b"ustar" or re.fullmatch(rb"[ 0-7]{6}\0[ \0]", data[148:156]) is not None


def _walk(folder: Path) -> Iterator[tuple[str, bytes]]:
    found = ((path.relative_to(folder).as_posix(), path) for path in sorted(folder.rglob("*")))
    files = {name: path for name, path in found if path.is_file() and not _is_hidden(name)}
    # Adding up the sizes first refuses a large folder before any of it is in memory.
    total = 0
    for name, path in files.items():
        with naming(name):
            total += 0 if suffix(path) in _NOT_DOCUMENTS else unpacked_size(path)
        check_bytes(total)
    for name, path in files.items():
        with naming(name):
            data = b"" if suffix(path) in _NOT_DOCUMENTS else read_bytes(path)
        if _is_tar(data):
            yield from ((f"{name}/{member}", content) for member, content in _unpack(data))
        else:
            yield name, data


def _unpack(data: bytes) -> Iterator[tuple[str, bytes]]:
    try:
        with tarfile.open(fileobj=BytesIO(data)) as archive:
            members = [member for member in archive if member.isfile() and not _is_hidden(member.name)]
            check_bytes(sum(member.size for member in members))
            for member in sorted(members, key=lambda member: member.name):
                if file := archive.extractfile(member):
                    yield PurePosixPath(member.name).as_posix(), file.read()
    except tarfile.TarError as error:
        raise ValueError(f"The tar archive is damaged ({error}); download it again.") from error


def _is_hidden(name: str) -> bool:
    return any(part.startswith((".", "~$")) or part == "__MACOSX" for part in PurePosixPath(name).parts)


def _from_files(files: Iterator[tuple[str, bytes]], encoding: str | None, notes: Notes) -> pd.DataFrame:
    texts, guessed = {}, []
    skipped: dict[tuple[str, str], list[str]] = {_OTHER: [], _DAMAGED: [], _SCANNED: []}
    for name, data in files:
        with naming(name):
            if reader := _documents.READERS.get(suffix(Path(name))):
                text = reader(data)
                if text is not None and any(map(str.isalpha, text)):
                    texts[name] = text
                else:
                    skipped[_DAMAGED if text is None else _SCANNED].append(name)
            elif report_title(data):
                notes.add("skipped_files", f"Skipped {name!r}, which is a report that bcvomics wrote.")
            elif suffix(Path(name)) in _NOT_DOCUMENTS or is_binary(data, encoding):
                skipped[_OTHER].append(name)
            else:
                texts[name] = to_utf8(data, encoding, own := Notes()).decode()
                guessed += [name] if own.guessed_encoding else []
    if guessed:
        notes.warn(
            "guessed_encoding", f"Not UTF-8, and read as cp1252: {some(guessed)}; pass encoding= if that is wrong."
        )
    faults = [
        alert("skipped_files", f"Skipped {count(len(names), 'file')} {why}: {some(names)}.{remedy}", concerns=names)
        for (why, remedy), names in skipped.items()
        if names
    ]
    if not texts:
        has_table = any(suffix(Path(name)) in (*_TABLES, *_JSON) for name in skipped[_OTHER])
        hint = " If a table holds the documents, pass that file." if has_table else ""
        raise ValueError(" ".join(["There are no documents in it.", *(each.text for each in faults)]) + hint)
    notes.notices += faults

    # A SMART collection comes with queries and relevance judgements, which are not documents.
    collections = [name for name, text in texts.items() if is_smart(text) and suffix(Path(name)) != ".qry"]
    if not collections:
        corpus = pd.Series({name: text.strip() for name, text in texts.items()}).to_frame("text")
        folders = [name.rpartition("/")[0] for name in texts]
        return corpus.assign(folder=folders) if any(folders) else corpus
    if others := [name for name in texts if name not in collections]:
        notes.add("skipped_files", f"Read only the SMART collections, not {some(others)}.")
    documents = {}
    for name in collections:
        with naming(name):
            for number, fields in _smart_documents(texts[name]).items():
                documents[f"{name}:{number}"] = {**fields, "collection": PurePosixPath(name).name}
    return pd.DataFrame.from_dict(documents, orient="index").fillna("")
