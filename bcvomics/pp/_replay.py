"""Prepare new rows as a recipe prepared the reference's, with the constants that it found there."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.aims.topics.fit import Weighting
from ..core.matrix import blocks
from ..core.matrix.blocks import Block
from ._omics import transform_clr, transform_counts, transform_microarray
from ._steps import Step
from ._tables import transform_interaction, transform_responses


def _transform_tfidf(block: Block, constants: Mapping[str, Any], at: np.ndarray) -> Block:
    return Weighting(constants["idf"][at], constants["sublinear"]).apply(block)


# Each takes some rows, the step's constants, and where the rows' variables are among the step's.
_TRANSFORMS: dict[str, Callable[[Any, Mapping[str, Any], np.ndarray], Block]] = {
    "recipe_clr": transform_clr,
    "recipe_counts": transform_counts,
    "recipe_interaction": transform_interaction,
    "recipe_microarray": transform_microarray,
    "recipe_responses": transform_responses,
    "tfidf": _transform_tfidf,
}


def matches(names: Any, among: Any) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the names that occur `among` the others, ascending, and where. Repeats pair off in order."""
    indexes = [pd.Index(np.asarray(each, dtype=object)) for each in (names, among)]
    if not all(index.is_unique for index in indexes):
        indexes = [pd.MultiIndex.from_arrays([each, each.to_series().groupby(each).cumcount()]) for each in indexes]
    found = indexes[1].get_indexer(indexes[0])
    return np.flatnonzero(found >= 0), found[found >= 0]


def replay(steps: list[Step], names: Any, reference_names: pd.Index) -> tuple[Callable[[Any], Block], np.ndarray]:
    """What takes rows with these variables through the steps, and the names left. A step drops those it never saw."""
    chosen, names = [], np.asarray(names, dtype=object)
    for step in steps:
        variables = step.constants["variables"]
        # As many variables as there were, under other names, were renamed where they stand.
        renamed = len(variables) == len(reference_names) and not reference_names.isin(variables).all()
        columns, at = matches(names, reference_names if renamed else variables)
        chosen.append((step, columns, at))
        names = names[columns]

    def prepared(block: Any) -> Block:
        for step, columns, at in chosen:
            block = _TRANSFORMS[step.name](blocks.columns(block, columns), step.constants, at)
        return block

    return prepared, names
