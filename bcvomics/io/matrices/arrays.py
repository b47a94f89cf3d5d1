"""Bare matrices: npy, npz and Matrix Market."""

from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import io, sparse

from ...core.matrix.validity import require_valid
from ...core.notices import some
from ..source.content import check_shape
from ..source.notes import Notes
from ..tables.assemble import Loaded, annotation_frame, numbered


def read_npy(path: Path) -> Loaded:
    """Read one NumPy array."""
    with path.open("rb") as file:
        return Loaded(wrap(_load_array(file)), "npy")


def read_npz(path: Path, name: str | None, notes: Notes) -> Loaded:
    """Read a SciPy sparse matrix, or one array of a NumPy archive."""
    with np.load(path, allow_pickle=False) as archive:
        if name is None and {"format", "shape", "data"} <= set(archive.files):
            return Loaded(wrap(require_valid(sparse.load_npz(path), "The matrix")), "npz")
        if name is None and len(archive.files) == 1:
            name = archive.files[0]
        if name not in archive.files:
            fault = "There are several arrays" if name is None else f"No array is called {name!r}"
            raise ValueError(f"{fault}; pass sheet= with one of {some(archive.files, 10)}.")
        if others := [other for other in archive.files if other != name]:
            notes.add("arrays_not_read", f"Arrays not read: {some(others)}.")
        with archive.zip.open(f"{name}.npy") as file:
            return Loaded(wrap(_load_array(file)), "npz")


def read_matrix_market(data: bytes) -> Loaded:
    """Read Matrix Market text as it stands."""
    try:
        rows, columns, entries, *_ = io.mminfo(BytesIO(data))
        # The reader allocates what the header promises, and every row and column gets a name.
        check_shape(max(rows, columns), 1)
        if entries > len(data):
            raise ValueError(f"the header promises {entries:,} entries")
        matrix = io.mmread(BytesIO(data if data.endswith(b"\n") else data + b"\n"), spmatrix=True)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"Not readable as Matrix Market ({str(error).rstrip('.')}); export it again.") from error
    return Loaded(wrap(matrix), "Matrix Market")


def _load_array(file: Any) -> np.ndarray:
    try:
        return np.lib.format.read_array(file, allow_pickle=False)
    except ValueError as error:
        raise ValueError(f"The array cannot be loaded ({error}); save a plain numeric array again.") from error


def wrap(matrix: Any) -> AnnData:
    """A bare matrix, with its rows and columns numbered."""
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"The array has shape {matrix.shape}; save a matrix with rows and columns.")
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"The array holds {matrix.dtype} values; save real numbers.")
    rows, columns = (annotation_frame(numbered(size)) for size in matrix.shape)
    return AnnData(sparse.csr_matrix(matrix) if sparse.issparse(matrix) else matrix, obs=rows, var=columns)
