"""The sources that a command lists and saves."""

import textwrap
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from ..core.aims.sources.fit import about_small_sources
from ..core.result import Result
from ..tl._stored_fit import scores_table, stored_fit
from ._findings import Findings
from ._topics import mean_shares, shares_table
from ._values import given

FLAGS = ("n_sources", "counts", "profiles", "shares_plot", "profiles_plot")
_N_MARKERS = 8


def findings(adata: AnnData, result: Result, arguments: Namespace) -> Findings:
    """Of the fit that is stored."""
    key, symbols = arguments.key_added, given(arguments, ["gene_symbols"])
    stored, top = stored_fit(adata, key, **symbols), tl.top_features(adata, _N_MARKERS, key=key, **symbols)
    rank, means = stored.fit.rank, np.nanmean(np.asarray(adata.obsm[f"X_{key}"]), axis=0)
    markers = [top["feature"][top["component"] == source].tolist() for source in range(rank)]
    lines = ["\nEach source, with its mean share and its markers"]
    lines += [f"  {at:>2}  {means[at]:>4.0%}  {', '.join(map(str, markers[at]))}" for at in range(rank)]
    lines += [textwrap.fill(text, 100) for text in about_small_sources(means)]
    if rank == result.rank < result.levels[-1]:
        lines.append("\nTo fit the minor sources too, pass --level fine.")
    tables = {"shares": shares_table(adata, key), "profiles": stored.profiles()}
    entries: dict[str, Any] = {"sources": markers, "mean_shares": means}
    return Findings(lines, entries, tables | counts_table(adata, key, arguments)).plus(mean_shares(adata, arguments))


def counts_table(adata: AnnData, key: str, arguments: Namespace) -> dict[str, pd.DataFrame]:
    """The table for --counts, if that is given."""
    if "counts" not in arguments:
        return {}
    if f"{key}_counts" not in adata.obsm:
        raise ValueError("--counts is for sources that were fitted to whole numbers. Save these with --shares.")
    return {"counts": scores_table(adata, key, f"{key}_counts")}
