"""Hand out a container's rows in blocks, and add up what a task makes of each.

`open_reader` chooses the reader: for memory, for HDF5 and zarr, or for Dask. Each checks a sparse matrix's indices
before compiled code, ours or SciPy's, trusts them.
"""

import pickle
import sys
import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial, reduce
from itertools import chain, pairwise
from pathlib import Path
from traceback import walk_tb
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..notices import some
from ..runtime.limits import free_memory
from ..runtime.workers import Workers
from . import blocks
from .blocks import Block

# A task receives the position of a block's first row, and the block.
Task = Callable[[int, Block], Any]

SPARSE_BLOCK_ENTRIES = 2_000_000
DENSE_BLOCK_CELLS = 4_000_000
# Where the entries of a sparse matrix cannot be counted beforehand: a block's worth of cells at 8% density.
SPARSE_BLOCK_CELLS = 25_000_000
BLOCK_BYTES = 16 * DENSE_BLOCK_CELLS
_STORAGE_MODULES = ("h5py", "zarr", "numcodecs", "anndata._io", "anndata._core.sparse_dataset")
_REAL_KINDS = "biuf"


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


def combine(first: Any, second: Any) -> Any:
    """Add two partial results: tuples part by part, all else with `+`, which joins lists. Skip a None."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        return tuple(map(combine, first, second))
    return first + second


def entry_bounds(indptr: np.ndarray) -> list[tuple[int, int]]:
    """Cut the major axis of a compressed matrix into runs of about one block's worth of entries."""
    # A small remainder joins the last run, since a block has fixed costs.
    ends = np.arange(SPARSE_BLOCK_ENTRIES, int(indptr[-1]) - SPARSE_BLOCK_ENTRIES // 4, SPARSE_BLOCK_ENTRIES)
    cuts = np.searchsorted(indptr, ends)
    return list(pairwise(sorted({0, *cuts.tolist(), len(indptr) - 1})))


def dense_bounds(shape: tuple[int, int]) -> list[tuple[int, int]]:
    """Cut the rows of a dense matrix into blocks."""
    return [(rows.start, rows.stop) for rows in blocks.slabs(shape, DENSE_BLOCK_CELLS)]


def block_height(shape: tuple[int, int], *, is_sparse: bool) -> int:
    """How many rows make a block, where the entries cannot be counted."""
    return max(1, (SPARSE_BLOCK_CELLS if is_sparse else DENSE_BLOCK_CELLS) // max(shape[1], 1))


class Reader(ABC):
    """The chosen columns of one container."""

    shape: tuple[int, int]
    dtype: np.dtype
    is_sparse: bool
    in_memory = False

    @abstractmethod
    def reduce(self, task: Task, workers: Workers, label: str, n_blocks: int = 1) -> Any:
        """Make one pass over the rows, `n_blocks` at a time, and `combine` the task's results in row order."""

    def free_memory(self) -> float:
        """Bytes that are free where the tasks run."""
        return free_memory()

    def subset(self, chosen: np.ndarray) -> "Reader":
        """A reader of the rows at the ascending positions `chosen`. Rows on disk stay there."""
        return _RowSubset(self, chosen)

    def close(self) -> None:  # noqa: B027
        """Release what the reader itself opened."""


class LocalReader(Reader):
    """A container whose blocks are read by this process's threads."""

    @abstractmethod
    def bounds(self) -> list[tuple[int, int]]:
        """The first and the past-the-end row of each block."""

    @abstractmethod
    def read(self, start: int, stop: int) -> Block:
        """One block."""

    def reduce(self, task: Task, workers: Workers, label: str, n_blocks: int = 1) -> Any:  # noqa: D102
        def on_spans(spans: list[tuple[int, int]]) -> Any:
            return task(spans[0][0], blocks.stack([self.read(*span) for span in spans]))

        bounds = self.bounds()
        runs = [bounds[first : first + n_blocks] for first in range(0, len(bounds), n_blocks)]
        return reduce(combine, workers.map(on_spans, runs, label))


class MemoryReader(LocalReader):
    """An array or sparse matrix in memory. It keeps its dtype, and is widened a block at a time."""

    in_memory = True

    def __init__(self, matrix: Any, columns: np.ndarray | None = None) -> None:
        self.is_sparse = sparse.issparse(matrix)
        if self.is_sparse and matrix.format not in ("csr", "csc"):
            matrix = matrix.tocsr()
        if columns is not None:
            matrix = matrix[:, columns] if self.is_sparse else matrix.take(columns, axis=1)
        self.matrix = sparse.csr_array(matrix) if self.is_sparse else matrix
        self.shape, self.dtype = self.matrix.shape, self.matrix.dtype

    def bounds(self) -> list[tuple[int, int]]:  # noqa: D102
        return entry_bounds(self.matrix.indptr) if self.is_sparse else dense_bounds(self.shape)

    def read(self, start: int, stop: int) -> Block:  # noqa: D102
        if not self.is_sparse:
            return blocks.as_block(self.matrix[start:stop])
        indptr = self.matrix.indptr[start : stop + 1]
        span = slice(indptr[0], indptr[-1])
        parts = (self.matrix.data[span].astype(np.float64, copy=False), self.matrix.indices[span], indptr - indptr[0])
        return blocks.as_block(sparse.csr_array(parts, shape=(stop - start, self.shape[1])))

    def subset(self, chosen: np.ndarray) -> Reader:  # noqa: D102
        return MemoryReader(self.matrix[chosen])

    def take(self, rows: np.ndarray) -> Block:
        """The given rows."""
        return blocks.as_block(self.matrix[rows])


def _on_chosen_rows(chosen: np.ndarray, task: Task, start: int, block: Block) -> Any:
    low, high = np.searchsorted(chosen, (start, start + block.shape[0]))
    return task(int(low), block[chosen[low:high] - start]) if high > low else None


class _RowSubset(Reader):
    """Some rows of another reader, picked out as its blocks go by. That one stays open for other subsets."""

    def __init__(self, whole: Reader, chosen: np.ndarray) -> None:
        self.whole, self.chosen = whole, chosen
        self.shape, self.dtype, self.is_sparse = (len(chosen), whole.shape[1]), whole.dtype, whole.is_sparse

    def reduce(self, task: Task, workers: Workers, label: str, n_blocks: int = 1) -> Any:
        return self.whole.reduce(partial(_on_chosen_rows, self.chosen, task), workers, label, n_blocks)

    def free_memory(self) -> float:
        return self.whole.free_memory()


@contextmanager
def reading(*, among_other_code: bool = False) -> Iterator[None]:
    """Turn whatever a storage library raises on damaged data into one clear error.

    `among_other_code`, as in a task graph, an error passes as it is unless it came through such a library.
    """
    try:
        yield
    except Exception as error:
        modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
        is_storage = not among_other_code or any(module.startswith(_STORAGE_MODULES) for module in modules)
        if isinstance(error, MemoryError) or not is_storage:
            raise
        raise OSError(
            f"The matrix could not be read ({type(error).__name__}: {error}). Its file may be truncated, damaged or "
            "closed: copy or download it again, and reopen it. Nothing was changed."
        ) from error


class DiskReader(LocalReader):
    """A dense or CSR matrix on disk."""

    def __init__(self, dataset: Any, columns: np.ndarray | None) -> None:
        self.dataset, self.columns, self.dtype = dataset, columns, np.dtype(dataset.dtype)
        self.is_sparse = hasattr(dataset, "group")
        self.shape = (dataset.shape[0], dataset.shape[1] if columns is None else len(columns))
        self._lock = threading.Lock()

    def bounds(self) -> list[tuple[int, int]]:  # noqa: D102
        with reading():
            return entry_bounds(self.dataset.group["indptr"][:]) if self.is_sparse else dense_bounds(self.dataset.shape)

    def read(self, start: int, stop: int) -> Block:  # noqa: D102
        with reading():
            with self._lock:
                raw = self._sparse_rows(start, stop) if self.is_sparse else self.dataset[start:stop]
            raw = require_valid(raw)
        return blocks.as_block(raw if self.columns is None else raw[:, self.columns])

    def _sparse_rows(self, start: int, stop: int) -> sparse.csr_array:
        """Slicing through anndata takes twice as long, and holds up the other threads."""
        group = self.dataset.group
        indptr = group["indptr"][start : stop + 1]
        data, indices = (group[name][int(indptr[0]) : int(indptr[-1])] for name in ("data", "indices"))
        # Wider offsets would make SciPy widen the indices too.
        offsets = (indptr - indptr[0]).astype(np.promote_types(indices.dtype, np.int32))
        return sparse.csr_array((data, indices, offsets), shape=(stop - start, self.dataset.shape[1]))

    def reduce(self, task: Task, workers: Workers, label: str, n_blocks: int = 1) -> Any:  # noqa: D102
        self._require_whole_file()
        total = super().reduce(task, workers, label, n_blocks)
        self._require_whole_file()
        return total

    def _require_whole_file(self) -> None:
        # HDF5 reads zeros past the end of a file that was cut short after it was opened.
        with reading():
            file = getattr(self.dataset.group if self.is_sparse else self.dataset, "file", None)
            if file is not None and file.mode == "r" and file.driver == "sec2" and Path(file.filename).exists():
                found, expected = Path(file.filename).stat().st_size, file.id.get_filesize()
                if found < expected:
                    raise EOFError(f"{file.filename} has {found:,} of its {expected:,} bytes")


class ColumnMajorReader(DiskReader):
    """A CSC matrix on disk, where any run of rows touches the whole file.

    The file is read once, a slab of columns at a time, and each slab is cut by rows into a temporary file.
    """

    def __init__(self, dataset: Any, columns: np.ndarray | None) -> None:
        super().__init__(dataset, columns)
        self._spill: Any = None
        self._offsets: dict[tuple[int, int], list[int]] = {}

    def bounds(self) -> list[tuple[int, int]]:  # noqa: D102
        if self._spill is None:
            self._cut_by_rows()
        return list(self._offsets)

    def read(self, start: int, stop: int) -> Block:  # noqa: D102
        pieces = []
        with self._lock:
            for offset in self._offsets[start, stop]:
                self._spill.seek(offset)
                pieces.append(pickle.load(self._spill))
        return blocks.as_block(sparse.hstack(pieces, format="csr"))

    def close(self) -> None:  # noqa: D102
        if self._spill is not None:
            self._spill.close()
            self._spill = None

    def _cut_by_rows(self) -> None:
        with reading():
            indptr = self.dataset.group["indptr"][:]
        wanted = np.arange(self.dataset.shape[1]) if self.columns is None else self.columns
        height = self.shape[0] * SPARSE_BLOCK_ENTRIES // max(int(np.diff(indptr)[wanted].sum()), 1)
        spans = blocks.slabs((self.shape[0], 1), height)
        self._offsets = {(rows.start, rows.stop): [] for rows in spans}
        self._spill = tempfile.TemporaryFile()  # noqa: SIM115
        for left, right in entry_bounds(indptr):
            inside = wanted[(wanted >= left) & (wanted < right)] - left
            if not len(inside):
                continue
            with reading():
                slab = require_valid(self.dataset[:, left:right])[:, inside].tocsr()
            for (start, stop), offsets in self._offsets.items():
                offsets.append(self._spill.tell())
                pickle.dump(slab[start:stop], self._spill, protocol=pickle.HIGHEST_PROTOCOL)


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
    if dtype.kind not in _REAL_KINDS:
        raise TypeError(
            f"The matrix must hold real numbers, but its dtype is {dtype}. Convert it with .astype(float); "
            "for raw text use bcv.text.vectorize."
        )
    if len(shape) != 2:
        raise ValueError(f"Expected a 2-D matrix, observations x variables, but the shape is {shape}.")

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
