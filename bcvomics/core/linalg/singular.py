"""Leading singular values and right singular vectors, through whichever Gram matrix is smaller."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..matrix import blocks
from .eigen import top_eigenpairs
from .krylov import krylov_eigenpairs
from .lanczos import lanczos_eigenpairs, suits_lanczos
from .operators import Centred, Operator

# Up to this side it pays to form the Gram matrix, whose eigenpairs then come to full precision.
_LARGEST_EXACT_SIDE = 2500
# Entries of a block, as a share of its Gram matrix's, up to which two sparse products beat one dense one.
_SPARSE_ENOUGH = 0.17
# Eigenvalues of a Gram matrix below this share of the squares that went into it are rounding noise.
GRAM_RESOLUTION = 1e-13
_SINGLE_PRECISION_SIDE, _RESOLVED = 400, 1e-4


class Spectrum(NamedTuple):
    """Squared singular values, descending, with their right vectors as columns. Null ones are left out."""

    values: np.ndarray
    vectors: np.ndarray


def without_null(values: np.ndarray, vectors: np.ndarray, squares: float) -> Spectrum:
    """The eigenpairs of a Gram matrix that stand above its rounding."""
    real = values > GRAM_RESOLUTION * squares
    return Spectrum(values[real], vectors[:, real])


def all_eigenvalues(gram: np.ndarray) -> np.ndarray:
    """Descending. Single precision takes half the time, and is enough where the bulk lies far above its rounding."""
    if len(gram) >= _SINGLE_PRECISION_SIDE and (scale := gram.trace()) > 0:
        single = linalg.eigvalsh((gram / scale).astype(np.float32).T, overwrite_a=True, check_finite=False, driver="ev")
        if np.median(single) > _RESOLVED * single[-1]:
            return np.maximum(scale * single[::-1].astype(float), 0.0)
    return exact_eigenvalues(gram)


def exact_eigenvalues(gram: np.ndarray) -> np.ndarray:
    """Descending, in double precision. Those lost in its rounding are zero."""
    values = np.linalg.eigvalsh(gram)[::-1]
    return np.where(values > GRAM_RESOLUTION * values.sum(), values, 0.0)


def solves_exactly(side: int, k: int) -> bool:
    """Whether the top `k` of a Gram matrix of this side are worth forming it for."""
    return side <= max(_LARGEST_EXACT_SIDE, 8 * k)


def _by_sparse_products(matrix: Centred, k: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The smaller Gram matrix's eigenpairs, if the block has so few entries that forming it would not pay."""
    side = min(matrix.shape)
    if not (blocks.is_sparse(matrix.block) and suits_lanczos(side, k)):
        return None
    if solves_exactly(side, k) and blocks.n_stored(matrix.block) > _SPARSE_ENOUGH * side**2:
        return None
    return lanczos_eigenpairs(matrix.gram_product(of_rows=side < matrix.shape[1]), side, k)


def leading_spectrum(matrix: Operator, k: int) -> Spectrum:
    """The top `k` of `matrix`, or fewer if its rank is lower."""
    side, wide = min(matrix.shape), matrix.shape[0] < matrix.shape[1]
    k = min(k, side)
    if isinstance(matrix, Centred) and (found := _by_sparse_products(matrix, k)):
        values, vectors = found
    elif isinstance(matrix, Centred) and solves_exactly(side, k):
        values, vectors = top_eigenpairs(matrix.gram(of_rows=wide), k)
    elif wide:
        values, vectors = krylov_eigenpairs(lambda thin: matrix.dot(matrix.tdot(thin)), side, k)
    else:
        values, vectors = krylov_eigenpairs(lambda thin: matrix.tdot(matrix.dot(thin)), side, k)
    squares = blocks.sum_of_squares(matrix.block) if isinstance(matrix, Centred) else values.sum()
    values, vectors = without_null(values, vectors, squares)
    return Spectrum(values, matrix.tdot(vectors) / np.sqrt(values) if wide else vectors)


def with_fixed_signs(scores: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Make each component's largest loading positive, so that every route gives the same factors."""
    signs = np.where(loadings.max(axis=0) >= -loadings.min(axis=0), 1.0, -1.0)
    return scores * signs, loadings * signs
