"""What `pp`, `tl` and `pl` all need to know about an AnnData."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .core.matrix import blocks
from .core.matrix.readers import reading, require_valid
from .core.notices import some
from .core.options import boolean
from .core.result import Result, from_stored

RECIPE_KEY = "bcv_recipe"
WHITENING_KEY = "bcv_whiten"
NOISE_SCALE = "noise_scale"


def require_anndata(adata: Any) -> None:
    """Refuse anything else, and name the functions that take it."""
    if not isinstance(adata, AnnData):
        raise TypeError(
            f"Expected an AnnData, not {type(adata).__name__}. For a plain matrix use bcv.cross_validate or "
            "bcv.compare; for a file, bcv.read."
        )


def require_writable(adata: Any, *, copy: bool, key: str = "bcv") -> None:
    """Refuse, before any work, an object to which the outcome could not be written under this key."""
    require_anndata(adata)
    require_key(key)
    if boolean("copy", copy) and adata.isbacked:
        raise ValueError("A backed object cannot be copied. Leave out copy=True: the file is not written to.")
    if adata.isbacked and adata.is_view:
        raise ValueError(
            "Nothing can be stored in a view of a backed object. Use mask_obs and mask_var on the whole object, or "
            "load the view with .to_memory()."
        )


def require_key(key: Any) -> None:
    """Refuse a key that h5ad and zarr cannot store."""
    if not isinstance(key, str) or key.strip(".") == "" or "/" in key:
        raise ValueError(f"key_added must be a name without '/', which h5ad and zarr cannot store, not {key!r}.")


def storable(label: str) -> str:
    """HDF5 and zarr take a slash for a subgroup, and anndata keeps the index under "_index"."""
    return "index" if label == "_index" else label.replace("/", "_").strip(".") or "unnamed"


def stored_name(name: Any, columns: Container[Any]) -> Any:
    """What `read` renamed a file's column to, unless a namesake leaves that in doubt; else the name itself."""
    if not isinstance(name, str) or name in columns:
        return name
    return key if (key := storable(name)) in columns and f"{key}_2" not in columns else name


def layer_names(adata: AnnData) -> list[str]:
    """The named layers; from anndata 0.13 on, `.X` is among them as None."""
    return [name for name in adata.layers.keys() if name is not None]  # noqa: SIM118


def layer_matrix(adata: AnnData, layer: str | None) -> Any:
    """The matrix in `layer`, or `.X`."""
    if layer is not None and layer not in layer_names(adata):
        raise ValueError(f"There is no layer {layer!r}. The object has: {some(layer_names(adata), 20) or 'none'}.")
    with reading():
        matrix = adata.X if layer is None else adata.layers[layer]
    if matrix is None:
        raise ValueError(f"adata.X is None. Name a layer; the object has: {some(layer_names(adata), 20) or 'none'}.")
    require_valid(matrix, "adata.X" if layer is None else f"adata.layers[{layer!r}]")
    return matrix


def record_keys(adata: AnnData, entry: str = "holdout_error") -> list[str]:
    """The names of one tool's records, which are told from other tools' by this entry. The default finds results."""
    entries = {"format_version", entry}
    return [key for key, record in adata.uns.items() if isinstance(record, Mapping) and entries <= set(record)]


def stored_record(adata: AnnData, key: str, entry: str, what: str, tool: str) -> Mapping[str, Any]:
    """The record under `key`, if it has this entry."""
    if key not in record_keys(adata, entry):
        raise ValueError(
            f"adata.uns[{key!r}] holds no {what}. Run bcv.tl.{tool}(adata) first, or pass its key_added as key."
        )
    return adata.uns[key]


def stored_result(adata: AnnData, key: str) -> Result:
    """The result that `tl.rank` stored under `key`."""
    return from_stored(stored_record(adata, key, "holdout_error", "result", "rank"))


def how_it_was_read(adata: AnnData) -> dict[str, list[str]]:
    """Any `levels` and `missing` that `read` was given for this object's file."""
    record = adata.uns.get("bcv_read")
    names = [name for name in ("levels", "missing") if isinstance(record, Mapping) and name in record]
    return {name: list(map(str, np.asarray(adata.uns["bcv_read"][name]))) for name in names}


def in_memory(table: Any) -> pd.DataFrame:
    """A copy of a stored table, also of a lazy object."""
    return table.copy() if isinstance(table, pd.DataFrame) else table.to_memory()


def whitened_scales(adata: AnnData, layer: str | None) -> tuple[np.ndarray, np.ndarray] | None:
    """The row and column noise scales, if `layer` holds what `pp.whiten` left there."""
    record = adata.uns.get(WHITENING_KEY)
    if not isinstance(record, Mapping) or record.get("layer") != layer or record["original"] not in layer_names(adata):
        return None
    if NOISE_SCALE not in adata.obs.columns or NOISE_SCALE not in adata.var.columns:
        return None
    rows, columns = np.asarray(adata.obs[NOISE_SCALE], float), np.asarray(adata.var[NOISE_SCALE], float)
    # A later step may have replaced the matrix, and the scales then say nothing about it.
    whitened, original = (first_rows(layer_matrix(adata, name)) for name in (layer, record["original"]))
    unchanged = np.allclose(
        whitened * rows[: len(whitened), None] * columns, original, rtol=1e-4, atol=0, equal_nan=True
    )
    return (rows, columns) if unchanged else None


def first_rows(matrix: Any) -> np.ndarray:
    """A few rows of any container, dense: enough to tell whether a matrix has been replaced."""
    head = matrix[:8]
    return blocks.dense(blocks.as_block(head.compute() if hasattr(head, "compute") else head))
