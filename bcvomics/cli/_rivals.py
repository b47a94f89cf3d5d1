"""The answers of other methods."""

from argparse import Namespace

import pandas as pd
from anndata import AnnData

from .. import tl
from ..baselines._compare import METHODS, QUICK_METHODS, check_methods
from ._findings import Findings
from ._values import flag, given

FOR_SCALES = ("parallel_correlations", "empirical_kaiser", "velicer_map")
NOT_SHARED = ("covariates", "mask_obs", "use_raw", "by", "groups", "drop_straightliners")


def methods(arguments: Namespace, aim: str) -> list[str]:
    """Those that --compare names, or else those that suit the aim. Checked before any work."""
    if "compare" not in arguments:
        return []
    if arguments.model not in ("pca", "svd"):
        raise ValueError("The methods of --compare are for --model pca and --model svd. Leave it out.")
    if others := given(arguments, NOT_SHARED):
        raise ValueError(f"The methods of --compare cannot take {flag(min(others))}. Leave one of them out.")
    if not arguments.compare:
        return list(FOR_SCALES if aim == "themes" else QUICK_METHODS[1:])
    return list(check_methods(METHODS if arguments.compare == ["all"] else arguments.compare))


def findings(adata: AnnData, names: list[str], arguments: Namespace) -> Findings:
    """On the same matrix."""
    if not names:
        return Findings([], {}, {})
    shared = given(arguments, ("model", "max_rank", "whiten", "layer", "obsm", "mask_var", "random_state", "n_jobs"))
    table = tl.compare(adata, methods=names, key_added=f"{arguments.key_added}_compare", **shared)
    assert isinstance(table, pd.DataFrame)
    ranks = {str(name): None if pd.isna(rank) else int(rank) for name, rank in table["rank"].items()}
    rows = zip(ranks.items(), table["note"], strict=True)
    lines = [f"  {name:<22}{'' if rank is None else rank:>4}  {note}".rstrip() for (name, rank), note in rows]
    return Findings(["\nOther methods", *lines], {"compare": ranks}, {})
