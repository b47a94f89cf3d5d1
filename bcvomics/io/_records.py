"""Tables of text: documents that are one column of a CSV or JSON Lines file, and the letters chosen in a test."""

import json
import re
from io import StringIO
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.notices import count, some
from ._assemble import repeats_allowed
from ._layout import declared_separator
from ._source import Notes, existing, naming, read_bytes, to_utf8

_FEWEST_WORDS = 4
_NAME_COLUMNS = ("id", "doc_id", "document_id", "name", "")
_MOST_TITLES, _WORDS_IN_A_NAME = 3, 3


def json_records(text: str) -> pd.DataFrame:
    """JSON Lines, or one JSON array of objects, as a frame."""
    whole = text.lstrip().startswith("[")
    rows = {}
    for number, line in enumerate([text] if whole else text.split("\n"), start=1):
        try:
            if line.strip():
                rows[number] = json.loads(line)
        except (json.JSONDecodeError, RecursionError) as error:
            at, fault = number + getattr(error, "lineno", 1) - 1, getattr(error, "msg", "nested too deeply")
            raise ValueError(f"Line {at} is not valid JSON ({fault}); write one whole object a line.") from None
    if whole:
        rows = dict(enumerate(rows[1], start=1))
    for number, row in rows.items():
        if not isinstance(row, dict):
            raise ValueError(f'Record {number} is not a JSON object; write each as {{"text": "..."}}.')
    return pd.DataFrame(list(rows.values()), index=list(rows), dtype=object)


def table_records(text: str, column: str | None, notes: Notes) -> pd.DataFrame:
    """Delimited text with a header, as a frame of strings."""
    declared = declared_separator(text[:20].encode())
    if declared:
        text = "\n" + text.partition("\n")[2]
    comments = re.match(r"(?:\s*\"?#.*\n)+", text)
    if comments and not _names_the_text(comments[0].strip().split("\n")[-1], column):
        skipped = count(len(comments[0].strip().splitlines()), "comment line")
        notes.add("left_out", f"Skipped {skipped} above the table.")
        text = "\n" * comments[0].count("\n") + text[comments.end() :]
    text = _without_title(text, column, notes)
    # Documents are full of commas and semicolons, so only the header can show the separator.
    header = re.sub(r'"[^"]*"', "", text.lstrip().partition("\n")[0])
    sep = declared or max(",\t;|", key=header.count)
    try:
        frame = pd.read_csv(
            StringIO(text),
            sep=sep,
            header=None,
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        fault = str(error).rpartition("error: ")[2].strip()
        raise ValueError(f"{fault}; put the header on the first line, and quote text that holds {sep!r}.") from None
    frame = frame.map(str.strip)
    frame = frame.loc[:, (frame != "").any()]
    names, frame = frame.iloc[0].tolist(), frame.iloc[1:]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"The header repeats {some(repeated)}; put it on the first line, with a name for each column.")
    if len(frame) and re.fullmatch(r".{80,}|(\S+\s+){7,}\S+", max(names, key=len)):
        raise ValueError("The first line is a document; add a header, or rename to .txt for one document a line.")
    filled = (frame != "").any(axis=1)
    if not filled.all():
        notes.add("left_out", f"Skipped {count(int((~filled).sum()), 'blank row')}.")
    frame = frame[filled].set_axis(names, axis=1)
    return frame.set_axis(range(1, len(frame) + 1))


def _without_title(text: str, column: str | None, notes: Notes) -> str:
    """The text with the lines above its header blank."""
    top = list(islice(re.finditer(r"^.*[^\s,;|].*$", text, re.MULTILINE), _MOST_TITLES + 1))
    fields = [[field.strip('" ').lower() for field in re.split(r"[,;|\t]", line[0])] for line in top]
    naming = [i for i, each in enumerate(fields) if (column or "text").lower() in each and max(map(len, each)) < 60]
    # Below a header of several names, a cell that says "text" is a document or its type.
    if naming and (naming[0] == 0 or sum(map(bool, fields[0])) < max(len(fields[naming[0]]), 2) or _is_set_off(top)):
        header, record = naming[0], notes.add
    elif len(top) < 3 or not _is_set_off(top) or sum(map(bool, fields[0])) > 1:
        return text
    elif re.match(r"[\w\" ]*[,;|\t]", top[1][0]) and max(len(each.split()) for each in fields[1]) <= _WORDS_IN_A_NAME:
        header, record = 1, notes.add
    elif re.fullmatch(r"[\w\" -]+", top[1][0]) and len(top[1][0].split()) <= _WORDS_IN_A_NAME < len(top[2][0].split()):
        # It could also be the only name, above a blank document and a short one.
        header, record = 1, notes.warn
    else:
        return text
    if header:
        titles = some([line[0].strip(",;|\t")[:40] for line in top[:header]], 2)
        record("left_out", f"Skipped {count(header, 'line')} above the header {top[header][0][:40]!r}: {titles}.")
        return "\n" * text.count("\n", 0, top[header].start()) + text[top[header].start() :]
    return text


def _is_set_off(lines: list[re.Match[str]]) -> bool:
    """Whether a blank line follows the first."""
    return lines[0].string.count("\n", lines[0].end(), lines[1].start()) > 1


def _names_the_text(line: str, column: str | None) -> bool:
    """Whether a line that begins with "#" is the header all the same."""
    fields = [field.strip('#" ').lower() for field in re.split(r"[,;|\t]", line)]
    return (column or "text").lower() in fields or (len(fields) > 1 and fields[0] in _NAME_COLUMNS and all(fields[1:]))


def _as_text(value: object) -> str:
    """Metadata that h5ad can store: lists and mixed values become their JSON, and gaps become empty."""
    if isinstance(value, str):
        return value
    return "" if pd.isna(value) is True else json.dumps(value, ensure_ascii=False)


def _has_sentences(column: pd.Series) -> bool:
    """Whether a typical entry has more words than a label, a date or a person's name."""
    return bool(column.map(lambda value: len(value.split()) if isinstance(value, str) else 0).median() >= _FEWEST_WORDS)


def with_text(frame: pd.DataFrame, column: str | None, notes: Notes) -> pd.DataFrame:
    """The frame with its text first, under ``"text"``, and indexed by a column of unique IDs if it has one."""
    if frame.empty:
        raise ValueError("There are no documents in it; export it again.")
    names = list(frame.columns)
    found = [name for name in names if name == (column or "text")]
    found = found or [name for name in names if name.lower() == (column or "text").lower()]
    if not found and column is None:
        found = [name for name in names if name.lower() not in _NAME_COLUMNS]
        found = found if len(found) == 1 else [name for name in found if _has_sentences(frame[name])]
    if len(found) != 1:
        fault = "It is not clear which column holds the text" if column is None else f"No column is called {column!r}"
        raise ValueError(f"{fault}; pass column= with one of {some(names, 10)}.")
    if column is None and found[0].lower() != "text":
        notes.add("assumed", f"The text is taken from {found[0]!r}, the only column that can hold it.")
    text = frame[found[0]].where(frame[found[0]].notna(), "")
    for number, value in text.items():
        if not isinstance(value, str):
            raise ValueError(f"{found[0]!r} in record {number} is {type(value).__name__}, not text; check column=.")
    rest = frame.drop(columns=found).infer_objects()
    for name in rest.columns[rest.dtypes == "object"]:
        rest[name] = rest[name].map(_as_text)
    if "text" in rest:
        notes.add("assumed", "The file's own 'text' column is kept as 'original_text'.")
    corpus = pd.concat([text.rename("text"), rest.rename(columns={"text": "original_text"})], axis=1)
    for name in (name for key in _NAME_COLUMNS for name in rest.columns if name.lower() == key):
        labels = frame[name].astype(str)
        if labels.is_unique and frame[name].notna().all() and (labels != "").all():
            return corpus.drop(columns=name).set_axis(labels)
    return corpus


def read_answers(path: Path, n_items: int, encoding: str | None = None) -> AnnData:
    """Delimited text with a header and a row for each person. One column more than `n_items` holds their names."""
    source, notes = existing(path), Notes()
    with naming(source.name, notes), repeats_allowed():
        table = table_records(to_utf8(read_bytes(source), encoding, notes).decode(), None, notes)
        if table.shape[1] not in (n_items, n_items + 1):
            raise ValueError(
                f"There are {table.shape[1]:,} columns for a key of {n_items:,}; keep the items and at most one "
                "column of names before them."
            )
        people = table.iloc[:, 0] if table.shape[1] > n_items else table.index
        items = table.iloc[:, -n_items:]
        answers = items.replace(["NA", "N/A", "NaN", "."], "").to_numpy(dtype=object)
        obs, var = (pd.DataFrame(index=np.asarray(names, dtype=str)) for names in (people, items.columns))
        adata = AnnData(answers, obs, var)
    orientation = f"The file's rows are the {adata.n_obs:,} people, and its last {n_items:,} columns are the items."
    adata.uns["bcv_read"] = {"format": "answers", "orientation": orientation, **notes.publish(source.name)}
    return adata
