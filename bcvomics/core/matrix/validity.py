"""What must hold of a container before compiled code, ours or SciPy's, may trust it."""

from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse


def gaps_for_mask(matrix: Any) -> Any:
    """A masked array with NaN in its masked cells; anything else as it is."""
    return np.ma.filled(matrix.astype(np.float64), np.nan) if isinstance(matrix, np.ma.MaskedArray) else matrix


def require_valid(matrix: Any, what: str = "The sparse matrix") -> Any:
    """`matrix`, unless it is sparse and an index points outside it. SciPy does not check, and crashes on such a one."""
    if sparse.issparse(matrix) and matrix.ndim == 2 and (fault := _fault(matrix)):
        raise ValueError(
            f"{what} is malformed: {fault}. It was built with the wrong shape or with indices counted from 1, changed "
            "in place, or read from a damaged file. Build or read it again."
        )
    return matrix


def _fault(matrix: Any) -> str | None:
    m, n = matrix.shape
    match matrix.format:
        case "csr":
            return _compressed_fault(matrix, m, n, "column")
        case "csc":
            return _compressed_fault(matrix, n, m, "row")
        case "bsr":
            return _compressed_fault(matrix, m // matrix.blocksize[0], n // matrix.blocksize[1], "block column")
        case "coo":
            if not len(matrix.row) == len(matrix.col) == len(matrix.data):
                return "its rows, columns and values differ in number"
            return _range_fault(matrix.row, m, "row") or _range_fault(matrix.col, n, "column")
        case "lil":
            if len(matrix.rows) != m or list(map(len, matrix.rows)) != list(map(len, matrix.data)):
                return "its lists of columns and of values differ in length"
            return _range_fault(np.fromiter(chain.from_iterable(matrix.rows), np.int64), n, "column")
        case "dok":
            rows, columns = np.array(list(matrix.keys()), np.int64).reshape(-1, 2).T
            return _range_fault(rows, m, "row") or _range_fault(columns, n, "column")
        case "dia" if len(matrix.offsets) != len(matrix.data):
            return "its offsets and diagonals differ in number"
    return None


def _compressed_fault(matrix: Any, n_major: int, n_minor: int, noun: str) -> str | None:
    indptr = matrix.indptr
    if len(indptr) != n_major + 1:
        return f"indptr has {len(indptr):,} entries, where its shape needs {n_major + 1:,}"
    if indptr[0] != 0 or (indptr[1:] < indptr[:-1]).any():
        return "indptr does not ascend from 0"
    if len(matrix.indices) != len(matrix.data) or indptr[-1] > len(matrix.data):
        return (
            f"indptr counts {indptr[-1]:,} entries, but there are {len(matrix.indices):,} indices and "
            f"{len(matrix.data):,} values"
        )
    return _range_fault(matrix.indices[: indptr[-1]], n_minor, noun)


def _range_fault(indices: np.ndarray, length: int, noun: str) -> str | None:
    if indices.dtype.kind not in "iu":
        return f"its {noun} indices are {indices.dtype}, not integers"
    # Read as unsigned, a negative index is huge, so one pass finds both faults.
    if indices.view(indices.dtype.str.replace("i", "u")).max(initial=0) < length or not len(indices):
        return None
    outside = indices[(indices < 0) | (indices >= length)]
    return f"it has the {noun} index {outside[0]:,}, outside 0..{length - 1:,}"
