"""The table of components that a command prints and saves."""

from argparse import Namespace

import pandas as pd
from anndata import AnnData

from .. import tl
from ..core.result import Result
from ..io import read
from ._findings import Findings
from ._values import given

FLAGS = ("components", "components_plot", "obs", "gene_symbols", "reference")


def reference(arguments: Namespace) -> AnnData | None:
    """The table that --reference names."""
    return read(arguments.reference) if "reference" in arguments else None


def findings(adata: AnnData, result: Result, known: AnnData | None, arguments: Namespace) -> Findings:
    """Fit and describe the components, if any flag asks for that. Detection also puts its embedding in an output."""
    asked, key, threads = given(arguments, FLAGS), arguments.key_added, given(arguments, ("n_jobs", "progress"))
    aim = result.params["aim"]
    if result.rank and arguments.output and (aim == "detect" or (asked and aim == "predict")):
        tl.factorize(adata, key=key, **threads)
    if not asked:
        return Findings([], {}, {})
    table = tl.components(adata, reference=known, key=key, **given(arguments, ("obs", "gene_symbols")), **threads)
    assert isinstance(table, pd.DataFrame)
    unshown = ("top_features", "heldout_gain") if aim == "sources" else ("top_features",)
    last = [name for name in table.columns if name not in unshown] + ["top_features"]
    rows = {"n_cells": f"n_{result.params['rows']}"}
    text = (
        table[last].rename(columns=rows).to_string(na_rep="", float_format="{:.3g}".format)
        if len(table)
        else "There are no components."
    )
    records = table.reset_index().astype(object).where(table.reset_index().notna(), None).to_dict("records")
    return Findings(["", text], {"components": records}, {"components": table})
