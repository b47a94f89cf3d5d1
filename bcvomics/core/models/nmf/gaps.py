"""Missing cells. The solvers take a block with zeros in them, and beside it their pattern, or None if there are none.

No loss counts a gap, and nothing estimates one but the fit that is being made.
"""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.kernels import in_lanes, product_at, row_crosses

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


def fit_at(cells: sparse.csr_array, w: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The values of w.T @ h at the stored cells."""
    return product_at(cells, in_lanes(w.T), in_lanes(h.T))


def row_grams(gaps: sparse.csr_array, rows: slice, h: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """For each of the rows, h.T @ h over its observed columns, given that over all."""
    return gram - row_crosses(gaps[rows], h[:, : len(gram)], h)
