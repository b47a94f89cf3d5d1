"""A wide table: decide which columns are names, annotations and values."""

import re
from dataclasses import replace

from anndata import AnnData

from ...core.notices import count, some, use
from ..source.notes import READ_CORPUS, Notes
from . import choosing, roles, set_aside, tools
from .assemble import annotation_frame, as_categories, free_key, numbered
from .cells import Parser, TableBody
from .layout import Layout
from .naming import matching
from .numbers import is_text
from .options import TableOptions
from .words import advice_on_words, replacements

_SUMMARY = re.compile(r"(?:grand |sub)?totals?(?:[ _]score)?:?|sum|mean|average", re.IGNORECASE)


def read_wide(parse: Parser, layout: Layout, options: TableOptions, notes: Notes) -> AnnData:
    """The table as it stands, less what is not data."""
    names, labels = layout.names or [""] * layout.width, layout.labels
    tool = tools.recognise(names, layout.import_ids)
    listed, categorical = (
        {j for pattern in patterns or () for j in matching(labels, pattern)}
        for patterns in (options.annotations, options.categorical)
    )
    listed |= categorical
    guessed = set_aside.guessed(layout, tool)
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

    unused = {j for j, name in enumerate(names) if not name and roles.is_empty(cells, j)}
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
        options.row_names is None
        and index is None
        and first not in worded | categorical
        and roles.holds_names(cells, first)
    ):
        index = first
    aside |= worded
    aside |= {j for j in cells.text.keys() - aside - unused - {index} if roles.holds_text(cells, j, notes)}
    aside = {j for j in aside - unused if j != index}
    measured = [j for j in columns if j != index and j not in aside]
    _check_values_remain(measured, [labels[j] for j in columns], in_words, labels, notes)
    values = cells.numbers(measured, "correct it, write NA, or name the column in annotations=")
    if options.columns is None:
        set_aside.warn_of_data(cells, (guessed.uncertain(measured[0]) & aside) - listed, notes)
        roles.check_identifiers(
            values, [labels[j] for j in measured], layout, options, notes, leading=measured[0] == first
        )

    row_names = numbered(len(values)) if index is None else roles.spelled(cells, index)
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
        adata = choosing.without_named(adata, rows, 0, notes)
    if of_rows:
        adata = choosing.only_named(adata, of_rows, 0, notes)
    if tool is not None and tool.intensities.issuperset(measured) and (zeros := choosing.blank(adata, [0])):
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
    tool: tools.Tool | None,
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


def _without_bookkeeping(adata: AnnData, tool: tools.Tool | None, notes: Notes) -> AnnData:
    """Deal with what a known tool writes among the values themselves."""
    notes.samples_in_columns = tool is not None and tool.samples_in_columns
    for axis, names in enumerate((adata.obs_names.tolist(), adata.var_names.tolist())):
        if positions := tools.unassigned_reads(names):
            found = [names[i] for i in positions]
            text = f"The reads that HTSeq or STAR gave to no gene are moved to annotations: {some(found)}."
            notes.add("unassigned_reads", text, concerns=found)
            adata, notes.samples_in_columns = choosing.set_aside(adata, axis, positions), axis == 0
    if tool is not None and (marked := tools.decoys(adata.obs)):
        text = f"{count(len(marked), 'row')} marked as decoy or contaminant kept; to set them aside, name them in "
        notes.add("decoys", f"{text}annotations=: {some(marked)}.", concerns=marked)
    return adata
