"""The files and the JSON that a command writes."""

import json
import os
import shutil
import sys
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

import anndata
import h5py
from anndata import AnnData

from ..core.result import Result
from ..io._write import atomic_path, write_csv
from ._arguments import given

_SUFFIXES = {"plot": (".png", ".pdf", ".svg", ".jpg", ".jpeg"), "curve": (".csv",), "output": (".h5ad",)}
# They let `tl.factorize` find the variables again, and are of no use outside the object.
_BOOKKEEPING = ("var_mask", "var_checksum")


def _wanted(arguments: Namespace) -> dict[str, Path]:
    return {name: path.expanduser() for name, path in given(arguments, _SUFFIXES).items() if path is not None}


def check(arguments: Namespace) -> None:
    """Refuse, before any work, a file that could not or must not be written."""
    source = arguments.path.expanduser() if "path" in arguments else None
    for name, path in _wanted(arguments).items():
        if path.suffix.lower() not in _SUFFIXES[name] or path.is_dir():
            raise ValueError(f"--{name} needs a file that ends in {' or '.join(_SUFFIXES[name])}, not {str(path)!r}.")
        if not os.access(folder := path.resolve().parent, os.W_OK) or not folder.is_dir():
            raise ValueError(f"--{name}: the folder {str(folder)!r} is missing or read-only. Choose another.")
        replaces_input = source is not None and source.exists() and path.exists() and path.samefile(source)
        if replaces_input and not arguments.overwrite:
            raise ValueError(f"--{name} would replace the input {path.name!r}. Name another file, or pass --overwrite.")


def as_json(result: Result, extra: dict[str, Any]) -> str:
    """The result's fields, and the `shape` that it ran on."""
    values = {field.name: getattr(result, field.name) for field in fields(result)}
    values["params"] = {key: value for key, value in result.params.items() if key not in _BOOKKEEPING}
    values |= {"shape": result.params["shape"], **extra}
    return json.dumps(values, default=lambda array: array.tolist(), allow_nan=False)


def save(adata: AnnData, result: Result, arguments: Namespace) -> None:
    """Write each file that was asked for, whole or not at all."""
    for name, path in _wanted(arguments).items():
        if name == "curve":
            write_csv(result.to_frame(), path)
        elif name == "plot":
            _save_plot(result, path)
        else:
            _save_data(adata, path)
        print(f"Saved {path}", file=sys.stderr)


def _save_plot(result: Result, path: Path) -> None:
    from matplotlib.figure import Figure

    from .. import pl

    # A figure made without pyplot needs no screen.
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    pl.rank(result, ax=figure.subplots())
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=130)


def _save_data(adata: AnnData, path: Path) -> None:
    with atomic_path(path) as draft:
        if not adata.isbacked:
            with anndata.settings.override(allow_write_nullable_strings=True):
                adata.write_h5ad(draft)
            return
        # Only .uns has changed, so the file is copied and the matrix never loaded.
        shutil.copyfile(str(adata.filename), draft)
        with h5py.File(draft, "r+") as file:
            anndata.io.write_elem(file, "uns", dict(adata.uns))
        adata.file.close()
