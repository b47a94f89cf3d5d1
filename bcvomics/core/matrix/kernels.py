"""Compiled loops over CSR arrays. Indices are cast to unsigned, which spares numba its check for negatives."""

import numba
import numpy as np

compiled = numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc", "nsz"}, error_model="numpy")

LANES = 8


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
            target, value = np.uint64(indices[start]), data[start]
            for entry in range(start, stop):
                gram[target, np.uint64(indices[entry])] += value * data[entry]
        first = last


@compiled
def mirror_upper(square: np.ndarray) -> None:
    """Copy the upper triangle onto the lower one, in tiles that fit the cache."""
    n, tile = len(square), 32
    for top in range(0, n, tile):
        for left in range(0, top + 1, tile):
            for i in range(top, min(top + tile, n)):
                for j in range(left, min(left + tile, i)):
                    square[i, j] = square[j, i]


@compiled
def times_dense(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, thin: np.ndarray) -> np.ndarray:
    """X @ thin, where `thin` has a multiple of `LANES` columns: eight running sums stay in registers."""
    product = np.empty((len(indptr) - 1, thin.shape[1]))
    for row in range(len(product)):
        for lane in range(0, thin.shape[1], LANES):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = 0.0
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                value, j = data[entry], np.uint64(indices[entry])
                s0 += value * thin[j, np.uint64(lane)]
                s1 += value * thin[j, np.uint64(lane + 1)]
                s2 += value * thin[j, np.uint64(lane + 2)]
                s3 += value * thin[j, np.uint64(lane + 3)]
                s4 += value * thin[j, np.uint64(lane + 4)]
                s5 += value * thin[j, np.uint64(lane + 5)]
                s6 += value * thin[j, np.uint64(lane + 6)]
                s7 += value * thin[j, np.uint64(lane + 7)]
            for offset, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                product[row, lane + offset] = total
    return product


@compiled
def transpose_times_dense(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, thin: np.ndarray, n_columns: int
) -> np.ndarray:
    """X' @ thin."""
    product = np.zeros((n_columns, thin.shape[1]))
    for row in range(len(thin)):
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            value, j = data[entry], np.uint64(indices[entry])
            for component in range(thin.shape[1]):
                product[j, component] += value * thin[row, component]
    return product
