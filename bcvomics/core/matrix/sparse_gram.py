"""X'X of a sparse block.

Multiplying two sparse columns costs a scattered update for each row that has both. Once a column is about a tenth
full, it is cheaper to make it dense, 32 columns at a time, and to stream the others past it in vector arithmetic.
In expression data most pairs of entries involve such a column.
"""

import numpy as np
from scipy import sparse

from ..runtime.compiling import compiled
from .kernels import add_upper_gram, in_lanes, mirror_upper
from .simd import row_times

_PANEL = 32
# So many rows of a panel fit in the second-level cache.
_PANEL_ROWS = 1024
_FULL_ENOUGH = 0.11
_TILE_ENTRIES = 150_000


def sparse_gram(block: sparse.csr_array) -> np.ndarray:
    """`block.T @ block`, dense. The indices of each row must ascend."""
    m, n = block.shape
    counts = np.bincount(block.indices, minlength=n)
    n_full = int(np.sum(counts > _FULL_ENOUGH * m)) // _PANEL * _PANEL if 2 * m >= _PANEL_ROWS else 0
    product = np.zeros((n, n))
    if not n_full:
        add_upper_gram(block.indptr, block.indices, block.data, product, _TILE_ENTRIES)
        mirror_upper(product)
        return product

    # The work is done with the full columns first, fullest first, and the others in their own order.
    by_count = np.argsort(-counts, kind="stable")
    order = np.concatenate((by_count[:n_full], np.sort(by_count[n_full:])))
    place = np.argsort(order).astype(block.indices.dtype)
    with_full, panel = np.zeros((n, n_full)), in_lanes(np.zeros((_PANEL_ROWS, _PANEL)))
    rest = _add_full_columns(block.indptr, block.indices, block.data, place, with_full, panel)
    add_upper_gram(*rest, product, _TILE_ENTRIES)
    product[:n_full] = with_full.T
    mirror_upper(product)
    _reorder(product, place)
    return product


@compiled(fastmath=False)
def _by_column(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A run of rows in CSC form, with each column at its place."""
    first, last = indptr[0], indptr[-1]
    starts = np.zeros(len(place) + 2, np.int64)
    for entry in range(first, last):
        starts[place[indices[entry]] + 2] += 1
    for column in range(len(place)):
        starts[column + 2] += starts[column + 1]
    rows, values = np.empty(last - first, np.int32), np.empty(last - first)
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            column = place[indices[entry]] + 1
            rows[starts[column]], values[starts[column]] = row, data[entry]
            starts[column] += 1
    return starts, rows, values


@compiled
def _add_full_columns(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    place: np.ndarray,
    with_full: np.ndarray,
    panel: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add each column's products with the full columns that come no later. Returns the other columns in CSR form."""
    n_rows, (n, n_full), sums = len(indptr) - 1, with_full.shape, np.empty(_PANEL)
    for top in range(0, n_rows, _PANEL_ROWS):
        starts, rows, values = _by_column(indptr[top : top + _PANEL_ROWS + 1], indices, data, place)
        for left in range(0, n_full, _PANEL):
            for lane in range(_PANEL):
                for entry in range(starts[left + lane], starts[left + lane + 1]):
                    panel[rows[entry], lane] = values[entry]
            for column in range(left, n):
                begin, end = starts[column], starts[column + 1]
                row_times(rows[begin:end], values[begin:end], panel, sums)
                for lane in range(_PANEL):
                    with_full[column, np.uint64(left + lane)] += sums[lane]
            for lane in range(_PANEL):
                for entry in range(starts[left + lane], starts[left + lane + 1]):
                    panel[rows[entry], lane] = 0.0

    # Every entry is written, and the next overwrites it unless it belongs: that spares a branch no processor can guess.
    ends, columns, kept = np.zeros_like(indptr), np.empty(len(data) + 1, indices.dtype), np.empty(len(data) + 1)
    size = 0
    for row in range(n_rows):
        for entry in range(indptr[row], indptr[row + 1]):
            columns[size], kept[size] = place[indices[entry]], data[entry]
            size += 1 if columns[size] >= n_full else 0
        ends[row + 1] = size
    return ends, columns[:size], kept[:size]


@compiled(fastmath=False)
def _reorder(square: np.ndarray, place: np.ndarray) -> None:
    """square[:] = square[place][:, place], in place, by following the permutation's cycles."""
    n = len(place)
    done, first_row = np.zeros(n, np.bool_), np.empty(n)
    for first in range(n):
        if not done[first]:
            for column in range(n):
                first_row[column] = square[first, column]
        row = first
        while not done[row]:
            source = first_row if place[row] == first else square[place[row]]
            for column in range(n):
                square[row, column] = source[np.uint64(place[column])]
            done[row], row = True, place[row]
