"""Themes and their subthemes, each with its size and the variables that name it."""

from typing import NamedTuple

import numpy as np
from anndata import AnnData

from ..core.models.scales.fit import Scales
from ..core.models.topics.fit import Topics
from ._scales import marked_items
from ._select import column
from ._stored_fit import group_numbers, stored_fit
from ._top_features import leading


class Branch(NamedTuple):
    """A theme or a subtheme. Its `size` counts documents for a topic, and items for a scale."""

    number: int
    size: int
    names: list[str]
    children: list["Branch"]


def branches(adata: AnnData, key: str, n_terms: int, gene_symbols: str | None = None) -> list[Branch]:
    """The themes of a fit at either level. A topic is named by its leading terms, and a scale by all of its items."""
    stored = stored_fit(adata, key, gene_symbols)
    if not isinstance(fit := stored.fit, Scales | Topics):
        raise ValueError('Only themes have a tree. Run bcv.tl.rank with aim="themes", and then bcv.tl.factorize.')
    if fit.subtheme is None or fit.parents is None:
        raise ValueError("An earlier release found no subthemes. Run bcv.tl.rank and bcv.tl.factorize again.")
    levels = []
    for slot, groups, count in (("theme", fit.theme, fit.levels[0]), ("subtheme", fit.subtheme, fit.levels[1])):
        if isinstance(fit, Scales):
            names = [marked_items(fit, stored.names, groups, group) for group in range(count)]
        else:
            top = leading(fit if fit.rank == count else fit.at_other_level(), stored.names, n_terms)
            names = [top["feature"][top["component"] == group].astype(str).tolist() for group in range(count)]
            groups = group_numbers(column(adata.obs, f"{key}_{slot}"))
        levels.append([Branch(group, int(np.sum(groups == group)), names[group], []) for group in range(count)])
    for child, parent in zip(levels[1], fit.parents, strict=True):
        levels[0][parent].children.append(child)
    return levels[0]
