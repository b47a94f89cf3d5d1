"""The files and the JSON that a command writes."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from functools import partial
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
    "shares_plot": _PICTURES,
    "profiles_plot": _PICTURES,
    "curve": (".csv",),
    "components": (".csv",),
    "output": (".h5ad",),
    "report": (".html", ".htm"),
}
# They let `tl.factorize` find the data again, and are of no use outside the object.
_BOOKKEEPING = (
    "given",
    "var_mask",
    "obs_mask",
    "var_checksum",
    "ranked_checksum",
    "obs_checksum",
    "follows_highly_variable",
)


def checked_paths(arguments: Namespace, tables: dict[str, Path]) -> dict[str, Path]:
    """The files to write, by argument. One that could not or must not be written is refused before any work."""
    inputs = [path.expanduser() for path in given(arguments, ("path", "fit", "reference")).values()]
    paths = {name: path.expanduser() for name, path in (given(arguments, _SUFFIXES) | tables).items() if path}
    for name, path in paths.items():
        suffixes = _SUFFIXES.get("report" if arguments.command == "report" else name, (".csv",))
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
        elif name == "report":
            from ._report import of_the_demo

            of_the_demo(adata, path, arguments)
        elif _SUFFIXES.get(name) == _PICTURES:
            _save_plot(name, adata, key, tables, path, arguments)
        else:
            write_csv(tables[name], path)
        print(f"Saved {path}", file=sys.stderr)


def _save_plot(
    name: str, adata: AnnData, key: str, tables: dict[str, pd.DataFrame], path: Path, arguments: Namespace
) -> None:
    from .. import pl
    from ..pl._figure import off_screen

    symbols = given(arguments, ["gene_symbols"])
    drawings: dict[str, Callable[..., Any]] = {
        "plot": partial(pl.rank_by if "by" in arguments else pl.rank, adata),
        "components_plot": partial(pl.components, tables.get("components", adata)),
        "loadings_plot": partial(pl.loadings, adata, **symbols),
        "tree": partial(pl.tree, adata, **symbols),
        "shares_plot": partial(pl.shares, adata, getattr(arguments, "shares_by", None)),
        "profiles_plot": partial(pl.profiles, adata, **symbols),
    }
    if arguments.command == "apply":
        drawings["plot"] = partial(pl.scores, adata, getattr(arguments, "color", None))
    with off_screen():
        figure = drawings[name](key=key, return_fig=True)
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=130)
