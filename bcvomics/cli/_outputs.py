"""What a command prints and writes: lines, JSON, tables and pictures."""

import json
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..core.mutations import is_catalogue, mutation_types
from ..core.result import Result
from ..io.output import TABBED, atomic_path, write_csv, write_h5ad
from ..tl._found import Found
from ._flags import SUFFIXES
from ._shell import Given, flag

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


@dataclass
class Output:
    """Lines to print, entries for the JSON, and those tables for CSV flags that are not a stored fit's."""

    lines: list[str] = field(default_factory=list)
    json: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def show(self, *, as_json: bool) -> None:
        """Print the lines. With JSON they go to stderr."""
        stream = sys.stderr if as_json else sys.stdout
        encoding = stream.encoding or "utf-8"
        print("\n".join(self.lines).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
        if as_json:
            print(json.dumps(self.json, default=lambda array: array.tolist(), allow_nan=False), flush=True)


def result_fields(result: Result) -> dict[str, Any]:
    """The result's fields, and the `shape` that it ran on."""
    values = {field.name: getattr(result, field.name) for field in fields(result)}
    values["params"] = {key: value for key, value in result.params.items() if key not in _BOOKKEEPING}
    values["notices"] = [
        {"kind": each.kind, "concerns": each.concerns, "remedies": each.remedies, "urgent": each.urgent}
        for each in result.notices
    ]
    return values | {"shape": result.params["shape"]}


def form_of(name: str, given: Given) -> str:
    """How the help shows this option's value, which for an output is its kind of file."""
    return str(getattr(given.flags.get(flag(name)), "metavar", ""))


def checked_paths(given: Given) -> dict[str, Path]:
    """The files to write, by argument. One that could not or must not be written is refused before any work."""
    inputs = [path.expanduser() for path in given.among("path", "fit", "reference").values()]
    paths = {name: path.expanduser() for name, path in given.items() if form_of(name, given) in SUFFIXES and path}
    for name, path in paths.items():
        suffixes = SUFFIXES[form_of(name, given)]
        if path.suffix.lower() not in suffixes or path.is_dir():
            raise ValueError(f"{flag(name)} needs a file that ends in {' or '.join(suffixes)}, not {str(path)!r}.")
        if not os.access(folder := path.resolve().parent, os.W_OK) or not folder.is_dir():
            raise ValueError(f"{flag(name)}: the folder {str(folder)!r} is missing or read-only. Choose another.")
        replaces_input = path.exists() and any(source.exists() and path.samefile(source) for source in inputs)
        if replaces_input and not given.get("overwrite"):
            raise ValueError(
                f"{flag(name)} would replace the input {path.name!r}. Name another file, or pass --overwrite."
            )
        if len(sharing := [flag(each) for each, other in paths.items() if other.resolve() == path.resolve()]) > 1:
            raise ValueError(f"{' and '.join(sharing)} name the same file. Give each its own.")
    return paths


def deliver(output: Output, found: Found, paths: dict[str, Path], given: Given) -> None:
    """Print, and write each file whole or not at all. A table that cannot be made fails before either."""
    names = [name for name in paths if form_of(name, given) == "CSV" and name not in output.tables]
    tables = output.tables | {name: found.table(name) for name in names}
    output.show(as_json="json" in given)
    for name, path in paths.items():
        if name == "output":
            write_h5ad(found.adata, path)
        elif name == "report":
            from ._report import of_the_demo

            of_the_demo(found.adata, path, given)
        elif name in tables:
            is_tabbed = path.suffix.lower() in TABBED
            write_csv(_as_in_sigprofiler(name, tables[name], found) if is_tabbed else tables[name], path)
        else:
            _save_plot(name, found, path, given)
        print(f"Saved {path}", file=sys.stderr)


def _as_in_sigprofiler(name: str, table: pd.DataFrame, found: Found) -> pd.DataFrame:
    """A catalogue's profiles or counts. That tool goes by position, so substitutions get its spelling and its order."""
    if name == "profiles" and is_catalogue(table.index):
        types = mutation_types(table.index)
        return (table.set_axis(types).sort_index() if types else table).rename_axis("MutationType")
    return table.rename_axis("Samples") if name == "counts" and is_catalogue(found.adata.var_names) else table


def _save_plot(name: str, found: Found, path: Path, given: Given) -> None:
    from .. import pl
    from ..pl._figure import off_screen

    symbols = given.among("gene_symbols")
    plots: dict[str, Callable[..., Any]] = {
        "plot": pl.rank_by if "by" in given else pl.rank,
        "stability_plot": pl.stability,
        "components_plot": pl.components,
        "loadings_plot": partial(pl.loadings, **symbols),
        "tree": partial(pl.tree, **symbols),
        "shares_plot": partial(pl.shares, groupby=given.get("shares_by")),
        "profiles_plot": partial(pl.profiles, **symbols),
    }
    plot = partial(pl.scores, color=given.get("color")) if given.command == "apply" else plots[name]
    figure = off_screen(plot, found.adata, key=found.key)
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=130)
