"""Read a table, wide or long: decide which columns are names, annotations and values."""

import re
from collections import Counter
from functools import partial
from itertools import chain, combinations, islice

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..core.checks.crossing import are_crossed, constant_within, pivots
from ..core.checks.families import other_kinds
from ..core.mutations import joined, spelling_types
from ..core.notices import count, some, use
from . import _tools
from ._assemble import Loaded, annotation_frame, as_categories, blank, free_key, narrowed, numbered, set_aside
from ._cells import Parser, TableBody, read_cells
from ._layout import Layout, find_layout, find_separator
from ._levels import advice_on_words, replacements, sharing_words
from ._source import READ_CORPUS, Notes, Request, check_shape, check_width
from ._spelling import (
    MISSING_WORDS,
    annotation_columns,
    is_a_plain_word,
    is_number_like,
    is_text,
    matching,
    mostly_distinct,
    names_a_subject,
    names_an_identifier,
    suspected_identifiers,
)
from ._tools import Tool

_SUMMARY = re.compile(r"(?:grand |sub)?totals?(?:[ _]score)?:?|sum|mean|average", re.IGNORECASE)
_TALLY = re.compile(r"n|counts?|freq(uency)?|tf|umis?|reads|word|term|token|lemma", re.IGNORECASE)
_FEWEST_ITEMS = 3
_MOST_LABELS = 8
# A sentence or a date describes a row, and does not name it.
_NO_NAME = re.compile(r"|(\S+\s+){4}.*|\d+[-/:.]\d+[-/:.]\d.*", re.DOTALL)


def read_table(data: bytes, request: Request) -> Loaded:
    """Read UTF-8 delimited text."""
    check_width(data, request.sep or "\t;,| ")
    sep, notes = request.sep or find_separator(data), request.notes
    if request.header in (None, True) and (layout := _tools.qualtrics_layout(data, sep)):
        notes.add("assumed", "The names are from Qualtrics' first header, and the questions are kept as 'label'.")
    else:
        layout = find_layout(data, sep, request)
    kind = {",": "CSV", ";": "CSV", "\t": "TSV"}.get(layout.sep, "delimited text")
    return shaped(partial(read_cells, data, layout, request=request), layout, kind, request)


def shaped(parse: Parser, layout: Layout, kind: str, request: Request) -> Loaded:
    """The matrix of a table in any format."""
    if request.pivot is None:
        return Loaded(_wide(parse, layout, request), kind)
    row, column, _ = request.pivot
    return Loaded(_long(parse, layout, request), kind, f"{row!r} values", f"{column!r} values")


def _long(parse: Parser, layout: Layout, request: Request) -> AnnData:
    """Pivot the three columns that `pivot` names."""
    row, column, value = (layout.position(name) for name in request.pivot or ())
    others = sorted(set(range(layout.width)) - {row, column, value})
    cells = parse({row, column, *others})
    cells.replace_words(replacements(request.levels, request.missing_words), {value})
    for key in (row, column):
        for empty in np.flatnonzero(cells.text[key] == "").tolist():
            cells.refuse(empty, key, "is empty; give every value both of its names.")
    (i, row_names), (j, column_names) = pd.factorize(cells.text[row]), pd.factorize(cells.text[column])
    cell = i * len(column_names) + j
    for repeat in np.flatnonzero(pd.Index(cell).duplicated()).tolist():
        raise ValueError(
            f"Lines {cells.line(int((cell == cell[repeat]).argmax()))} and {cells.line(repeat)} both give a value for "
            f"{row_names[i[repeat]]!r} and {column_names[j[repeat]]!r}; average or remove the repeats first."
        )
    shape, labels = (len(row_names), len(column_names)), layout.labels
    if value in cells.text and sharing_words({value: cells.text[value]}):
        check_shape(*shape)
        (answers := np.full(shape, "", object))[i, j] = cells.text[value]
        if advice := advice_on_words(dict(enumerate(answers.T)), shape[1], cells.levels)[1]:
            raise ValueError(f"The answers in {labels[value]!r} are words. {advice}")
    numbers = cells.numbers([value])[:, 0]
    # A tally lists only what occurs, and much of that occurs once.
    is_tally = numbers.min() == 1 and (numbers % 1 == 0).all() and 2 * len(numbers) < shape[0] * shape[1]
    if is_tally and any(_TALLY.fullmatch(labels[k]) for k in (column, value)):
        values = sparse.csr_matrix((numbers, (i, j)), shape)
        request.notes.add("assumed", "The values are counts from 1 up, so a pair that has no line counts 0.")
    else:
        check_shape(*shape)
        values = np.full(shape, np.nan)
        values[i, j] = numbers
    frames = []
    for codes, names in ((i, row_names), (j, column_names)):
        own = {k: each for k in others if (each := constant_within(codes, cells.text[k])) is not None}
        frames.append(annotation_frame(names, [(labels[k], each) for k, each in own.items()]))
        others = [k for k in others if k not in own]
    if others:
        request.notes.add("left_out", f"Columns left out of the pivot: {some([labels[k] for k in others], 10)}.")
    items = [pattern for pattern in request.annotations or () if not matching(labels, pattern)]
    return narrowed(AnnData(values, *frames), items, request.columns, 1, request.notes)


def _wide(parse: Parser, layout: Layout, request: Request) -> AnnData:
    """The table as it stands, less what is not data."""
    names, labels, notes = layout.names or [""] * layout.width, layout.labels, request.notes
    tool = _tools.recognise(names, layout.import_ids)
    categorical, chosen = _named(labels, request.categorical), _named(labels, request.columns)
    listed = _named(labels, request.annotations) | categorical
    # Where the variables are in rows, the patterns name those.
    only_rows = request.columns if request.columns and not chosen else None
    is_guessing = request.columns is None or only_rows is not None
    guessed, unsure, words = _not_data(layout, names, tool)
    if not is_guessing and (unknown := [each for each in request.columns or () if not matching(labels, each)]):
        raise ValueError(f"No column is called {unknown[0]!r}; name some of {some(labels, 10)}.")
    aside = listed | (guessed if is_guessing else set(range(layout.width)) - chosen)
    # The shell gives several names as one text.
    index = [
        layout.position(each) for name in request.naming for each in ([name] if name in labels else name.split(","))
    ]
    if tool and request.row_names is None and tool.row_names is not None:
        index = [tool.row_names]
    cells = parse(aside | set(index))
    is_open = not index and not isinstance(request.row_names, bool)
    if is_open and (index := spelling_types(cells.text)):
        # What stands before the types is a label too, such as their number.
        aside |= {j for j in range(index[0]) if j in cells.text and _holds_names(cells, j)}
    undecided = cells.text.keys() - aside - set(index)
    cells.replace_words(replacements(request.levels, request.missing_words), undecided)
    worded, advice = advice_on_words({j: cells.text[j] for j in undecided}, layout.width - len(aside), cells.levels)

    unused = {j for j, name in enumerate(names) if not name and _is_empty(cells, j)}
    columns = [j for j in range(layout.width) if j not in unused]
    if unused:
        notes.add("left_out", f"Skipped empty columns that have no name: {some(sorted(j + 1 for j in unused))}.")
    first = columns[0]
    is_open = is_open and not index
    if request.row_names is False and is_guessing and not tool and first not in listed | layout.categories.keys():
        aside.discard(first)
    elif request.row_names is True or (is_open and first not in {*worded, *categorical} and _holds_names(cells, first)):
        index = [first]
    aside.update(worded)
    aside |= {j for j in cells.text.keys() - aside - unused - set(index) if _holds_text(cells, j, notes)}
    measured = [j for j in columns if j not in index and j not in aside]
    aside = (aside | set(index)) - unused
    candidates = aside - listed - layout.categories.keys() - set(worded)
    found = _naming_columns(cells, index, candidates) if is_open else index
    # Names that were found elsewhere than expected stay among the annotations too.
    beside, index = sorted(aside - set(index if found == index and len(index) == 1 else ())), found
    if answers := [labels[j] for j in worded]:
        fault = f"The answers in {count(len(answers), 'column')} ({some(answers, 3)}) are words"
        if len(measured) < 2:
            raise ValueError(f"{fault}. {advice}")
        notes.warn("annotation_columns", f"{fault}, so they are not among the values. {advice}", concerns=answers)
    values = cells.numbers(measured, "correct it, write NA, or name the column in annotations=")
    ways = _pivots(cells, aside, dict(zip(measured, values.T, strict=True))) if is_open and is_guessing else []
    if not measured:
        raise ValueError(
            _advice_on_pivots(layout, ways)
            if ways
            else f"No column holds values (found {some([labels[j] for j in columns])}); pass sep= if they are not "
            f"split right, or read documents with {READ_CORPUS}."
        )
    if ways:
        notes.warn("assumed", _advice_on_pivots(layout, ways))
    elif is_guessing:
        _warn_of_data(cells, ((unsure | {j for j in words if j > measured[0]}) & aside) - listed - set(index), notes)
        _check_identifiers(values, [labels[j] for j in measured], layout, request, leading=measured[0] == first)

    adata = _annotated(values, cells, index, beside, measured, tool, notes)
    known = [*labels, *(name for name, _ in layout.label_rows)]
    rows = [pattern for pattern in request.annotations or () if not matching(known, pattern)]
    adata = narrowed(adata, rows, only_rows, 0, notes)
    if request.columns is None:
        notes.notices += other_kinds(
            np.asarray(adata.X), list(adata.obs_names), list(adata.var_names), request.sets_aside
        )
    if tool is not None and tool.intensities.issuperset(measured) and (zeros := blank(adata, [0])):
        notes.add("missing_codes", f"{tool.name} writes 0 where it measured nothing, so {zeros:,} zeros are missing.")
    return _without_bookkeeping(adata, tool, request)


def _named(labels: list[str], patterns: list[str] | None) -> set[int]:
    return {j for pattern in patterns or () for j in matching(labels, pattern)}


def _pivots(cells: TableBody, aside: set[int], numbers: dict[int, np.ndarray]) -> list[tuple[int, int, int]]:
    """The ways to pivot a long table. Where its numbers give none, its values may be answers in words."""
    labels = {j: cells.text[j] for j in sorted(aside & cells.text.keys())}
    if (ways := pivots(labels, numbers)) or len(numbers) >= _FEWEST_ITEMS:
        return ways
    return pivots(labels, {j: pd.factorize(labels[j])[0] for group in sharing_words(labels) for j in group})


def _advice_on_pivots(layout: Layout, ways: list[tuple[int, int, int]]) -> str:
    labels, headless = layout.labels, {"header": False} if layout.names is None else {}
    row, column = (labels[j] for j in sorted(ways[0][:2], key=lambda j: (not names_a_subject(labels[j]), j)))
    options = " or ".join(use(pivot=(row, column, labels[j]), **headless) for *_, j in ways)
    return f"This looks like a long table, with a line for each {row!r} and {column!r}; pass {options} to get a matrix."


def _not_data(layout: Layout, names: list[str], tool: Tool | None) -> tuple[set[int], set[int], set[int]]:
    """The columns that are named as IDs or positions, are a tool's bookkeeping, or are declared to hold categories.

    Also those of them that could be data, and those that could be if values precede them, being named by words.
    """
    identifiers, certain = annotation_columns(names), _tools.loci(names) | (tool.bookkeeping if tool else set())
    declared, unsure = _categories(layout, identifiers | certain)
    unsure |= (tool.uncertain if tool else set()) - identifiers - certain
    words = {j for j in identifiers - certain - declared if is_a_plain_word(names[j])}
    return identifiers | certain | declared | unsure, unsure, words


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


def _is_empty(cells: TableBody, column: int) -> bool:
    """Whether a column has no content."""
    return not any(cells.text[column]) if column in cells.text else bool(np.isnan(cells.values[column]).all())


def _holds_names(cells: TableBody, column: int) -> bool:
    """Whether the first column names the rows."""
    names = cells.layout.names
    if names is not None and (not names[column] or names_an_identifier(names[column])):
        return True
    written = [cell for cell in cells.text.get(column, ()) if cell not in MISSING_WORDS]
    if written and all(map(is_text, written[:100])):
        return True
    words = sum(map(is_text, written))
    if words and (2 * words < len(written) or set(filter(is_text, written)) <= set(cells.recurring_words)):
        if cells.recurring_words:
            return False
        row = next(i for i, cell in enumerate(cells.text[column]) if is_text(cell))
        cells.refuse(row, column, "is text among numbers; correct it, or pass row_names=True if these are names.")
    return words > 0 or any(re.fullmatch(r"0\d+", cell) for cell in written)


def _naming_columns(cells: TableBody, first: list[int], others: set[int]) -> list[int]:
    """The label column that is unique, or the fewest that are so together, or a genomic position, or the `first`."""
    labels, text = cells.layout.labels, cells.text
    # A few names may recur, and those of people do when they were measured again.
    if any(j not in text or names_a_subject(labels[j]) or mostly_distinct(text[j]) for j in first):
        return first
    columns = [j for j in {*first, *others} if names_an_identifier(labels[j]) or is_text(text[j][0])]
    columns.sort(key=lambda j: (not names_an_identifier(labels[j]), j))
    usable = (j for j in columns if not any(map(_NO_NAME.fullmatch, pd.unique(text[j]))))
    codes = {j: pd.factorize(text[j])[0] for j in islice(usable, _MOST_LABELS)}
    position = [sorted(found)[:3]] if (found := _tools.loci(labels)) and found.issubset({*first, *others}) else []
    unique = ([j] for j, each in codes.items() if each[-1] == len(each) - 1)
    groups = (list(each) for size in (2, 3, 4) for each in combinations(sorted(codes), size))
    return next(chain(unique, (each for each in groups if are_crossed([codes[j] for j in each])), position), first)


def _holds_text(cells: TableBody, column: int, notes: Notes) -> bool:
    """Whether a column is mostly not numbers."""
    written = Counter(cells.text[column].tolist())
    for cell in MISSING_WORDS:
        del written[cell]
    numbers = sum(times for cell, times in written.items() if is_number_like(cell))
    if 2 * numbers >= written.total() or (numbers and set(filter(is_text, written)) <= set(cells.recurring_words)):
        return False
    if 10 * numbers > written.total():
        fault = f"Column {cells.layout.labels[column]!r} is mostly text"
        notes.warn("annotation_columns", f"{fault}, so its {numbers:,} numbers are not used as values.")
    return True


def _warn_of_data(cells: TableBody, columns: set[int], notes: Notes) -> None:
    """Name those of these columns that hold numbers."""
    written = {j: set(cells.text[j]) for j in sorted(columns)}
    names = [
        cells.layout.labels[j]
        for j, distinct in written.items()
        if sum(map(is_number_like, distinct)) > max(sum(map(is_text, distinct)), 1)
    ]
    if names:
        notes.warn(
            "annotation_columns",
            f"{count(len(names), 'column')} of numbers went to the annotations, by name or declared type alone: "
            f"{some(names, 10)}. If any is data, list all columns that are, with columns=; * stands for any text.",
            concerns=names,
        )


def _check_identifiers(
    values: np.ndarray, labels: list[str], layout: Layout, request: Request, *, leading: bool
) -> None:
    """Speak up about numeric IDs among the values. `leading` says that they begin in the table's first column."""
    for j, stands_out in suspected_identifiers(values, labels if layout.names else None).items():
        fault = f"Column {labels[j]!r} ({some([int(v) for v in values[:, j] if np.isfinite(v)], 3)}) could be IDs"
        if leading and j == 0 and request.row_names is None:
            if stands_out:
                raise ValueError(f"{fault} or values; pass row_names=True or row_names=False.")
            remedy = "row_names=True or row_names=False to settle it"
        elif stands_out and not (leading and j == 0):
            remedy = f"{use(annotations=[*(request.annotations or ()), labels[j].replace(',', '?')])} to set it aside"
        else:
            continue
        request.notes.warn("possibly_not_data", f"{fault} but is taken as values; pass {remedy}.", concerns=[labels[j]])


def _annotated(
    values: np.ndarray,
    cells: TableBody,
    index: list[int],
    aside: list[int],
    measured: list[int],
    tool: Tool | None,
    notes: Notes,
) -> AnnData:
    """The values with their names and annotations, and notes on where those came from."""
    layout, labels = cells.layout, cells.layout.labels
    if not index:
        row_names = numbered(len(values))
        notes.add("assumed", "No row names: rows are numbered from 1.")
    else:
        row_names = joined(
            [list(cells.text[j] if j in cells.text else map("{:.15g}".format, cells.values[j])) for j in index]
        )
        if index[0] in aside:
            notes.add("assumed", f"The rows are named by {some([labels[j] for j in index])}.")
        elif not any(map(is_text, row_names)):
            notes.add("assumed", f"Column {labels[index[0]]!r} is taken as row names, not as values.")
    obs = annotation_frame(row_names, [(labels[j], cells.text[j]) for j in aside])
    above = [(name, [row[j] for j in measured]) for name, row in layout.label_rows]
    var = annotation_frame([labels[j] for j in measured], above)
    if index and not obs.index.is_unique:
        # Names that repeat are groups, which an option can then name.
        obs.index.name = free_key(labels[index[0]], obs.columns)
    for j, key in zip(aside, obs.columns, strict=True):
        if j in layout.categories:
            obs[key] = as_categories(obs[key])
    if layout.descriptions is not None:
        var["label"] = [layout.descriptions[j] for j in measured]
    if moved := list(dict.fromkeys(labels[j] for j in aside)):
        whose = f"The layout is that of {tool.name}. " if tool else ""
        notes.add("annotation_columns", f"{whose}Columns moved to annotations: {some(moved, 10)}.", concerns=moved)
    if layout.names and (unnamed := some([j + 1 for j in measured if not layout.names[j]])):
        notes.warn("assumed", f"The header has no name for column {unnamed}; check that it lines up with the values.")
    for axis, name in (("row", row_names[-1]), ("column", labels[measured[-1]])):
        if _SUMMARY.fullmatch(name):
            fault = f"The last {axis}, {name!r}, is taken as values; if it sums up the others, pass "
            notes.warn("possibly_not_data", f"{fault}{use(annotations=[name])}.", concerns=[name])
    return AnnData(values, obs=obs, var=var)


def _without_bookkeeping(adata: AnnData, tool: Tool | None, request: Request) -> AnnData:
    """Deal with what a known tool writes among the values themselves."""
    notes, samples_in_columns = request.notes, tool is not None and tool.samples_in_columns
    for axis, names in enumerate((adata.obs_names.tolist(), adata.var_names.tolist())):
        if positions := _tools.unassigned_reads(names):
            found = [names[i] for i in positions]
            text = f"The reads that HTSeq or STAR gave to no gene are moved to annotations: {some(found)}."
            notes.add("annotation_columns", text, concerns=found)
            adata, samples_in_columns = set_aside(adata, axis, positions), axis == 0
    if tool is not None and (marked := _tools.decoys(adata.obs)):
        text = f"{count(len(marked), 'row')} marked as decoy or contaminant kept; to set them aside, name them in "
        notes.add("possibly_not_data", f"{text}annotations=: {some(marked)}.", concerns=marked)
    if samples_in_columns and not request.transpose:
        advice = "to make them the observations, pass transpose=True"
        notes.add("assumed", f"In such a table the samples are the columns; {advice}.")
    return adata
