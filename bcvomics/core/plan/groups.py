"""Rows that belong together, such as one person's, and so stay on one side of every hold-out."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..matrix.source import Source
from ..notices import count
from .options import Options

FEWEST_GROUPS = 2


def with_groups(source: Source, values: Any) -> Source:
    """The source with each row's group, if there are any."""
    if values is None:
        return source
    if isinstance(values, str):
        raise TypeError("For a plain matrix, groups holds a label for each row. Names of columns are for bcv.tl.rank.")
    if np.shape(values) != (source.shape[0],):
        raise ValueError(f"`groups` needs one label for each of the {source.shape[0]:,} rows, not {np.shape(values)}.")
    labels = pd.Series(np.asarray(values, dtype=object))
    codes = pd.factorize(labels.mask(labels.eq("")))[0]
    if n_missing := int(np.sum(codes < 0)):
        raise ValueError(f"`groups` has no label for {count(n_missing, 'row')}. Label them, or leave them out.")
    return replace(source, groups=codes)


def require_separable(source: Source, options: Options) -> None:
    """Refuse a single group, and the options that would part a group's rows."""
    if source.groups is None:
        return
    if source.groups.max() + 1 < FEWEST_GROUPS:
        raise ValueError("All rows are in one of the `groups`, so none can be held out. Leave it out.")
    conflicts = [
        (options.holdouts is not None, "`holdouts`", "lists its own rows"),
        (options.folds == "speckled", 'folds="speckled"', "holds out cells of every row"),
        (options.settings.rotate, "rotate=True", "mixes all rows"),
    ]
    for is_set, option, why in conflicts:
        if is_set:
            raise ValueError(f"{option} {why}, so it cannot keep `groups` whole. Give one of them.")


def most_folds(n_rows: int, groups: np.ndarray | None) -> int:
    """Into how many parts the rows can be cut."""
    return n_rows if groups is None else int(groups.max()) + 1
