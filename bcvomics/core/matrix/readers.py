"""Hand out a container's rows in blocks, and add up what a task makes of each."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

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


def combine(first: Any, second: Any) -> Any:
    """Add two partial results: tuples part by part, all else with `+`, which joins lists in order."""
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


def block_height(shape: tuple[int, int], *, is_sparse: bool, n_entries: int | None = None) -> int:
    """How many rows make a block."""
    if n_entries is not None:
        return max(1, shape[0] * SPARSE_BLOCK_ENTRIES // max(n_entries, 1))
    return max(1, (SPARSE_BLOCK_CELLS if is_sparse else DENSE_BLOCK_CELLS) // max(shape[1], 1))


class Reader(ABC):
    """The chosen columns of one container."""

    shape: tuple[int, int]
    dtype: np.dtype
    is_sparse: bool
    in_memory = False

    @abstractmethod
    def reduce(self, task: Task, workers: Workers, label: str) -> Any:
        """Make one pass over the rows, and `combine` the task's results in row order."""

    def free_memory(self) -> float:
        """Bytes that are free where the tasks run."""
        return free_memory()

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

    def reduce(self, task: Task, workers: Workers, label: str) -> Any:  # noqa: D102
        return reduce(combine, workers.map(lambda span: task(span[0], self.read(*span)), self.bounds(), label))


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

    def take(self, rows: np.ndarray) -> Block:
        """The given rows."""
        return blocks.as_block(self.matrix[rows])
