"""Find the label columns that name a table's rows."""

import re
from itertools import chain, combinations, islice

import pandas as pd

from ..core.checks.crossing import are_crossed
from ._cells import TableBody
from ._spelling import is_text, mostly_distinct, names_a_subject, names_an_identifier
from ._tools import loci

_MOST_LABELS = 8
# A sentence or a date describes a row, and does not name it.
_NO_NAME = re.compile(r"|(\S+\s+){4}.*|\d+[-/:.]\d+[-/:.]\d.*", re.DOTALL)


def naming_columns(cells: TableBody, first: list[int], others: set[int]) -> list[int]:
    """The label column that is unique, or the fewest that are so together, or a genomic position, or the `first`."""
    labels, text = cells.layout.labels, cells.text
    # A few names may recur, and those of people do when they were measured again.
    if any(j not in text or names_a_subject(labels[j]) or mostly_distinct(text[j]) for j in first):
        return first
    columns = [j for j in {*first, *others} if names_an_identifier(labels[j]) or is_text(text[j][0])]
    columns.sort(key=lambda j: (not names_an_identifier(labels[j]), j))
    usable = (j for j in columns if not any(map(_NO_NAME.fullmatch, pd.unique(text[j]))))
    codes = {j: pd.factorize(text[j])[0] for j in islice(usable, _MOST_LABELS)}
    position = [sorted(found)[:3]] if (found := loci(labels)) and found.issubset({*first, *others}) else []
    unique = ([j] for j, each in codes.items() if each[-1] == len(each) - 1)
    groups = (list(each) for size in (2, 3, 4) for each in combinations(sorted(codes), size))
    return next(chain(unique, (each for each in groups if are_crossed([codes[j] for j in each])), position), first)
