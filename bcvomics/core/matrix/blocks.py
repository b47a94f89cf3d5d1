"""Arithmetic on a block: a float64 array, or a float64 CSR array with ascending indices and no duplicates."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from scipy import sparse

from . import kernels
from .kernels import sparse_gram

Sparse: TypeAlias = sparse.csr_array
Block: TypeAlias = np.ndarray | Sparse

# The bytes of a value, and of a sparse entry with its index.
FLOAT, ENTRY = 8.0, 12.0
# Above this density BLAS on densified rows beats the sparse Gram kernel.
_DENSE_ENOUGH = 0.3
_SLAB_CELLS = 1_000_000

# From this share of nonzero cells on, a dense array is at most twice the size, and BLAS is the faster.
_MOSTLY_FULL = 1 / 3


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
    return block.toarray() if is_sparse(block) else block


def stored(block: Block) -> np.ndarray:
    """The stored values, flat."""
    return block.ravel(order="K") if isinstance(block, np.ndarray) else block.data


def with_values(block: Sparse, values: np.ndarray) -> Sparse:
    """A sparse block with the same pattern and other values."""
    return sparse.csr_array((values, block.indices, block.indptr), shape=block.shape)


def columns(block: Block, index: np.ndarray) -> Block:
    """The columns at the ascending positions `index`."""
    if len(index) == block.shape[1]:
        return block
    if isinstance(block, np.ndarray):
        return block.take(index, axis=1)
    if block.nnz > _SLAB_CELLS:
        return block[:, index]
    # SciPy's indexing needs no scratch memory, but branches on every entry, which takes three times as long.
    place = np.full(block.shape[1], -1, block.indices.dtype)
    place[index] = np.arange(len(index))
    places = place.take(block.indices)
    kept = np.flatnonzero(places >= 0)
    indptr = np.searchsorted(kept, block.indptr).astype(block.indices.dtype)
    return sparse.csr_array((block.data.take(kept), places.take(kept), indptr), shape=(block.shape[0], len(index)))


def transposed(block: Block) -> Any:
    """The transpose, as a block."""
    return block.T if isinstance(block, np.ndarray) else block.T.tocsr()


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


def scaled(block: Block, rows: np.ndarray | None, cols: np.ndarray) -> Block:
    """diag(rows) @ block @ diag(cols). None leaves the rows as they are."""
    if not isinstance(block, np.ndarray):
        values = cols.take(block.indices)
        values *= block.data
        if rows is not None:
            values *= np.repeat(rows, np.diff(block.indptr))
        return with_values(block, values)
    result = block * cols
    if rows is not None:
        result *= rows[:, None]
    return result


def n_nonzero(block: Block, axis: int) -> np.ndarray:
    """The number of cells that are not zero, in each column (axis 0) or row (axis 1)."""
    if isinstance(block, np.ndarray):
        return np.count_nonzero(block, axis=axis)
    if not block.data.all():
        block = block.copy()
        block.eliminate_zeros()
    return np.diff(block.indptr) if axis else np.bincount(block.indices, minlength=block.shape[1])


def squared(block: Block) -> Block:
    """The square of each entry."""
    return block**2 if isinstance(block, np.ndarray) else with_values(block, block.data**2)


def sum_of_squares(block: Block) -> float:
    """The squared Frobenius norm."""
    values = stored(block)
    return float(values @ values)


def column_squares(block: Block) -> np.ndarray:
    """The squared norm of each column."""
    if not isinstance(block, np.ndarray):
        return np.bincount(block.indices, block.data**2, block.shape[1]).astype(np.float64)
    return np.einsum("ij,ij->j", block, block)


def row_dots(block: Block, other: np.ndarray) -> np.ndarray:
    """The inner product of each row with the same row of `other`."""
    if isinstance(block, np.ndarray):
        return np.einsum("ij,ij->i", block, other)
    rows = np.repeat(np.arange(len(other)), np.diff(block.indptr))
    return np.bincount(rows, block.data * other[rows, block.indices], len(other))


def dot(block: Block, thin: np.ndarray) -> np.ndarray:
    """`block @ thin`."""
    if isinstance(block, np.ndarray):
        return block @ thin
    padded = kernels.in_lanes(thin)
    return dot_into(block, padded, np.empty((block.shape[0], padded.shape[1])))[:, : thin.shape[1]]


def dot_into(block: Block, thin: np.ndarray, product: np.ndarray) -> np.ndarray:
    """`block @ thin`, written to `product`. Both are as wide as those from `kernels.lanes`."""
    if isinstance(block, np.ndarray):
        return np.matmul(block, thin, out=product)
    kernels.times_dense_into(block.indptr, block.indices, block.data, thin, product)
    return product


def tdot(block: Block, thin: np.ndarray) -> np.ndarray:
    """`block.T @ thin`."""
    if isinstance(block, np.ndarray):
        return block.T @ thin
    product = kernels.lanes(block.shape[1], thin.shape[1])
    kernels.add_transpose_times(block.indptr, block.indices, block.data, kernels.in_lanes(thin), product)
    return product[:, : thin.shape[1]]


def residual_squares(block: Block, w: np.ndarray, h: np.ndarray) -> float:
    """||block - w.T @ h||^2, without forming the product."""
    cross = np.einsum("ij,ji->", dot(block, h.T), w)
    return sum_of_squares(block) - 2 * cross + np.sum((w @ w.T) * (h @ h.T))


def gram(block: Block) -> np.ndarray:
    """`block.T @ block`, dense."""
    if isinstance(block, np.ndarray):
        return block.T @ block
    n_rows, n_columns = block.shape
    if block.nnz <= _DENSE_ENOUGH * n_rows * n_columns:
        return sparse_gram(block)
    product = np.zeros((n_columns, n_columns))
    for rows in slabs(block.shape, 4 * _SLAB_CELLS):
        product += gram(block[rows].toarray())
    return product


def is_sparse(block: Block) -> TypeGuard[Sparse]:
    """Whether only the nonzero entries are stored, for code that estimates what a method will cost."""
    return bool(sparse.issparse(block))


def n_stored(block: Block) -> int:
    """How many values are stored."""
    return int(block.size if isinstance(block, np.ndarray) else block.nnz)


def less_shift(block: Block, shift: np.ndarray) -> Block:
    """`block - shift`, where `shift` is zero in every column that holds a zero."""
    return block - shift if isinstance(block, np.ndarray) else with_values(block, block.data - shift[block.indices])


def gaps(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of the NaN cells, row by row."""
    if isinstance(block, np.ndarray):
        return np.divmod(np.flatnonzero(np.isnan(block)), block.shape[1])
    entries = np.flatnonzero(np.isnan(block.data))
    return np.searchsorted(block.indptr, entries, side="right") - 1, block.indices[entries]


def filled(block: Block, values: np.ndarray | float) -> Block:
    """A copy with `values` in the NaN cells, in the order of `gaps`."""
    copy = np.array(block if isinstance(block, np.ndarray) else block.data, order="C")
    copy[np.isnan(copy)] = values
    return copy if isinstance(block, np.ndarray) else with_values(block, copy)


def gram_product(block: Any, left: np.ndarray, right: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The function v -> (block.T @ block - left.T @ right) @ v of a sparse block, made for many calls."""
    arrays = ((each.indptr, each.indices, each.data) for each in (block, transposed(block)))
    return partial(kernels.gram_times, *arrays, np.ascontiguousarray(left), np.ascontiguousarray(right))


def as_csr(block: Block) -> sparse.csr_array:
    """The block as a CSR array, whether or not it was one."""
    return block if sparse.issparse(block) else sparse.csr_array(block)


def all_stored(block: Block) -> Sparse:
    """The block as a CSR array that leaves out no cell which it stores, not even a zero."""
    if not isinstance(block, np.ndarray):
        return block
    m, n = block.shape
    return sparse.csr_array((block.ravel(), np.tile(np.arange(n, dtype=np.int32), m), n * np.arange(m + 1)), (m, n))


def is_mostly_full(block: Block) -> bool:
    """Whether so many cells are nonzero that dense arithmetic pays."""
    return bool(np.count_nonzero(stored(block)) >= _MOSTLY_FULL * block.shape[0] * block.shape[1])


def by_density(block: Block) -> Block:
    """The block as an array if it is mostly full, and otherwise as a CSR array."""
    return np.ascontiguousarray(dense(block)) if is_mostly_full(block) else as_csr(block)
