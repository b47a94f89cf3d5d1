"""Compiled loops over CSR arrays. Indices are cast to unsigned, which spares numba its check for negatives.

Arrays are made in Python and passed in: allocating or assigning to a slice in compiled code is slow to compile.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..runtime.compiling import compiled, inlined
from .simd import LANES, add_outer, row_dot, row_times

_CACHE_LINE = 64

_PANEL = 32
# So many rows of a panel fit in the second-level cache.
_PANEL_ROWS = 1024
_FULL_ENOUGH = 0.05
_TILE_ENTRIES = 150_000


@inlined
def _updated(target: np.ndarray, indices: np.ndarray, data: np.ndarray, scale: float, first: Any, offset: int) -> Any:
    entry = first + np.uint64(offset)
    column = np.uint64(indices[entry])
    return column, target[column] + scale * data[entry]


@inlined
def _add_entries(target: np.ndarray, indices: np.ndarray, data: np.ndarray, scale: float, at: Any, stop: Any) -> None:
    """target[indices[at:stop]] += scale * data[at:stop], for distinct indices.

    Eight loads go before eight stores. That is nearly three times faster where the processor may not let a load pass
    an earlier store, as on many cloud machines.
    """
    while at + np.uint64(8) <= stop:
        a, b = _updated(target, indices, data, scale, at, 0), _updated(target, indices, data, scale, at, 1)
        c, d = _updated(target, indices, data, scale, at, 2), _updated(target, indices, data, scale, at, 3)
        e, f = _updated(target, indices, data, scale, at, 4), _updated(target, indices, data, scale, at, 5)
        g, h = _updated(target, indices, data, scale, at, 6), _updated(target, indices, data, scale, at, 7)
        target[a[0]], target[b[0]], target[c[0]], target[d[0]] = a[1], b[1], c[1], d[1]
        target[e[0]], target[f[0]], target[g[0]], target[h[0]] = e[1], f[1], g[1], h[1]
        at += np.uint64(8)
    for entry in range(at, stop):
        target[np.uint64(indices[entry])] += scale * data[entry]


@compiled
def add_upper_gram(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, gram: np.ndarray, entries_per_tile: int
) -> None:
    """Add the upper triangle of X'X to `gram`. The indices of each row must ascend.

    A tile of rows is walked column by column, so that the one row of `gram` being written stays in the L1 cache.
    """
    n_rows, n_columns = len(indptr) - 1, len(gram)
    first = 0
    while first < n_rows:
        last = first + 1
        while last < n_rows and indptr[last + 1] - indptr[first] <= entries_per_tile:
            last += 1
        begin, end = indptr[first], indptr[last]
        slot = np.zeros(n_columns + 1, np.int64)
        for entry in range(begin, end):
            slot[indices[entry] + 1] += 1
        slot = np.cumsum(slot)
        tails = np.empty((end - begin, 2), np.uint64)
        for row in range(first, last):
            for entry in range(indptr[row], indptr[row + 1]):
                column = indices[entry]
                tails[slot[column], 0] = entry
                tails[slot[column], 1] = indptr[row + 1]
                slot[column] += 1
        for tail in range(len(tails)):
            start, stop = tails[tail, 0], tails[tail, 1]
            _add_entries(gram[np.uint64(indices[start])], indices, data, data[start], start, stop)
        first = last


@inlined(fastmath=False)
def _term(indices: np.ndarray, data: np.ndarray, vector: np.ndarray, first: Any, offset: int) -> float:
    entry = first + np.uint64(offset)
    return data[entry] * vector[np.uint64(indices[entry])]


@compiled(fastmath=False)
def _times_vector(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """X @ vector. Four sums run side by side; left to vectorise, the loop gathers, which many processors do slowly."""
    product = np.empty(len(indptr) - 1)
    for row in range(len(product)):
        a = b = c = d = 0.0
        at, stop = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        while at + np.uint64(4) <= stop:
            a, b = a + _term(indices, data, vector, at, 0), b + _term(indices, data, vector, at, 1)
            c, d = c + _term(indices, data, vector, at, 2), d + _term(indices, data, vector, at, 3)
            at += np.uint64(4)
        for entry in range(at, stop):
            a += data[entry] * vector[np.uint64(indices[entry])]
        product[row] = (a + b) + (c + d)
    return product


@compiled
def gram_times(rows: Any, columns: Any, left: np.ndarray, right: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """(X'X - left' right) @ vector, given the CSR arrays of X and of X'."""
    product = _times_vector(*columns, _times_vector(*rows, vector))
    for term in range(len(left)):
        along = 0.0
        for j in range(len(vector)):
            along += right[term, j] * vector[j]
        for j in range(len(vector)):
            product[j] -= along * left[term, j]
    return product


@compiled
def add_mirror_image(square: np.ndarray) -> None:
    """Add to each entry off the diagonal the one across from it, in tiles that fit the cache."""
    n, tile = len(square), 32
    for top in range(0, n, tile):
        for left in range(0, top + 1, tile):
            for i in range(top, min(top + tile, n)):
                for j in range(left, min(left + tile, i)):
                    square[i, j] = square[j, i] = square[i, j] + square[j, i]


def lanes(n: int, k: int) -> np.ndarray:
    """Zeros for `n` rows of `k` columns, widened to a multiple of `LANES`. Each row begins on a cache line."""
    width = k + -k % LANES
    room = np.zeros(n * width + LANES)
    skip = -room.ctypes.data % _CACHE_LINE // room.itemsize
    return room[skip : skip + n * width].reshape(n, width)


def in_lanes(thin: np.ndarray) -> np.ndarray:
    """A copy, padded with zeros as in `lanes`."""
    padded = lanes(*thin.shape)
    padded[:, : thin.shape[1]] = thin
    return padded


@compiled
def times_dense_into(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, thin: np.ndarray, product: np.ndarray
) -> None:
    """Set product = X @ thin, for `thin` as in `row_times`."""
    for row in range(len(product)):
        row_times(indices[indptr[row] : indptr[row + 1]], data[indptr[row] : indptr[row + 1]], thin, product[row])


@compiled
def add_transpose_times(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, thin: np.ndarray, product: np.ndarray
) -> None:
    """Add X' @ thin to `product`, where both come from `lanes`."""
    for row in range(len(thin)):
        add_outer(indices[indptr[row] : indptr[row + 1]], data[indptr[row] : indptr[row + 1]], product, thin[row])


@compiled
def _product_at(
    indptr: np.ndarray, indices: np.ndarray, left: np.ndarray, right: np.ndarray, product: np.ndarray
) -> None:
    for row in range(len(left)):
        weights = left[row]
        for entry in range(indptr[row], indptr[row + 1]):
            product[entry] = row_dot(right, np.intp(indices[entry]), weights)


def product_at(cells: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The values of left @ right.T at the stored cells of a CSR array, for factors from `lanes`."""
    product = np.empty(cells.nnz)
    _product_at(cells.indptr, cells.indices, left, right, product)
    return product


@compiled
def _row_crosses(
    indptr: np.ndarray, indices: np.ndarray, left: np.ndarray, right: np.ndarray, sums: np.ndarray, values: np.ndarray
) -> None:
    for row in range(len(sums)):
        columns = indices[indptr[row] : indptr[row + 1]]
        for t in range(len(left)):
            for entry in range(len(columns)):
                values[entry] = left[t, columns[entry]]
            row_times(columns, values[: len(columns)], right, sums[row, t])


def row_crosses(cells: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each row of a CSR array, left[J].T @ right[J], where J are its stored columns."""
    padded = in_lanes(right)
    sums = np.empty((cells.shape[0], left.shape[1], padded.shape[1]))
    _row_crosses(cells.indptr, cells.indices, np.ascontiguousarray(left.T), padded, sums, np.empty(len(left)))
    return sums[:, :, : right.shape[1]]


@compiled
def _add_column_crosses(
    indptr: np.ndarray, indices: np.ndarray, left: np.ndarray, by_row: np.ndarray, sums: np.ndarray, values: np.ndarray
) -> None:
    for row in range(len(by_row)):
        columns = indices[indptr[row] : indptr[row + 1]]
        for t in range(len(left)):
            for entry in range(len(columns)):
                values[entry] = left[t, columns[entry]]
            add_outer(columns, values[: len(columns)], sums, by_row[row, t])


def column_crosses(cells: Any, left: np.ndarray, by_row: np.ndarray) -> np.ndarray:
    """For each column j of a CSR array, the sum of left[j] @ by_row[i] over its stored rows i."""
    width = by_row.shape[2]
    padded, sums = in_lanes(by_row.reshape(-1, width)).reshape(*by_row.shape[:2], -1), lanes(len(left), width)
    _add_column_crosses(cells.indptr, cells.indices, np.ascontiguousarray(left.T), padded, sums, np.empty(len(left)))
    return sums[:, :width]


def sparse_gram(block: sparse.csr_array) -> np.ndarray:
    """`block.T @ block`, dense. The indices of each row must ascend.

    Multiplying two sparse columns costs a scattered update for each row that has both. Once a column is a few per cent
    full, it is cheaper to make it dense, 32 columns at a time, and to stream the others past it in vector arithmetic.
    In expression data most pairs of entries involve such a column.
    """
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
