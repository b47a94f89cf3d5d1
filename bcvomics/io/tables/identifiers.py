"""Recognise columns that hold numbers but are not measurements."""

import re

import numpy as np

_IDENTIFIER = re.compile(
    r"#?\s*(?:(?:.*[\s_.-])?id|id[\s_.-]ref|(?-i:.*[a-z]I[Dd])|entrez.*|unnamed: 0|row\.?names?|pmid|#"
    r"|(?:gene|probe|probe[\s_.]?set|feature|sample|cell|subject|patient|student|person|participant|respondent"
    r"|examinee|case|row|index|name|symbol|barcode|accession)(?:[\s_.]?(?:id|name|symbol|number|no\.?))?)",
    re.IGNORECASE,
)


def names_an_identifier(name: str) -> bool:
    """Whether a column's name says that it identifies rows."""
    return _IDENTIFIER.fullmatch(name) is not None


def annotation_columns(names: list[str]) -> set[int]:
    """The columns whose names mark them as IDs."""
    # No such name ends in a digit, bar pandas' own, and most names in a wide table do.
    found = {
        j for j, name in enumerate(names) if (not name[-1:].isdigit() or " " in name) and names_an_identifier(name)
    }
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
        if not whole[j] or len(column) < 3 or column.min() < 0 or not _mostly_distinct(column):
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
            found[j] = rows >= 8 and not _mostly_distinct(values[:, neighbour], 0.4)
    return found


def _mostly_distinct(column: np.ndarray, share: float = 0.75) -> bool:
    return len(np.unique(column)) >= share * len(column)
