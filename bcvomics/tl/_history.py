"""What `read` and `pp` recorded about a matrix, for the summary."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from .._anndata import RECIPE_KEY, first_rows, layer_names, whitened_scales
from ..core.notices import Notice, from_json, remark
from ..pp._steps import recorded_steps


def history(adata: AnnData, layer: str | None, obsm: str | None) -> Iterator[Notice]:
    """The sentences that hold for the chosen matrix."""
    if obsm is not None:
        return
    if isinstance(reading := adata.uns.get("bcv_read"), Mapping):
        if reading.get("orientation"):
            yield remark("read_orientation", str(reading["orientation"]))
        if "notices" in reading:
            yield from _still_true(from_json(str(reading["notices"])), adata)
        elif reading.get("notes"):
            yield remark("read_notes", str(reading["notes"]))
    if layer is None and isinstance(recipe := adata.uns.get(RECIPE_KEY), Mapping) and not undone(adata):
        yield remark("recipe", str(recipe["summary"]))
        yield from _still_true(from_json(str(recipe.get("notices", "[]"))), adata)
    if whitened_scales(adata, layer) is not None:
        yield remark("whitened", "Whitened by bcv.pp.whiten.")


def _still_true(notices: list[Notice], adata: AnnData) -> Iterator[Notice]:
    """All but the count of missing cells, and those about columns or rows that have been taken out since."""
    for notice in notices:
        names = list(notice.concerns)
        if notice.kind == "missing_cells":
            continue  # The run counts those of the matrix that it was given.
        about_lines = notice.kind in ("unlike_columns", "unlike_rows", "possible_ids", "summary_line")
        if not about_lines or adata.var_names.isin(names).any() or adata.obs_names.isin(names).any():
            yield notice


def before_logs(adata: AnnData) -> str | None:
    """The layer that keeps the input of the recipe that logged `.X`."""
    layers = (step.layer for step in recorded_steps(adata) if "took log" in step.clause)
    layer = next((name for name in layers if name in layer_names(adata)), None)
    return None if layer is None or undone(adata) else layer


def undone(adata: AnnData) -> bool:
    """Whether a step's input has been copied back into `.X`."""
    names = (step.layer for step in recorded_steps(adata))
    inputs: Iterator[Any] = (adata.layers[name] for name in names if name in layer_names(adata))
    return any(
        each.dtype.kind in "biuf" and np.array_equal(first_rows(each), first_rows(adata.X), equal_nan=True)
        for each in inputs
    )
