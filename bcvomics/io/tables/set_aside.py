"""The columns that a table's header or types show not to be data, and a warning where that could be wrong."""

from collections import Counter
from typing import NamedTuple

from ...core.notices import count, some
from ..source.notes import Notes
from .cells import TableBody
from .identifiers import annotation_columns, is_a_plain_word
from .layout import Layout
from .numbers import is_number_like, is_text
from .tools import Tool, loci

_FEWEST_ITEMS = 3


class Guess(NamedTuple):
    """The `columns` to set aside. The `unsure` ones could be data, and so could the `words` if values precede them."""

    columns: set[int]
    unsure: set[int]
    words: set[int]

    def uncertain(self, first_value: int) -> set[int]:
        """Those that could be data, given where the values begin."""
        return self.unsure | {j for j in self.words if j > first_value}


def guessed(layout: Layout, tool: Tool | None) -> Guess:
    """What is named as an ID or a position, is a tool's bookkeeping, or is declared to hold categories."""
    names = layout.names or [""] * layout.width
    identifiers, certain = annotation_columns(names), loci(names) | (tool.bookkeeping if tool else set())
    declared, unsure = _categories(layout, identifiers | certain)
    unsure |= (tool.uncertain if tool else set()) - identifiers - certain
    words = {j for j in identifiers - certain - declared if is_a_plain_word(names[j])}
    return Guess(identifiers | certain | declared | unsure, unsure, words)


def _categories(layout: Layout, others: set[int]) -> tuple[set[int], set[int]]:
    """The declared categories that are annotations, and those of them that could be items.

    Where most columns are declared so, the table is one of answers, and only those with codes of their own stand out.
    """
    declared = {j: codes for j, codes in layout.categories.items() if j not in others}
    sharing = Counter(declared.values())
    like_items = {j for j, codes in declared.items() if sharing[codes] >= _FEWEST_ITEMS}
    if like_items and 2 * len(declared) >= layout.width - len(others):
        return declared.keys() - like_items, declared.keys() - like_items
    return set(declared), like_items


def warn_of_data(cells: TableBody, columns: set[int], notes: Notes) -> None:
    """Name those of these columns that hold numbers."""
    written = {j: set(cells.text[j]) for j in sorted(columns)}
    names = [
        cells.label(j)
        for j, distinct in written.items()
        if sum(map(is_number_like, distinct)) > max(sum(map(is_text, distinct)), 1)
    ]
    if names:
        notes.warn(
            "numbers_set_aside",
            f"{count(len(names), 'column')} of numbers went to the annotations, by name or declared type alone: "
            f"{some(names, 10)}. If any is data, list all columns that are, with columns=; * stands for any text.",
            concerns=names,
        )
