"""How people spell numbers, missing values, the names of IDs, and patterns of names."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from string import ascii_letters

import numpy as np
import pandas as pd

MISSING_WORDS = frozenset(
    ["", ".", "NaN", "-nan", "None"]
    + [form for word in ("na", "n/a", "#n/a", "<na>", "nan", "null") for form in (word, word.upper(), word.title())]
    # Stata and SAS have a missing value for each letter.
    + [f".{letter}" for letter in f"{ascii_letters}_"]
)

# Generous on purpose: "<0.01" and "12%" are damaged numbers, to be reported, and not text to be set aside.
_NUMBER_LIKE = re.compile(
    r"[<>\u2264\u2265$\u20ac\u00a3(]?\s?[-+\u2212]?(?:[.,]?\d+(?:[.,'\s]\d{3})*[.,]?\d*(?:e[-+]?\d+)?|inf(?:inity)?)"
    r"\s?[%)\u20ac-]?",
    re.IGNORECASE,
)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.' ]\d{3})+(?:,\d*)?"),
}
_EITHER_WAY = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")

_IDENTIFIER = re.compile(
    r"#?\s*(?:(?:.*[\s_.-])?id|id[\s_.-]ref|(?-i:.*[a-z]I[Dd])|entrez.*|unnamed: 0|row\.?names?|pmid|#"
    r"|(?:gene|probe|probe[\s_.]?set|feature|sample|cell|subject|patient|student|person|participant|respondent"
    r"|examinee|case|row|index|name|symbol|barcode|accession)(?:[\s_.]?(?:id|name|symbol|number|no\.?))?)",
    re.IGNORECASE,
)
_SUBJECT = re.compile(
    r"(?:p?id|sample|cell|subj(?:ect)?|patient|student|person|participant|respondent|examinee|user|donor|individual"
    r"|animal|mouse|rat|doc(?:ument)?)(?:[\s_.]?(?:id|name|number|no\.?))?",
    re.IGNORECASE,
)


def is_number_like(cell: str) -> bool:
    """Whether a cell is a number, or an attempt at one."""
    return len(cell) < 400 and _NUMBER_LIKE.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    """Whether a cell is neither missing nor anything like a number."""
    return cell not in MISSING_WORDS and not is_number_like(cell)


def is_ambiguous(cell: str) -> bool:
    """Whether a cell such as 1,234 reads as a number with either decimal mark."""
    return _EITHER_WAY.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that most cells prove, or None if none does."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        last = max(cell.rfind("."), cell.rfind(","))
        if last >= 0 and is_number_like(cell) and not is_ambiguous(cell):
            mark, other = (".", ",") if cell[last] == "." else (",", ".")
            votes[mark if cell.count(mark) == 1 else other] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def to_numbers(cells: np.ndarray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Text cells as floats, and a mask of those that are neither numbers nor missing."""
    codes, distinct = pd.factorize(cells)
    values = np.array([_to_number(cell, decimal) for cell in distinct], dtype=np.float64)
    missing = np.array([cell in MISSING_WORDS for cell in distinct], dtype=bool)
    return values[codes], (np.isnan(values) & ~missing)[codes]


def _to_number(cell: str, decimal: str) -> float:
    other = "," if decimal == "." else "."
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-") if is_number_like(cell) else ""
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(f"[{other}' ]", "", cell)
    try:
        return np.nan if other in cell or "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def names_an_identifier(name: str) -> bool:
    """Whether a column's name says that it identifies rows."""
    return _IDENTIFIER.fullmatch(name) is not None


def names_a_subject(name: str) -> bool:
    """Whether a column's name says who or what was measured."""
    return _SUBJECT.fullmatch(name) is not None


def annotation_columns(names: list[str]) -> set[int]:
    """The columns whose names mark them as IDs."""
    # No such name ends in a digit, bar pandas' own, and most names in a wide table do.
    found = {
        j for j, name in enumerate(names) if (not name[-1:].isdigit() or " " in name) and names_an_identifier(name)
    }
    # A word that heads several columns is a group's name, as "case" is beside "control".
    found = {j for j in found if not is_a_plain_word(names[j]) or names.count(names[j]) < 3}
    # Samples can be called "Control ID" and "Treated ID"; a table is not made of IDs alone.
    return {0} if len(found) == len(names) else found


def is_a_plain_word(name: str) -> bool:
    """Whether the name of an ID could be a variable's too, as "cell" and "index" are in a table of words."""
    return re.fullmatch(r"[a-z]+", name.lower()) is not None and not re.search(r"id$|entrez|rowname", name.lower())


def suspected_identifiers(values: np.ndarray, names: list[str] | None) -> dict[int, bool]:
    """Columns of mostly distinct whole numbers, each with whether it also stands out from the other columns."""
    rows, width = values.shape
    if rows < 3 or width < 2:
        return {}
    top = values[:1000]
    whole = ((top == np.round(top)) | np.isnan(top)).all(axis=0)
    few = np.flatnonzero(whole).tolist() if whole.sum() <= min(3, width / 2) else []
    # Among columns of whole numbers, a running number can stand anywhere.
    running = np.flatnonzero(whole & (np.diff(top, axis=0) > 0).all(axis=0)).tolist() if rows >= 12 else []
    found = {}
    for j in sorted({0, width - 1, *few, *running[:3]}):
        column = values[:, j][~np.isnan(values[:, j])]
        if not whole[j] or len(column) < 3 or column.min() < 0 or not mostly_distinct(column):
            continue
        neighbour = j + 1 if j + 1 < width else j - 1
        steps = np.diff(column)
        rising = (steps == 1).all() or (rows >= 8 and (steps > 0).all())
        rising = rising and not (np.diff(values[:, neighbour]) > 0).all()
        # "s1" beside "s2" is one sample among others.
        in_series = names is not None and re.sub(r"\d+", "", names[j]) == re.sub(r"\d+", "", names[neighbour])
        if (rising and rows >= 5) or (not in_series and (rising or j in few) and (j == 0 or rows >= 8)):
            found[j] = True
        elif j == 0 and not in_series:
            found[j] = rows >= 8 and not mostly_distinct(values[:, neighbour], 0.4)
    return found


def mostly_distinct(column: np.ndarray, share: float = 0.75) -> bool:
    """Whether few of the values recur."""
    return len(pd.unique(column)) >= share * len(column)


def matching(names: Sequence[str], pattern: str) -> list[int]:
    """The positions of a name or, if nothing has that name, of a pattern: * is any text and ? any one character."""
    if exact := [j for j, name in enumerate(names) if name == pattern]:
        return exact
    wildcards = {"*": ".*", "?": "."}
    regex = re.compile("".join(wildcards.get(each) or re.escape(each) for each in pattern), re.DOTALL)
    return [j for j, name in enumerate(names) if regex.fullmatch(name)]
