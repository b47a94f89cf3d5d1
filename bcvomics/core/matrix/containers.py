"""Choose the reader for whatever the user passed."""

import sys
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..notices import some
from .disk import ColumnMajorReader, DiskReader, reading
from .readers import MemoryReader, Reader
from .validity import gaps_for_mask, require_valid

_REAL_KINDS = "biuf"


def open_reader(matrix: Any, columns: np.ndarray | None = None) -> Reader:
    """A reader of the given ascending columns of `matrix`. Nothing is read from disk yet."""
    if hasattr(matrix, "obsm"):
        raise TypeError("This function takes a matrix. For an AnnData, use the one in bcv.tl, such as bcv.tl.rank.")
    if matrix is None or isinstance(matrix, str | bytes) or hasattr(matrix, "__fspath__"):
        raise TypeError(f"Expected a matrix, not {matrix!r}. Load a file with bcv.read(path).")
    library = type(matrix).__module__.partition(".")[0]
    is_dask = "dask.array" in sys.modules and isinstance(matrix, sys.modules["dask.array"].Array)
    on_disk = library in ("h5py", "zarr") or hasattr(matrix, "group")
    if isinstance(matrix, pd.DataFrame):
        matrix, on_disk = _frame_values(matrix), False
    elif not (is_dask or on_disk or sparse.issparse(matrix)):
        matrix = _array_values(matrix)
    with reading() if on_disk else nullcontext():
        dtype, shape = np.dtype(matrix.dtype), matrix.shape
    _require_real_matrix(dtype, shape)

    if is_dask:
        from .chunked import DaskReader

        return DaskReader(matrix, columns)
    if on_disk:
        return (ColumnMajorReader if getattr(matrix, "format", None) == "csc" else DiskReader)(matrix, columns)
    return MemoryReader(require_valid(matrix), columns)


def _frame_values(frame: pd.DataFrame) -> Any:
    if text := [name for name, dtype in frame.dtypes.items() if dtype.kind not in _REAL_KINDS]:
        raise TypeError(
            f"The DataFrame has columns that are not numeric: {some(text)}. Move them to the index, drop them, or "
            "convert them with pandas.to_numeric."
        )
    if len(frame.columns) and all(isinstance(each, pd.SparseDtype) and each.fill_value == 0 for each in frame.dtypes):
        return frame.sparse.to_coo()
    return frame.to_numpy(dtype=np.float64, na_value=np.nan)


def _array_values(matrix: Any) -> np.ndarray:
    matrix = gaps_for_mask(matrix)
    try:
        return np.asarray(matrix)
    except ValueError as error:
        raise ValueError(f"The input is not a rectangular matrix: give every row the same length. ({error})") from None


def _require_real_matrix(dtype: np.dtype, shape: tuple[int, ...]) -> None:
    if dtype.kind not in _REAL_KINDS:
        raise TypeError(
            f"The matrix must hold real numbers, but its dtype is {dtype}. Convert it with .astype(float); "
            "for raw text use bcv.text.vectorize."
        )
    if len(shape) != 2:
        raise ValueError(f"Expected a 2-D matrix, observations x variables, but the shape is {shape}.")
