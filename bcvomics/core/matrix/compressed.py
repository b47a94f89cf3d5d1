"""Blocks in the form that suits a solver, whichever container they came from."""

import numpy as np
from scipy import sparse

from . import blocks, kernels
from .blocks import Block

# From this share of nonzero cells on, a dense array is at most twice the size, and BLAS is the faster.
_MOSTLY_FULL = 1 / 3


def as_csr(block: Block) -> sparse.csr_array:
    """The block as a CSR array, whether or not it was one."""
    return block if sparse.issparse(block) else sparse.csr_array(block)


def is_mostly_full(block: Block) -> bool:
    """Whether so many cells are nonzero that dense arithmetic pays."""
    return bool(np.count_nonzero(blocks.stored(block)) >= _MOSTLY_FULL * block.shape[0] * block.shape[1])


def by_density(block: Block) -> Block:
    """The block as an array if it is mostly full, and otherwise as a CSR array."""
    return np.ascontiguousarray(blocks.dense(block)) if is_mostly_full(block) else as_csr(block)


def dot_into(block: Block, thin: np.ndarray, product: np.ndarray) -> None:
    """Set product = block @ thin, where both come from `kernels.lanes`."""
    if isinstance(block, np.ndarray):
        np.matmul(block, thin, out=product)
    else:
        kernels.times_dense_into(block.indptr, block.indices, block.data, thin, product)
