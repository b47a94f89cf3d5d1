"""`--by`: a rank for each group."""

from argparse import Namespace
from typing import Any

import pandas as pd
from anndata import AnnData

from .. import tl
from ..tl._rank_by import note, stored_groups
from . import _outputs
from ._findings import Findings
from ._shell import for_the_shell


def key(arguments: Namespace) -> str:
    """Where in `.uns` the groups' results go."""
    return "bcv_by" if arguments.key_added == "bcv" else arguments.key_added


def findings(adata: AnnData, options: dict[str, Any], arguments: Namespace) -> Findings:
    """Score the groups."""
    options = options | {"key_added": key(arguments)}
    tl.rank_by(adata, arguments.by, **options)
    groupby, table, results = stored_groups(adata, key(arguments))
    width = max(len(groupby), *map(len, table.index))
    lines, groups = [f"{groupby:<{width}}  observations  rank"], []
    for name, row in table.iterrows():
        result = results.get(name)
        lines.append(f"{name:<{width}}  {row['n_obs']:>12,}  {'-' if result is None else result.rank:>4}")
        fields = {"rank": None} if result is None else _outputs.result_fields(result)
        groups.append({"group": name, "n_obs": int(row["n_obs"]), "note": row["note"], **fields})
    # Groups often have the same thing to be said of them.
    by_note: dict[str, list[str]] = {}
    for name, text in table["note"].items():
        if text:
            by_note.setdefault(
                for_the_shell(note(results[name]), arguments.flags) if name in results else text, []
            ).append(name)
    lines += [f"  * {', '.join(names)}: {text}" for text, names in by_note.items()]
    curves = {name: result.to_frame() for name, result in results.items()}
    curve = pd.concat(curves, names=["group"]).reset_index() if curves else pd.DataFrame(columns=["group", "rank"])
    return Findings(lines, {"groupby": groupby, "groups": groups}, {"curve": curve})
