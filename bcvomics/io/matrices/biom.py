"""BIOM tables of taxa by samples: version 1, in JSON, and version 2, in HDF5."""

import json
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ...core.matrix.validity import require_valid
from ..source.content import check_shape
from ..tables.assemble import Loaded, annotation_frame


def is_json(data: bytes) -> bool:
    """Whether this text is a BIOM table. Its keys come in any order."""
    return bool(re.match(rb"\s*\{", data)) and b'"matrix_type"' in data and b'"columns"' in data


def read_json(data: bytes) -> Loaded:
    """Read version 1."""
    try:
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
            _frame([each["id"] for each in axis], pd.DataFrame([each.get("metadata") or {} for each in axis]))
            for axis in (samples, taxa)
        )
        return _loaded(matrix, obs, var)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"This BIOM table is damaged or cut short ({error}); export it again.") from error


def read_hdf5(path: Path) -> Loaded:
    """Read version 2."""
    with h5py.File(path, "r") as file:
        obs, var = (_frame(_texts(file[axis]["ids"]), _metadata(file[axis])) for axis in ("sample", "observation"))
        arrays = tuple(file["sample/matrix"][name][()] for name in ("data", "indices", "indptr"))
    return _loaded(require_valid(sparse.csr_matrix(arrays, (len(obs), len(var))), "The matrix"), obs, var)


def _metadata(axis: h5py.Group) -> Any:
    """Version 2.0 has one JSON text, and 2.1 a dataset for each field, whose name cannot hold a slash."""
    if isinstance(stored := axis.get("metadata", {}), h5py.Dataset):
        return pd.DataFrame([each or {} for each in json.loads(np.ravel(stored)[0]) or ()])
    return {name.replace("@@SLASH@@", "/"): _texts(each) for name, each in stored.items()}


def _texts(dataset: Any) -> list[Any]:
    return (dataset.asstr() if h5py.check_string_dtype(dataset.dtype) else dataset)[()].tolist()


def _frame(names: list[Any], metadata: Any) -> pd.DataFrame:
    """A taxonomy is a list of levels, which becomes one text."""

    def as_text(value: Any) -> str:
        if isinstance(value, list):
            return "; ".join(str(each) for each in value if each)
        return "" if pd.isna(value) else str(value)

    return annotation_frame(list(map(str, names)), [(key, list(map(as_text, each))) for key, each in metadata.items()])


def _loaded(matrix: sparse.csr_matrix, obs: pd.DataFrame, var: pd.DataFrame) -> Loaded:
    return Loaded(AnnData(matrix, obs=obs, var=var), "BIOM", "samples", "taxa", turned=True)
