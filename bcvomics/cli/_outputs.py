"""The files and the JSON that a command writes."""

import os
import sys
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from ..core.result import Result
from ..io.output import atomic_path, write_csv, write_h5ad
from ._values import flag, given

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_SUFFIXES = {
    "plot": _PICTURES,
    "components_plot": _PICTURES,
    "loadings_plot": _PICTURES,
    "tree": _PICTURES,
    "curve": (".csv",),
    "components": (".csv",),
    "output": (".h5ad",),
}
# They let `tl.factorize` find the data again, and are of no use outside the object.
_BOOKKEEPING = ("var_mask", "obs_mask", "var_checksum", "ranked_checksum", "obs_checksum", "follows_highly_variable")


def checked_paths(arguments: Namespace, tables: dict[str, Path]) -> dict[str, Path]:
    """The files to write, by argument. One that could not or must not be written is refused before any work."""
    inputs = [path.expanduser() for path in given(arguments, ("path", "fit")).values()]
    paths = {name: path.expanduser() for name, path in (given(arguments, _SUFFIXES) | tables).items() if path}
    for name, path in paths.items():
        suffixes = _SUFFIXES.get(name, (".csv",))
        if path.suffix.lower() not in suffixes or path.is_dir():
            raise ValueError(f"{flag(name)} needs a file that ends in {' or '.join(suffixes)}, not {str(path)!r}.")
        if not os.access(folder := path.resolve().parent, os.W_OK) or not folder.is_dir():
            raise ValueError(f"{flag(name)}: the folder {str(folder)!r} is missing or read-only. Choose another.")
        replaces_input = path.exists() and any(source.exists() and path.samefile(source) for source in inputs)
        if replaces_input and not arguments.overwrite:
            raise ValueError(
                f"{flag(name)} would replace the input {path.name!r}. Name another file, or pass --overwrite."
            )
        if len(sharing := [flag(each) for each, other in paths.items() if other.resolve() == path.resolve()]) > 1:
            raise ValueError(f"{' and '.join(sharing)} name the same file. Give each its own.")
    return paths


def result_fields(result: Result) -> dict[str, Any]:
    """The result's fields, and the `shape` that it ran on."""
    values = {field.name: getattr(result, field.name) for field in fields(result)}
    values["params"] = {key: value for key, value in result.params.items() if key not in _BOOKKEEPING}
    values["notices"] = [
        {"kind": each.kind, "concerns": each.concerns, "remedies": each.remedies, "urgent": each.urgent}
        for each in result.notices
    ]
    return values | {"shape": result.params["shape"]}


def save(
    adata: AnnData, key: str, tables: dict[str, pd.DataFrame], paths: dict[str, Path], arguments: Namespace
) -> None:
    """Write each file that was asked for, whole or not at all."""
    for name, path in paths.items():
        if name == "output":
            write_h5ad(adata, path)
        elif _SUFFIXES.get(name) == _PICTURES:
            _save_plot(name, adata, key, tables, path, arguments)
        else:
            write_csv(tables[name], path)
        print(f"Saved {path}", file=sys.stderr)


def _save_plot(
    name: str, adata: AnnData, key: str, tables: dict[str, pd.DataFrame], path: Path, arguments: Namespace
) -> None:
    from ..pl import _components, _loadings, _rank, _rank_by, _scores, _tree
    from ..pl._figure import Sheet

    figure = Sheet(figsize=(6.4, 4.4), layout="constrained")
    if name == "components_plot":
        _components.components(tables["components"], ax=figure.subplots())
    elif name != "plot":
        draw = _tree.tree if name == "tree" else _loadings.loadings
        draw(adata, key=key, ax=figure.subplots(), **given(arguments, ["gene_symbols"]))
    elif arguments.command == "apply":
        _scores.scores(adata, getattr(arguments, "color", None), key=key, ax=figure.subplots())
    elif "groupby" in adata.uns[key]:
        n_groups = len(adata.uns[key]["table"])
        figure.set_size_inches(_rank_by.size(n_groups))
        panels = [figure.add_subplot(*_rank_by.grid(n_groups), position + 1) for position in range(n_groups)]
        _rank_by.rank_by(adata, key=key, ax=panels)
    else:
        _rank.rank(adata, key=key, ax=figure.subplots())
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=130)
