"""Stores of annotated matrices: h5ad, zarr, h5mu, loom and BIOM."""

import html
import json
import re
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._anndata import layer_names
from ..core.matrix import blocks
from ..core.matrix.readers import require_valid
from ..core.notices import some
from ._assemble import Loaded, annotation_frame, numbered
from ._source import Request, check_shape, chosen_part, readable_as
from ._tenx import read_10x_h5

# A loom file is usually compressed in tiles of this height.
_LOOM_ROWS = 64


def is_zarr(folder: Path) -> bool:
    """Whether a folder is a zarr group."""
    return (folder / "zarr.json").exists() or (folder / ".zgroup").exists()


def read_zarr(folder: Path, backed: bool) -> Loaded:
    """Read a zarr store; with `backed`, the matrices stay on disk as Dask arrays."""
    if not (folder / "obs").exists():
        raise ValueError("This zarr store is not an AnnData; pass the folder that holds 'obs' and 'var'.")
    if not backed:
        return Loaded(_checked(anndata.read_zarr(folder)), "zarr")
    import zarr

    group = zarr.open_group(folder, mode="r")
    # Annotations are small, and the rest of scanpy expects them as pandas objects.
    small = ("obs", "var", "uns", "obsm", "varm")
    parts: dict[str, Any] = {key: anndata.io.read_elem(group[key]) for key in small if key in group}
    try:
        lazy = ("X", "layers", "obsp", "varp")
        parts |= {key: _lazily(group[key]) for key in lazy if key in group}
        if isinstance(raw := group.get("raw"), zarr.Group) and "X" in raw:
            parts["raw"] = {key: _lazily(raw[key]) if key == "X" else anndata.io.read_elem(raw[key]) for key in raw}
    except ImportError as error:
        raise ValueError("Opening zarr lazily needs Dask; install bcvomics[dask], or pass backed=False.") from error
    return Loaded(AnnData(**parts), "zarr")


def _lazily(element: Any) -> Any:
    if element.attrs.get("encoding-type") == "dict":
        return {key: _lazily(element[key]) for key in element}
    return anndata.experimental.read_elem_lazy(element)


def read_hdf5(path: Path, request: Request) -> Loaded:
    """Read any of the formats that are built on HDF5. With `backed`, the `.X` of an h5ad file stays on disk."""
    with h5py.File(path, "r") as file:
        if isinstance(file.get("mod"), h5py.Group):
            request.allow("h5mu", "modality")
            return _modality(file, request)
        if "obs" in file and "var" in file:
            request.allow("h5ad", "backed")
            return Loaded(_checked(anndata.read_h5ad(path, backed="r" if request.backed else None)), "h5ad")
        if "sample/matrix" in file and "observation/ids" in file:
            request.allow("BIOM")
            return _biom_hdf5(file)
        if "matrix" in file and "col_attrs" in file:
            request.allow("loom")
            return _loom(file)
        if any(isinstance(group, h5py.Group) and "barcodes" in group for group in file.values()):
            return read_10x_h5(path, list(file), request)
        raise ValueError(
            f"This HDF5 file ({some(list(file))}) is not h5ad, h5mu, loom, BIOM or 10x; convert it to h5ad."
        )


def _modality(file: h5py.File, request: Request) -> Loaded:
    """One modality of an h5mu file, which stores each as an AnnData, with the annotations that all share."""
    names = list(file["mod"])
    modality = chosen_part(names, request.modality, "modality", "modality")
    adata: Any = anndata.io.read_elem(file["mod"][modality])
    shared: Any = anndata.io.read_elem(file["obs"]) if "obs" in file else pd.DataFrame()
    if shared.index.is_unique and adata.obs_names.isin(shared.index).all():
        for name in shared.columns:
            if name not in adata.obs and name.partition(":")[0] not in names:
                adata.obs[name] = shared[name].loc[adata.obs_names].array
    if others := [name for name in names if name != modality]:
        request.notes.add("left_out", f"Read the modality {modality!r}, and not {some(others)}.")
    return Loaded(_checked(adata), "h5mu")


def _loom(file: h5py.File) -> Loaded:
    """A loom file's columns are cells."""
    n_genes, n_cells = file["matrix"].shape
    obs, obsm = _loom_axis(file["col_attrs"], ("CellID", "obs_names", "cell_id", "Barcode"), n_cells)
    var, varm = _loom_axis(file.get("row_attrs", {}), ("Gene", "var_names", "gene_names", "Accession"), n_genes)
    layers = {name: _loom_matrix(stored) for name, stored in file.get("layers", {}).items()}
    adata = AnnData(_loom_matrix(file["matrix"]), obs, var, obsm=obsm, varm=varm, layers=layers)
    return Loaded(adata, "loom", "columns (cells)", "rows (genes)")


def _loom_matrix(stored: h5py.Dataset) -> sparse.csr_matrix:
    """The file stores every zero, so a few genes are read at a time."""
    slabs = blocks.slabs(stored.shape, _LOOM_ROWS * stored.shape[1])
    return sparse.vstack([sparse.csr_matrix(stored[rows].astype(np.float64)) for rows in slabs]).T.tocsr()


def _loom_text(stored: bytes) -> str:
    """Loom 3 writes UTF-8, and earlier versions ASCII with XML's character references."""
    try:
        text = stored.decode()
    except UnicodeDecodeError:
        text = stored.decode("latin-1")
    return re.sub(r"&#(\d+|x[\da-fA-F]+);", lambda match: html.unescape(match[0]), text)


def _loom_axis(group: Any, keys: tuple[str, ...], size: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    attributes = {
        name: np.frompyfunc(_loom_text, 1, 1)(stored[()]) if h5py.check_string_dtype(stored.dtype) else stored[()]
        for name, stored in group.items()
    }
    key = next((key for key in keys if key in attributes), None)
    names = numbered(size) if key is None else list(map(str, attributes.pop(key)))
    flat = {name: values for name, values in attributes.items() if values.ndim == 1 and values.dtype.names is None}
    return pd.DataFrame(flat, index=names), {name: values for name, values in attributes.items() if name not in flat}


def _checked(adata: AnnData) -> AnnData:
    for name in layer_names(adata):
        require_valid(adata.layers[name], f"The layer {name!r}")
    if not adata.isbacked:
        require_valid(adata.X, "The matrix")
        require_valid(None if adata.raw is None else adata.raw.X, "The matrix in .raw")
    return adata


def is_biom_json(data: bytes) -> bool:
    """Whether this text is a BIOM table. Its keys come in any order."""
    return bool(re.match(rb"\s*\{", data)) and b'"matrix_type"' in data and b'"columns"' in data


def read_biom_json(data: bytes) -> Loaded:
    """Read a BIOM table of version 1."""
    with readable_as("BIOM", KeyError, TypeError, ValueError):
        table = json.loads(data)
        taxa, samples = table["rows"], table["columns"]
        check_shape(len(taxa), 1)
        values = np.array(table["data"], dtype=np.float64)
        if table["matrix_type"] == "sparse":
            rows, columns, counts = values.reshape(-1, 3).T
            matrix = sparse.csr_matrix((counts, (columns.astype(int), rows.astype(int))), (len(samples), len(taxa)))
        else:
            matrix = sparse.csr_matrix(values.T)
        obs, var = (
            _biom_frame([each["id"] for each in axis], pd.DataFrame([each.get("metadata") or {} for each in axis]))
            for axis in (samples, taxa)
        )
        return _biom(matrix, obs, var)


def _biom_hdf5(file: h5py.File) -> Loaded:
    """A BIOM table of version 2."""
    obs, var = (
        _biom_frame(_texts(file[axis]["ids"]), _biom_metadata(file[axis])) for axis in ("sample", "observation")
    )
    arrays = tuple(file["sample/matrix"][name][()] for name in ("data", "indices", "indptr"))
    return _biom(require_valid(sparse.csr_matrix(arrays, (len(obs), len(var))), "The matrix"), obs, var)


def _biom_metadata(axis: h5py.Group) -> Any:
    """Version 2.0 has one JSON text, and 2.1 a dataset for each field, whose name cannot hold a slash."""
    if isinstance(stored := axis.get("metadata", {}), h5py.Dataset):
        return pd.DataFrame([each or {} for each in json.loads(np.ravel(stored)[0]) or ()])
    return {name.replace("@@SLASH@@", "/"): _texts(each) for name, each in stored.items()}


def _texts(dataset: Any) -> list[Any]:
    return (dataset.asstr() if h5py.check_string_dtype(dataset.dtype) else dataset)[()].tolist()


def _biom_frame(names: list[Any], metadata: Any) -> pd.DataFrame:
    """A taxonomy is a list of levels, which becomes one text."""

    def as_text(value: Any) -> str:
        if isinstance(value, list):
            return "; ".join(str(each) for each in value if each)
        return "" if pd.isna(value) else str(value)

    return annotation_frame(list(map(str, names)), [(key, list(map(as_text, each))) for key, each in metadata.items()])


def _biom(matrix: sparse.csr_matrix, obs: pd.DataFrame, var: pd.DataFrame) -> Loaded:
    return Loaded(AnnData(matrix, obs=obs, var=var), "BIOM", "samples", "taxa", transposed=True)
