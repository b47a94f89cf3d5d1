"""Find out which of a reference's variables the new ones are, when the two name them differently."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .core.mutations import mutation_types
from .core.notices import some

_ENSEMBL_VERSION = re.compile(r"(?<=^ens)([a-z]*\d{6,})\.\d+$")


class Matching(NamedTuple):
    """For each new variable, the position of one with its name in the reference, or -1. `how` says by what."""

    positions: np.ndarray
    how: str
    clashes: list[str]

    @property
    def size(self) -> int:
        """How many were found."""
        return len(np.unique(self.positions[self.positions >= 0]))


def best_matching(names: Any, var: pd.DataFrame, among: Any, their_var: pd.DataFrame) -> Matching:
    """By the names themselves, unless a column on one side has over twice as many of the other side's.

    A column of `their_var` may be shorter than `among`.
    """
    own = _matching(names, among, "name")
    others = []
    if 2 * own.size < min(len(names), len(among)):
        others += [_matching(each, among, f"the new data's column {name!r}") for name, each in var.items()]
        others += [_matching(names, each, f"the reference's column {name!r}") for name, each in their_var.items()]
    others = [each for each in others if each.size > 2 * own.size]
    best = max(others, key=lambda each: each.size, default=own)
    for other in others:
        both = (best.positions >= 0) & (other.positions >= 0)
        if np.sum(both & (best.positions != other.positions)) > best.size - other.size:
            raise ValueError(
                f"The variables can be matched by {best.how}, or by {other.how}, and the two disagree. Make the right "
                "names the var_names of both, or remove the other column."
            )
    if best.clashes:
        raise ValueError(
            f"The variables cannot be matched by {best.how}, since {some(best.clashes)} would then be the same. Name "
            "them exactly as the other side does."
        )
    return best


def _matching(names: Any, among: Any, how: str) -> Matching:
    """Exact names come first, and those left over are compared in one spelling."""
    sides = [pd.Series(np.asarray(each, dtype=object)).dropna().astype(str).astype(object) for each in (names, among)]
    found, clashes = _positions(*sides), []
    left = [side[~side.isin(other)] for side, other in (sides, sides[::-1])]
    types = [mutation_types(side) for side in left]
    spelled = [
        pd.Series(each, side.index)
        if all(types)
        else side.map(lambda name: _ENSEMBL_VERSION.sub(r"\1", name.casefold()))
        for side, each in zip(left, types, strict=True)
    ]
    if len(more := _positions(*spelled)):
        how += ", across spellings of mutation types" if all(types) else ", ignoring letter case and Ensembl versions"
        for side, own, other in zip(left, spelled, spelled[::-1], strict=True):
            distinct = own[~side.duplicated() & own.isin(other)]
            clashes += side[distinct.index[distinct.duplicated(keep=False)]].tolist()
    positions = np.full(len(names), -1)
    for each in (found, more):
        positions[each.index] = each
    return Matching(positions, how, clashes)


def _positions(names: pd.Series, among: pd.Series) -> pd.Series:
    """For those of the names that occur `among` the others, the index of the first such."""
    first = among.drop_duplicates()
    at = pd.Index(first, dtype=object).get_indexer(pd.Index(names, dtype=object))
    return pd.Series(first.index.to_numpy()[at[at >= 0]], names.index[at >= 0])


def are_positions(names: Any) -> bool:
    """Whether these are the numbers that unnamed columns get."""
    return any(list(map(str, names)) == list(map(str, range(first, first + len(names)))) for first in (0, 1))
