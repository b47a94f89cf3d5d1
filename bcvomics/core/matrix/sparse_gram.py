"""X'X of a sparse block.

Multiplying two sparse columns costs a scattered update for each row that has both. Once a column is a few per cent
full, it is cheaper to make it dense, 32 columns at a time, and to stream the others past it in vector arithmetic.
In expression data most pairs of entries involve such a column.
"""

import numpy as np
from scipy import sparse

from ..runtime.compiling import compiled
from .kernels import add_mirror_image, add_upper_gram, lanes
from .simd import row_times

_PANEL = 32
# So many rows of a panel fit in the second-level cache.
_PANEL_ROWS = 1024
_FULL_ENOUGH = 0.05
_TILE_ENTRIES = 150_000


def sparse_gram(block: sparse.csr_array) -> np.ndarray:
    """`block.T @ block`, dense. The indices of each row must ascend."""
    m, n = block.shape
    counts = np.bincount(block.indices, minlength=n)
    n_full = int(np.sum(counts > _FULL_ENOUGH * m)) // _PANEL * _PANEL if 2 * m >= _PANEL_ROWS else 0
    product, rest = np.zeros((n, n)), (block.indptr, block.indices, block.data)
    if n_full:
        fullest_first = np.argsort(-counts, kind="stable")
        place = np.argsort(fullest_first)
        _spread(_with_full_columns(block, place, n_full), fullest_first, product)
        rest = _other_columns(*rest, place >= n_full, int(counts[place >= n_full].sum()))
    add_upper_gram(*rest, product, _TILE_ENTRIES)
    add_mirror_image(product)
    return product


def _with_full_columns(block: sparse.csr_array, place: np.ndarray, n_full: int) -> np.ndarray:
    """Each column's products with the panels that start no later, as panels x columns x lanes, all by `place`."""
    m, n = block.shape
    edges = block.indptr[np.minimum(np.arange(0, m + _PANEL_ROWS, _PANEL_ROWS), m)]
    run = np.empty(np.diff(edges).max(), np.uint32), np.empty(np.diff(edges).max())
    with_full = np.zeros((n_full // _PANEL, n, _PANEL))
    with np.errstate(over="ignore"):
        is_single = np.array_equal(block.data.astype(np.float32), block.data)
    # Reading the panel is the bottleneck, so it is half as wide where the values lose nothing. Sums stay float64.
    panel = lanes(_PANEL_ROWS, _PANEL // 2).view(np.float32) if is_single else lanes(_PANEL_ROWS, _PANEL)
    for top in range(0, m, _PANEL_ROWS):
        starts = _by_column(block.indptr[top : top + _PANEL_ROWS + 1], block.indices, block.data, place, *run)
        _add_full_columns(starts, *run, panel, with_full)
    return with_full


@compiled(fastmath=False)
def _by_column(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, place: np.ndarray, rows: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Write a run of rows in CSC form, with each column at its place. Returns where the columns start."""
    n = len(place)
    slots, starts = np.zeros(n, np.uint64), np.zeros(n + 1, np.uint64)
    for entry in range(np.uint64(indptr[0]), np.uint64(indptr[-1])):
        slots[np.uint64(indices[entry])] += np.uint64(1)
    for column in range(n):
        starts[place[column] + 1] = slots[column]
    for column in range(n):
        starts[column + 1] += starts[column]
    for column in range(n):
        slots[column] = starts[place[column]]
    for row in range(len(indptr) - 1):
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            at, value = np.uint64(indices[entry]), data[entry]
            slot = slots[at]
            slots[at], rows[slot], values[slot] = slot + np.uint64(1), row, value
    return starts


@compiled
def _add_full_columns(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, panel: np.ndarray, with_full: np.ndarray
) -> None:
    sums = np.empty(_PANEL)
    for at in range(len(with_full)):
        left = at * _PANEL
        for lane in range(_PANEL):
            for entry in range(starts[left + lane], starts[left + lane + 1]):
                panel[rows[entry], lane] = values[entry]
        for column in range(left, len(starts) - 1):
            begin, end = starts[column], starts[column + 1]
            row_times(rows[begin:end], values[begin:end], panel, sums)
            for lane in range(_PANEL):
                with_full[at, column, lane] += sums[lane]
        for lane in range(_PANEL):
            for entry in range(starts[left + lane], starts[left + lane + 1]):
                panel[rows[entry], lane] = 0.0


@compiled(fastmath=False)
def _spread(with_full: np.ndarray, order: np.ndarray, product: np.ndarray) -> None:
    """Write each pair's product once, on either side of the diagonal. `order` has the column at each place."""
    for column in range(len(order)):
        row = product[order[column]]
        for other in range(np.uint64(min(column + 1, len(with_full) * _PANEL))):
            row[np.uint64(order[other])] = with_full[other // np.uint64(_PANEL), column, other % np.uint64(_PANEL)]


@compiled(fastmath=False)
def _other_columns(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, is_other: np.ndarray, n_entries: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `n_entries` outside the full columns, in CSR form."""
    ends, columns, kept = np.zeros_like(indptr), np.empty(n_entries + 1, indices.dtype), np.empty(n_entries + 1)
    size = np.uint64(0)
    for row in range(len(indptr) - 1):
        # Every entry is written, and the next overwrites it unless it belongs: no processor could guess that branch.
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            column = indices[entry]
            columns[size], kept[size] = column, data[entry]
            size += np.uint64(is_other[np.uint64(column)])
        ends[row + 1] = size
    return ends, columns[:n_entries], kept[:n_entries]
