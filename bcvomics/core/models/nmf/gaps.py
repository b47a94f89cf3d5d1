"""Missing cells. The solvers take a block with zeros in them, and beside it their pattern, or None if there are none.

No loss counts a gap, and nothing estimates one but the fit that is being made.
"""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.kernels import in_lanes
from ...matrix.simd import row_dot, row_times
from ...runtime.compiling import compiled

Pattern: TypeAlias = sparse.csr_array | None


def separated(block: Block) -> tuple[Block, Pattern]:
    """The block with zeros for NaN, and ones at those cells."""
    rows, columns = blocks.gaps(block)
    if not len(rows):
        return block, None
    return blocks.filled(block, 0.0), sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=block.shape)


def transposed(gaps: Pattern) -> Pattern:
    """The pattern of the transposed block."""
    return None if gaps is None else blocks.transposed(gaps)


def n_observed(block: Block, gaps: Pattern) -> int:
    """How many cells are not gaps."""
    return block.shape[0] * block.shape[1] - (0 if gaps is None else gaps.nnz)


@compiled
def _predict(indptr: np.ndarray, indices: np.ndarray, w: np.ndarray, h: np.ndarray, predicted: np.ndarray) -> None:
    for row in range(len(w)):
        weights = w[row]
        for entry in range(indptr[row], indptr[row + 1]):
            predicted[entry] = row_dot(h, np.intp(indices[entry]), weights)


def fit_in_lanes(cells: sparse.csr_array, w: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The values of w @ h.T at the stored cells, for factors from `kernels.lanes`."""
    predicted = np.empty(cells.nnz)
    _predict(cells.indptr, cells.indices, w, h, predicted)
    return predicted


def fit_at(cells: sparse.csr_array, w: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The values of w.T @ h at the stored cells."""
    return fit_in_lanes(cells, in_lanes(w.T), in_lanes(h.T))


@compiled
def _take_out(
    indptr: np.ndarray, indices: np.ndarray, h: np.ndarray, gram: np.ndarray, grams: np.ndarray, values: np.ndarray
) -> None:
    for row in range(len(grams)):
        columns = indices[indptr[row] : indptr[row + 1]]
        for t in range(len(gram)):
            for entry in range(len(columns)):
                values[entry] = h[columns[entry], t]
            row_times(columns, values[: len(columns)], h, grams[row, t])
            for u in range(h.shape[1]):
                grams[row, t, u] = gram[t, u] - grams[row, t, u]


def row_grams(gaps: sparse.csr_array, rows: slice, h: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """For each of the rows, h.T @ h over its observed columns, given that over all. `h` is from `kernels.lanes`."""
    grams = np.empty((rows.stop - rows.start, *gram.shape))
    _take_out(gaps.indptr[rows.start : rows.stop + 1], gaps.indices, h, gram, grams, np.empty(len(h)))
    return grams
