"""A long table, with one value a row."""

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core.notices import some
from ..source.content import check_shape
from ..source.notes import Notes
from .assemble import annotation_frame
from .cells import Parser
from .layout import Layout
from .options import TableOptions
from .words import replacements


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
