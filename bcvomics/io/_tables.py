"""Read a table, wide or long: decide which columns are names, annotations and values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.notices import count, some, use
from . import _assemble, _tools
from ._assemble import Loaded, annotation_frame, as_categories, free_key, numbered
from ._cells import Parser, TableBody, frame_cells, read_cells
from ._layout import Layout, find_layout, find_separator
from ._levels import Levels, advice_on_words, replacements
from ._source import READ_CORPUS, Notes, check_shape, check_width
from ._spelling import (
    MISSING_WORDS,
    annotation_columns,
    is_a_plain_word,
    is_number_like,
    is_text,
    matching,
    names_an_identifier,
    suspected_identifiers,
)
from ._tools import Tool, loci, qualtrics_layout

_SUMMARY = re.compile(r"(?:grand |sub)?totals?(?:[ _]score)?:?|sum|mean|average", re.IGNORECASE)

_FEWEST_ITEMS = 3


@dataclass(frozen=True)
class TableOptions:
    """The options of `read` that concern plain tables."""

    pivot: Sequence[str] | None = None
    sep: str | None = None
    decimal: str | None = None
    header: bool | int | None = None
    row_names: bool | str | None = None
    annotations: Sequence[str] | None = None
    columns: Sequence[str] | None = None
    levels: Levels | None = None
    missing: Sequence[float | str] | None = None
    categorical: Sequence[str] | None = None

    @property
    def missing_words(self) -> list[str]:
        """The missing codes that are text."""
        return [code for code in self.missing or () if isinstance(code, str)]

    @property
    def missing_numbers(self) -> list[float]:
        """The missing codes that are numbers."""
        return [code for code in self.missing or () if not isinstance(code, str)]


def read_table(data: bytes, options: TableOptions, notes: Notes) -> Loaded:
    """Read UTF-8 delimited text."""
    check_width(data, options.sep or "\t;,| ")
    sep = options.sep or find_separator(data)
    if options.header in (None, True) and (survey := qualtrics_layout(data, sep)):
        layout = survey
        notes.add(
            "qualtrics_headers", "The names are from Qualtrics' first header, and the questions are kept as 'label'."
        )
    else:
        needs_names = options.pivot is not None and options.header is None
        layout = find_layout(data, sep, needs_names or options.header, notes)
    kind = {",": "CSV", ";": "CSV", "\t": "TSV"}.get(layout.sep, "delimited text")
    parse = partial(read_cells, data, layout, decimal=options.decimal, notes=notes)
    return _shaped(parse, layout, kind, options, notes)


def read_frame(frame: pd.DataFrame, layout: Layout, kind: str, options: TableOptions, notes: Notes) -> Loaded:
    """Read a table that a library has parsed, by the same rules."""
    if frame.empty:
        raise ValueError("The table has no rows; export it again.")
    return _shaped(partial(frame_cells, frame, layout), layout, kind, options, notes)


def _shaped(parse: Parser, layout: Layout, kind: str, options: TableOptions, notes: Notes) -> Loaded:
    if options.pivot is None:
        return Loaded(read_wide(parse, layout, options, notes), kind)
    row, column, _ = options.pivot
    return Loaded(read_long(parse, layout, options, notes), kind, f"{row!r} values", f"{column!r} values")


def read_long(parse: Parser, layout: Layout, options: TableOptions, notes: Notes) -> AnnData:
    """Pivot the three columns that the options name."""
    row, column, value = (layout.position(name) for name in options.pivot or ())
    others = sorted(set(range(layout.width)) - {row, column, value})
    cells = parse({row, column, *others})
    cells.replace_words(replacements(options.levels, options.missing_words), {value})
    for key in (row, column):
        for blank in np.flatnonzero(cells.text[key] == "").tolist():
            cells.refuse(blank, key, "is empty; give every value both of its names.")
    (i, row_names), (j, column_names) = pd.factorize(cells.text[row]), pd.factorize(cells.text[column])
    check_shape(len(row_names), len(column_names))
    cell = i * len(column_names) + j
    for repeat in np.flatnonzero(pd.Index(cell).duplicated()).tolist():
        raise ValueError(
            f"Lines {cells.line(int((cell == cell[repeat]).argmax()))} and {cells.line(repeat)} both give a value for "
            f"{row_names[i[repeat]]!r} and {column_names[j[repeat]]!r}; average or remove the repeats first."
        )
    values = np.full((len(row_names), len(column_names)), np.nan)
    values[i, j] = cells.numbers([value])[:, 0]
    if others:
        notes.add("left_out_of_pivot", f"Columns left out of the pivot: {some([cells.label(k) for k in others], 10)}.")
    return AnnData(values, obs=annotation_frame(row_names), var=annotation_frame(column_names))


def read_wide(parse: Parser, layout: Layout, options: TableOptions, notes: Notes) -> AnnData:
    """The table as it stands, less what is not data."""
    names, labels = layout.names or [""] * layout.width, layout.labels
    tool = _tools.recognise(names, layout.import_ids)
    listed, categorical = (
        {j for pattern in patterns or () for j in matching(labels, pattern)}
        for patterns in (options.annotations, options.categorical)
    )
    listed |= categorical
    guessed = _guessed(layout, tool)
    # Where the variables are in rows, the patterns name those.
    of_rows = (
        options.columns if options.columns and not any(matching(labels, each) for each in options.columns) else None
    )
    options = replace(options, columns=None) if of_rows else options
    if options.columns is None:
        aside = listed | guessed.columns
    else:
        aside = listed | (set(range(layout.width)) - _chosen(labels, options))
    index = layout.position(options.row_names) if isinstance(options.row_names, str) else None
    if tool and options.row_names is None:
        index = tool.row_names
    cells = parse(aside if index is None else aside | {index})
    undecided = cells.text.keys() - aside - {index}
    cells.replace_words(replacements(options.levels, options.missing_words), undecided)
    in_words = advice_on_words({j: cells.text[j] for j in undecided}, layout.width - len(aside), cells.levels)
    worded = set(in_words[0]) if in_words else set()

    unused = {j for j, name in enumerate(names) if not name and is_empty(cells, j)}
    columns = [j for j in range(layout.width) if j not in unused]
    if unused:
        notes.add("empty_columns", f"Skipped empty columns that have no name: {some(sorted(j + 1 for j in unused))}.")
    first = columns[0]
    if (
        options.row_names is False
        and first not in listed | layout.categories.keys()
        and options.columns is None
        and not tool
    ):
        aside.discard(first)
    elif options.row_names is True or (
        options.row_names is None and index is None and first not in worded | categorical and holds_names(cells, first)
    ):
        index = first
    aside |= worded
    aside |= {j for j in cells.text.keys() - aside - unused - {index} if holds_text(cells, j, notes)}
    aside = {j for j in aside - unused if j != index}
    measured = [j for j in columns if j != index and j not in aside]
    _check_values_remain(measured, [labels[j] for j in columns], in_words, labels, notes)
    values = cells.numbers(measured, "correct it, write NA, or name the column in annotations=")
    if options.columns is None:
        warn_of_data(cells, (guessed.uncertain(measured[0]) & aside) - listed, notes)
        check_identifiers(values, [labels[j] for j in measured], layout, options, notes, leading=measured[0] == first)

    row_names = numbered(len(values)) if index is None else spelled(cells, index)
    obs = annotation_frame(row_names, [(labels[j], cells.text[j]) for j in sorted(aside)])
    var = annotation_frame([labels[j] for j in measured])
    if index is not None and labels[index] and not obs.index.is_unique:
        # Names that repeat are groups, which an option can then name.
        obs.index.name = free_key(labels[index], obs.columns)
    for j, key in zip(sorted(aside), obs.columns, strict=True):
        if j in layout.categories:
            obs[key] = as_categories(obs[key])
    if layout.descriptions is not None:
        var["label"] = [layout.descriptions[j] for j in measured]
    _describe(cells, row_names, index, aside, measured, tool, notes)
    if len(measured) == 1 and aside and not obs.index.is_unique:
        pivot = use(pivot=(labels[first], labels[min(aside)], labels[measured[0]]))
        notes.warn("long_table", f"This looks like a long table, with one value a row; pass {pivot} to get a matrix.")
    adata = AnnData(values, obs=obs, var=var)
    if rows := [pattern for pattern in options.annotations or () if not matching(labels, pattern)]:
        adata = _assemble.without_named(adata, rows, 0, notes)
    if of_rows:
        adata = _assemble.only_named(adata, of_rows, 0, notes)
    if tool is not None and tool.intensities.issuperset(measured) and (zeros := _assemble.blank(adata, [0])):
        notes.add("missing_codes", f"{tool.name} writes 0 where it measured nothing, so {zeros:,} zeros are missing.")
    return _without_bookkeeping(adata, tool, notes)


def _chosen(labels: list[str], options: TableOptions) -> set[int]:
    chosen: set[int] = set()
    for pattern in options.columns or ():
        if not (found := matching(labels, pattern)):
            raise ValueError(f"No column is called {pattern!r}; name some of {some(labels, 10)}.")
        chosen.update(found)
    return chosen


def _check_values_remain(
    measured: list[int], found: list[str], in_words: tuple[list[int], str] | None, labels: list[str], notes: Notes
) -> None:
    if in_words:
        names, advice = [labels[j] for j in in_words[0]], in_words[1]
        fault = f"The answers in {count(len(names), 'column')} ({some(names, 3)}) are words"
        if len(measured) < 2:
            raise ValueError(f"{fault}. {advice}")
        notes.warn("answers_in_words", f"{fault}, so they are not among the values. {advice}", concerns=names)
    if not measured:
        raise ValueError(
            f"No column holds values (found {some(found)}); pass sep= if they are not split right, or read documents "
            f"with {READ_CORPUS}."
        )


def _describe(
    cells: TableBody,
    row_names: list[str],
    index: int | None,
    aside: set[int],
    measured: list[int],
    tool: _tools.Tool | None,
    notes: Notes,
) -> None:
    if index is None:
        notes.add("no_row_names", "No row names: rows are numbered from 1.")
    elif not any(map(is_text, row_names)):
        notes.add("numeric_row_names", f"Column {cells.label(index)!r} is taken as row names, not as values.")
    if moved := [cells.label(j) for j in sorted(aside)]:
        moved, whose = list(dict.fromkeys(moved)), f"The layout is that of {tool.name}. " if tool else ""
        notes.add("annotation_columns", f"{whose}Columns moved to annotations: {some(moved, 10)}.", concerns=moved)
    if (names := cells.layout.names) and (unnamed := [j + 1 for j in measured if not names[j]]):
        fault = f"The header has no name for column {some(unnamed)}"
        notes.warn("unnamed_columns", f"{fault}; check that it lines up with the values.")
    for axis, name in (("row", row_names[-1]), ("column", cells.label(measured[-1]))):
        if _SUMMARY.fullmatch(name):
            fault = f"The last {axis}, {name!r}, is taken as values; if it sums up the others, pass "
            notes.warn("summary_line", f"{fault}{use(annotations=[name])}.", concerns=[name])


def _without_bookkeeping(adata: AnnData, tool: _tools.Tool | None, notes: Notes) -> AnnData:
    """Deal with what a known tool writes among the values themselves."""
    notes.samples_in_columns = tool is not None and tool.samples_in_columns
    for axis, names in enumerate((adata.obs_names.tolist(), adata.var_names.tolist())):
        if positions := _tools.unassigned_reads(names):
            found = [names[i] for i in positions]
            text = f"The reads that HTSeq or STAR gave to no gene are moved to annotations: {some(found)}."
            notes.add("unassigned_reads", text, concerns=found)
            adata, notes.samples_in_columns = _assemble.set_aside(adata, axis, positions), axis == 0
    if tool is not None and (marked := _tools.decoys(adata.obs)):
        text = f"{count(len(marked), 'row')} marked as decoy or contaminant kept; to set them aside, name them in "
        notes.add("decoys", f"{text}annotations=: {some(marked)}.", concerns=marked)
    return adata


class Guess(NamedTuple):
    """The `columns` to set aside. The `unsure` ones could be data, and so could the `words` if values precede them."""

    columns: set[int]
    unsure: set[int]
    words: set[int]

    def uncertain(self, first_value: int) -> set[int]:
        """Those that could be data, given where the values begin."""
        return self.unsure | {j for j in self.words if j > first_value}


def _guessed(layout: Layout, tool: Tool | None) -> Guess:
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


def check_identifiers(
    values: np.ndarray, labels: list[str], layout: Layout, options: TableOptions, notes: Notes, *, leading: bool
) -> None:
    """Speak up about numeric IDs among the values. `leading` says that they begin in the table's first column."""
    for j, stands_out in suspected_identifiers(values, labels if layout.names else None).items():
        warning = f"Column {labels[j]!r} ({some([int(v) for v in values[:, j] if np.isfinite(v)], 3)}) could be IDs"
        if leading and j == 0 and options.row_names is None:
            ways = "row_names=True or row_names=False"
            if stands_out:
                raise ValueError(f"{warning} or values; pass {ways}.")
            notes.warn(
                "possible_ids", f"{warning} but is taken as values; pass {ways} to settle it.", concerns=[labels[j]]
            )
        elif stands_out and not (leading and j == 0):
            notes.warn(
                "possible_ids",
                f"{warning} but is taken as values; pass "
                + use(annotations=[*(options.annotations or ()), labels[j].replace(",", "?")])
                + " to set it aside.",
                concerns=[labels[j]],
            )


def spelled(cells: TableBody, column: int) -> list[str]:
    """A column's cells as text."""
    if column in cells.text:
        return cells.text[column].tolist()
    return [f"{value:.15g}" for value in cells.values[column]]


def is_empty(cells: TableBody, column: int) -> bool:
    """Whether a column has no content."""
    return not any(cells.text[column]) if column in cells.text else bool(np.isnan(cells.values[column]).all())


def holds_names(cells: TableBody, column: int) -> bool:
    """Whether the first column names the rows."""
    names = cells.layout.names
    if names is not None and (not names[column] or names_an_identifier(names[column])):
        return True
    written = [cell for cell in cells.text.get(column, ()) if cell not in MISSING_WORDS]
    if written and all(map(is_text, written[:100])):
        return True
    words = sum(map(is_text, written))
    if words and (2 * words < len(written) or set(filter(is_text, written)) <= set(cells.recurring_words())):
        if cells.recurring_words():
            return False
        row = next(i for i, cell in enumerate(cells.text[column]) if is_text(cell))
        cells.refuse(row, column, "is text among numbers; correct it, or pass row_names=True if these are names.")
    return words > 0 or any(re.fullmatch(r"0\d+", cell) for cell in written)


def holds_text(cells: TableBody, column: int, notes: Notes) -> bool:
    """Whether a column is mostly not numbers."""
    written = Counter(cells.text[column].tolist())
    for cell in MISSING_WORDS:
        del written[cell]
    numbers = sum(times for cell, times in written.items() if is_number_like(cell))
    if 2 * numbers >= written.total() or (numbers and set(filter(is_text, written)) <= set(cells.recurring_words())):
        return False
    if 10 * numbers > written.total():
        notes.warn(
            "mostly_text",
            f"Column {cells.label(column)!r} is mostly text, so its {numbers:,} numbers are not used as values.",
        )
    return True
