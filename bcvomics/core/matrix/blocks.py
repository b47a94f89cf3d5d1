"""Arithmetic on a block: a float64 array, or a float64 CSR array with ascending indices and no duplicates."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from . import kernels

Block: TypeAlias = Any  # np.ndarray | sparse.csr_array, whose stubs share no operators

# Above this density BLAS on densified rows beats the sparse Gram kernel.
_DENSE_ENOUGH = 0.22
_GRAM_TILE_ENTRIES = 150_000
_SLAB_CELLS = 1_000_000


def as_block(matrix: Any) -> Block:
    """`matrix` as a block. It may share memory with `matrix`, so blocks are never written to."""
    if not sparse.issparse(matrix):
        return np.asarray(matrix, dtype=np.float64)
    csr = matrix.tocsr()
    block = sparse.csr_array((csr.data.astype(np.float64, copy=False), csr.indices, csr.indptr), shape=csr.shape)
    if not block.has_canonical_format:
        block = block.copy()
        block.sum_duplicates()
    return block


def dense(block: Block) -> np.ndarray:
    """`block` as an array; for blocks known to be small."""
    return block.toarray() if sparse.issparse(block) else block


def stored(block: Block) -> np.ndarray:
    """The stored values, flat."""
    return block.data if sparse.issparse(block) else block.ravel(order="K")


def with_values(block: Block, values: np.ndarray) -> Block:
    """A sparse block with the same pattern and other values."""
    return sparse.csr_array((values, block.indices, block.indptr), shape=block.shape)


def columns(block: Block, index: np.ndarray) -> Block:
    """The columns at the ascending positions `index`."""
    if len(index) == block.shape[1]:
        return block
    return block[:, index] if sparse.issparse(block) else block.take(index, axis=1)


def transposed(block: Block) -> Block:
    """The transpose, as a block."""
    return block.T.tocsr() if sparse.issparse(block) else block.T


def stack(pieces: Sequence[Block]) -> Block:
    """Blocks one above the other."""
    if len(pieces) == 1:
        return pieces[0]
    if any(sparse.issparse(piece) for piece in pieces):
        return sparse.vstack([sparse.csr_array(piece) for piece in pieces], format="csr")
    return np.vstack(pieces)


def slabs(shape: tuple[int, int], cells: int = _SLAB_CELLS) -> list[slice]:
    """Runs of rows, each small enough to hold densely."""
    height = max(1, cells // max(shape[1], 1))
    return [slice(start, min(start + height, shape[0])) for start in range(0, shape[0], height)]


def scaled(block: Block, rows: np.ndarray, cols: np.ndarray) -> Block:
    """diag(rows) @ block @ diag(cols)."""
    if sparse.issparse(block):
        return with_values(block, block.data * cols[block.indices] * np.repeat(rows, np.diff(block.indptr)))
    result = block * cols
    result *= rows[:, None]
    return result


def squared(block: Block) -> Block:
    """The square of each entry."""
    return with_values(block, block.data**2) if sparse.issparse(block) else block**2


def sum_of_squares(block: Block) -> float:
    """The squared Frobenius norm."""
    values = stored(block)
    return float(values @ values)


def dot(block: Block, thin: np.ndarray) -> np.ndarray:
    """`block @ thin`."""
    if not sparse.issparse(block):
        return block @ thin
    return kernels.times_dense(block.indptr, block.indices, block.data, kernels.in_lanes(thin))[:, : thin.shape[1]]


def tdot(block: Block, thin: np.ndarray) -> np.ndarray:
    """`block.T @ thin`."""
    if not sparse.issparse(block):
        return block.T @ thin
    return kernels.transpose_times_dense(
        block.indptr, block.indices, block.data, np.ascontiguousarray(thin), block.shape[1]
    )


def residual_squares(block: Block, w: np.ndarray, h: np.ndarray) -> float:
    """||block - w.T @ h||^2, without forming the product."""
    cross = np.einsum("ij,ji->", dot(block, h.T), w)
    return sum_of_squares(block) - 2 * cross + np.sum((w @ w.T) * (h @ h.T))


def gram(block: Block) -> np.ndarray:
    """`block.T @ block`, dense."""
    if not sparse.issparse(block):
        return block.T @ block
    n_rows, n_columns = block.shape
    product = np.zeros((n_columns, n_columns))
    if block.nnz > _DENSE_ENOUGH * n_rows * n_columns:
        for rows in slabs(block.shape, 4 * _SLAB_CELLS):
            product += gram(block[rows].toarray())
        return product
    kernels.add_upper_gram(block.indptr, block.indices, block.data, product, _GRAM_TILE_ENTRIES)
    kernels.mirror_upper(product)
    return product
