"""The scales that a command lists, with the figures for a paper."""

import textwrap
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from ..core.aims.scales.fit import Scales
from ..core.notices import count
from ..tl._stored_fit import stored_fit
from ..tl._tables import about_the_whole, marked_items
from ._findings import Findings

_MOST_ITEMS_LISTED, _MOST_FACTORS_PRINTED = 40, 12


def findings(adata: AnnData, rank: int, arguments: Namespace) -> Findings:
    """Of the fit that is stored."""
    if not rank:
        return Findings([], {"scales": [], "factor_correlations": []}, {"scales": pd.DataFrame()})
    table = tl.scales(adata, key=arguments.key_added)
    stored = stored_fit(adata, arguments.key_added, getattr(arguments, "gene_symbols", None))
    fit, groups = stored.fit, stored.fit.variable_groups()
    assert isinstance(fit, Scales)
    lines = [f"\nThe items of {count(rank, str(table.index.name))}, strongest first; (R) marks one that is reversed"]
    for scale in range(rank):
        listed = marked_items(fit, stored.names, groups, scale)
        if len(listed) > _MOST_ITEMS_LISTED:
            listed[_MOST_ITEMS_LISTED:] = [f"and {len(listed) - _MOST_ITEMS_LISTED:,} more"]
        text = ", ".join(listed) or "none"
        lines.append(textwrap.fill(text, 100, initial_indent=f"  {scale:>2}  ", subsequent_indent=" " * 6))
    figures = table.drop(columns="items").reset_index().to_string(index=False, na_rep="", float_format="%.2f")
    lines += ["\nReliability", textwrap.indent(figures, "  "), "", textwrap.fill(about_the_whole(table.attrs), 100)]
    if 1 < rank <= _MOST_FACTORS_PRINTED:
        lines += ["\nCorrelations between the factors", pd.DataFrame(fit.correlations).to_string(float_format="%.2f")]
    statistics = table.attrs | {name: table[name].to_numpy() for name in ("alpha", "omega", "variance_ratio")}
    entries = {
        "scales": [stored.names[fit.items(groups, scale)[0]].tolist() for scale in range(rank)],
        "factor_correlations": fit.correlations,
        "statistics": {name: _or_null(each) for name, each in statistics.items()},
    }
    return Findings(lines, entries | ({"parents": fit.parents} if fit.is_fine else {}), {"scales": table})


def _or_null(value: Any) -> Any:
    if np.ndim(value):
        return list(map(_or_null, value.tolist()))
    return None if pd.isna(value) else value
