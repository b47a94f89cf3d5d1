"""Prepare new rows as a recipe prepared the reference's, with the constants that it found there."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.matrix import blocks
from ..core.matrix.blocks import Block
from ..core.models.topics.weighting import Weighting
from ._omics import clr_again, counts_again, microarray_again
from ._steps import Step
from ._tables import interaction_again, responses_again


def _tfidf_again(block: Block, constants: Mapping[str, Any], at: np.ndarray) -> Block:
    return Weighting(constants["idf"][at], constants["sublinear"]).apply(block)


# Each takes some rows, the step's constants, and where the rows' variables are among the step's.
_AGAIN: dict[str, Callable[[Any, Mapping[str, Any], np.ndarray], Block]] = {
    "recipe_clr": clr_again,
    "recipe_counts": counts_again,
    "recipe_interaction": interaction_again,
    "recipe_microarray": microarray_again,
    "recipe_responses": responses_again,
    "tfidf": _tfidf_again,
}


def matches(names: Any, among: Any) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the names that occur `among` the others, ascending, and where. Repeats pair off in order."""
    indexes = [pd.Index(np.asarray(each, dtype=object)) for each in (names, among)]
    if not all(index.is_unique for index in indexes):
        indexes = [pd.MultiIndex.from_arrays([each, each.to_series().groupby(each).cumcount()]) for each in indexes]
    found = indexes[1].get_indexer(indexes[0])
    return np.flatnonzero(found >= 0), found[found >= 0]


@dataclass(frozen=True)
class Replay:
    """Some steps, each with the columns that it takes and their positions among its variables; and the names left."""

    steps: list[tuple[Step, np.ndarray, np.ndarray]]
    names: np.ndarray

    @classmethod
    def of(cls, steps: list[Step], names: Any, reference_names: pd.Index) -> "Replay":
        """For rows with these variables. Those that a step never saw are left out before it."""
        chosen, names = [], np.asarray(names, dtype=object)
        for step in steps:
            variables = step.constants["variables"]
            # As many variables as there were, under other names, were renamed where they stand.
            renamed = len(variables) == len(reference_names) and not reference_names.isin(variables).all()
            columns, at = matches(names, reference_names if renamed else variables)
            chosen.append((step, columns, at))
            names = names[columns]
        return cls(chosen, names)

    def __call__(self, block: Any) -> Block:
        """The prepared rows."""
        for step, columns, at in self.steps:
            block = _AGAIN[step.name](blocks.columns(block, columns), step.constants, at)
        return block
