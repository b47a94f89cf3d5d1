"""How people spell numbers and missing values."""

import re
import unicodedata
from collections.abc import Iterable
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
