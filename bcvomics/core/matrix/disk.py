"""Readers for HDF5 and zarr arrays, and for anndata's sparse datasets stored in either."""

import pickle
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from traceback import walk_tb
from typing import Any

import numpy as np
from scipy import sparse

from ..runtime.workers import Workers
from . import blocks
from .blocks import Block
from .readers import LocalReader, Task, block_height, dense_bounds, entry_bounds
from .validity import require_valid

_STORAGE_MODULES = ("h5py", "zarr", "numcodecs", "anndata._io", "anndata._core.sparse_dataset")


def _unreadable(error: Exception) -> OSError:
    return OSError(
        f"The matrix could not be read ({type(error).__name__}: {error}). Its file may be truncated, damaged or "
        "closed: copy or download it again, and reopen it. Nothing was changed."
    )


@contextmanager
def reading() -> Iterator[None]:
    """Turn whatever a storage library raises on damaged data into one clear error."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise _unreadable(error) from error


@contextmanager
def reading_in_tasks() -> Iterator[None]:
    """As `reading`, for a task graph that holds other code too. Errors of that code pass as they are."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__)]
        if any(module.startswith(_STORAGE_MODULES) for module in modules):
            raise _unreadable(error) from error
        raise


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
                raw = self.dataset[start:stop]
            raw = require_valid(raw)
        return blocks.as_block(raw if self.columns is None else raw[:, self.columns])

    def reduce(self, task: Task, workers: Workers, label: str) -> Any:  # noqa: D102
        self._require_whole_file()
        total = super().reduce(task, workers, label)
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
        height = block_height(self.shape, is_sparse=True, n_entries=int(np.diff(indptr)[wanted].sum()))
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
