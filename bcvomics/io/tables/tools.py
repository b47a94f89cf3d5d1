"""The tables that well-known tools write, in which it is certain what is not data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from .layout import Layout
from .numbers import is_text
from .records import declared_separator, records

_QUALTRICS = re.compile(
    r"(start|end|recorded) ?date|status|ip ?address|progress|duration.*seconds.?|finished|response ?(id|set|type)"
    r"|recipient ?(last ?name|first ?name|email)|external ?(data ?)?reference|location ?(latitude|longitude|accuracy)"
    r"|distribution ?channel|user ?language|q_(recaptcha|relevantid|totalduration|ballotbox|url|duplicate).*"
    r"|.*_(first click|last click|page submit|click count|do|text)|.*_do_.*|sc\d+",
    re.IGNORECASE,
)
_OLD_QUALTRICS_NAME = re.compile(r"V([1-9]|10)")
_FEATURE_COUNTS = {"chr", "start", "end", "strand", "length"}
# From the most processed to the least. Without a sample's name after it, each is a total.
_MAXQUANT_VALUES = ("lfq intensity ", "reporter intensity corrected ", "reporter intensity ", "intensity ", "ibaq ")
_MAXQUANT = re.compile(
    r"peptides|razor . unique peptides|unique peptides|sequence coverage.*|mol. weight.*|score|q.value|reverse|pep"
    r"|(potential )?contaminant|only identified by site|intensity|ms.ms count|number of proteins",
    re.IGNORECASE,
)
_ILLUMINA_VALUES = re.compile(r"AVG[_ .](Signal|Beta)", re.IGNORECASE)
_ILLUMINA_DETECTION = re.compile(r"detection[ ._-]?p[ ._-]?val|(^|[ ._-])detection($|[.-])", re.IGNORECASE)
_UNASSIGNED = re.compile(
    r"__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|no_feature|too_low_aQual|not_aligned|alignment_not_unique|N_(unmapped|multimapping|noFeature|ambiguous)"
)


@dataclass(frozen=True)
class Tool:
    """What a tool's table holds besides its values."""

    name: str
    bookkeeping: frozenset[int]
    row_names: int | None = None
    samples_in_columns: bool = True
    zero_is_missing: bool = False


def recognise(names: list[str]) -> Tool | None:
    """The tool that writes such a header."""
    names = [name.lower() for name in names]
    return _qualtrics(names) or _feature_counts(names) or _maxquant(names) or _illumina(names)


def _qualtrics(names: list[str]) -> Tool | None:
    plain = [name.lower().replace(" ", "") for name in names[:30]]
    if len({"startdate", "responseid", "duration(inseconds)", "recordeddate", "userlanguage"} & set(plain)) < 2:
        return None
    bookkeeping = frozenset(j for j, name in enumerate(names) if _QUALTRICS.fullmatch(name))
    return Tool("Qualtrics", bookkeeping, plain.index("responseid") if "responseid" in plain else None, False)


def _feature_counts(names: list[str]) -> Tool | None:
    found = frozenset(j for j, name in enumerate(names) if name in _FEATURE_COUNTS)
    return Tool("featureCounts", found, names.index("geneid")) if found and "geneid" in names else None


def _maxquant(names: list[str]) -> Tool | None:
    if not any("intensity" in name or "ibaq" in name for name in names):
        return None
    # R turns the spaces into points.
    spaced = [name.replace(".", " ").replace("_", " ") for name in names]
    for prefix in _MAXQUANT_VALUES:
        values = {j for j, name in enumerate(spaced) if name.startswith(prefix) and name != "ibaq peptides"}
        if len(values) > 1 and any(map(_MAXQUANT.fullmatch, spaced)):
            return Tool("MaxQuant", frozenset(range(len(names))) - values, zero_is_missing=True)
    return None


def _illumina(names: list[str]) -> Tool | None:
    header = "\t".join(names)
    if "avg" not in header and "detection" not in header:
        return None
    if len(signals := {j for j, name in enumerate(names) if _ILLUMINA_VALUES.search(name)}) > 1:
        others = frozenset(range(len(names))) - signals
        return Tool("Illumina", others) if len(others) > 1 else None
    detection = frozenset(j for j, name in enumerate(names) if _ILLUMINA_DETECTION.search(name))
    return Tool("Illumina", detection) if 1 < len(detection) <= len(names) / 2 else None


def qualtrics_layout(data: bytes, sep: str) -> tuple[Layout, list[str]] | None:
    """The layout and the wording of each question, where Qualtrics has put it, and maybe JSON, below the names."""
    if not re.search(rb"(?i)ImportId|Response ?Id|Start ?Date", data[: 2**16]):
        return None
    filled = (row for row in records(data, sep) if any(row.cells) and (row.line > 1 or not declared_separator(data)))
    top = list(islice(filled, 12))
    # Somebody may have put a title above.
    marked = next((i for i, row in enumerate(top) if any("ImportId" in cell for cell in row.cells[:5])), 2)
    top = top[max(marked - 2, 0) :]
    if len(top) < 3 or len(top[0].cells) != len(top[1].cells):
        return None
    names, questions = top[0].cells, top[1].cells
    # The older export numbers its own columns, and names them in the second row.
    if _qualtrics(questions):
        names = [
            below if _OLD_QUALTRICS_NAME.fullmatch(name) else name for name, below in zip(names, questions, strict=True)
        ]
    has_json = any("ImportId" in cell for cell in top[2].cells)
    # Every row of answers has a number or a date among its bookkeeping.
    worded = all(not cell or (is_text(cell) and not cell[0].isdigit()) for cell in questions[:5])
    body = top[3:] if has_json else top[2:]
    if not body or not (has_json or (_qualtrics(names) and _qualtrics(questions) and worded)):
        return None
    return Layout(sep, len(names), body[0].offset, names), questions


def unassigned_reads(names: Sequence[str]) -> list[int]:
    """Where HTSeq and STAR count the reads that belong to no gene."""
    found = [i for i, name in enumerate(names) if "_" in name and _UNASSIGNED.fullmatch(name)]
    # Old versions of HTSeq wrote no underscores in front, and alone this is an ordinary word.
    return sorted(found + [i for i, name in enumerate(names) if name == "ambiguous"]) if found else []


def decoys(annotations: Any) -> list[str]:
    """The rows that MaxQuant marks as no protein of the sample."""
    flags = [name for name in annotations.columns if re.fullmatch(r"(?i)reverse|(potential.)?contaminant", name)]
    return annotations.index[(annotations[flags] == "+").any(axis=1)].tolist() if flags else []
