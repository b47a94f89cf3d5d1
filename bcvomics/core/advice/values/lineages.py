"""Columns that add up those below them in a hierarchy, as in a table of taxa at every level."""

import re
from typing import Any

import numpy as np
from scipy import sparse

from ...matrix import blocks
from ...matrix.blocks import Block
from ...notices import Notice, alert, some, use
from ...prepare.survey import names_at
from .remedies import leave_out

THEN_LOG_RATIOS = " Shares of a whole are then best compared as log ratios, with bcv.pp.recipe_clr."
_SEPARATORS = "|;/>"
# The s__ of a species, if there is one.
_RANK = re.compile(r"^(?:\s*[a-z]_+)?")
_NAMES_TRIED, _ROWS_COMPARED = 20, 100
# A parent may have more than its children, if some of it was not classified further, but not less.
_ROUNDING, _FEWEST_PARENTS = 0.01, 3


def lineage_alert(rows: Block, column_names: Any, *, then: str = "") -> Notice | None:
    """That some columns' names begin those of others, and their values hold the sum of those."""
    if column_names is None:
        return None
    n = rows.shape[1]
    tried = "".join(names_at(column_names, np.arange(0, n, -(-n // _NAMES_TRIED))))
    if tried.count(mark := max(_SEPARATORS, key=tried.count)) < min(n, _NAMES_TRIED) / 4:
        return None
    names = names_at(column_names, np.arange(n))
    position = {name: at for at, name in enumerate(names)}
    pairs = [(at, position[above]) for at, name in enumerate(names) if (above := name.rpartition(mark)[0]) in position]
    if len(parents := np.unique([parent for _, parent in pairs])) < _FEWEST_PARENTS:
        return None
    table = np.nan_to_num(blocks.dense(rows[:_ROWS_COMPARED]))
    below = (table @ sparse.csr_array((np.ones(len(pairs)), tuple(np.array(pairs).T)), shape=(n, n)))[:, parents]
    if table.min() < 0 or np.mean(table[:, parents] >= (1 - _ROUNDING) * below - 1e-5 * table.max()) < 0.95:
        return None
    totals = [names[at] for at in parents]
    return alert(
        "nested_columns",
        f"{len(totals):,} columns are sums of those below them, as when taxa are listed at every level: "
        f"{some(totals, 3)}. They share those columns' noise, which raises the rank. "
        + (_one_level(names, mark) or leave_out(totals))
        + f"{then}",
        concerns=totals,
    )


def _one_level(names: list[str], mark: str) -> str:
    """The option that keeps the lowest level, if a pattern can name it."""
    depths = np.array([name.count(mark) for name in names])
    ends = [_RANK.findall(name.rpartition(mark)[2])[0] for name in np.array(names)[depths == depths.max()]]
    pattern = f"*{mark}{ends[0]}*" if len(set(ends)) == 1 and ends[0] else mark.join("*" * (depths.max() + 1))
    if sum(re.fullmatch(re.escape(pattern).replace(r"\*", ".*"), name) is not None for name in names) != len(ends):
        return ""
    return f"Keep the lowest level, with {use(columns=[pattern])} in bcv.read."
