"""Blocks in compressed form, for the loops that visit only the nonzero cells."""

from scipy import sparse

from .blocks import Block


def as_csr(block: Block) -> sparse.csr_array:
    """The block as a CSR array, whether or not it was one."""
    return block if sparse.issparse(block) else sparse.csr_array(block)
