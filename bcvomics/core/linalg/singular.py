"""Leading singular values and right singular vectors, through whichever Gram matrix is smaller."""

from typing import NamedTuple

import numpy as np

from ..matrix import blocks
from .eigen import krylov_eigenpairs, top_eigenpairs
from .operators import Centred, Operator

# Up to this side a dense eigendecomposition beats iterating, and is exact.
_LARGEST_EXACT_SIDE = 2500
# Eigenvalues of a Gram matrix below this share of the squares that went into it are rounding noise.
GRAM_RESOLUTION = 1e-13


class Spectrum(NamedTuple):
    """Squared singular values, descending, with their right vectors as columns. Null ones are left out."""

    values: np.ndarray
    vectors: np.ndarray


def without_null(values: np.ndarray, vectors: np.ndarray, squares: float) -> Spectrum:
    """The eigenpairs of a Gram matrix that stand above its rounding."""
    real = values > GRAM_RESOLUTION * squares
    return Spectrum(values[real], vectors[:, real])


def solves_exactly(side: int, k: int) -> bool:
    """Whether the top `k` of a Gram matrix of this side come from a dense eigendecomposition."""
    return side <= max(_LARGEST_EXACT_SIDE, 8 * k)


def leading_spectrum(matrix: Operator, k: int) -> Spectrum:
    """The top `k` of `matrix`, or fewer if its rank is lower."""
    side, wide = min(matrix.shape), matrix.shape[0] < matrix.shape[1]
    k = min(k, side)
    if isinstance(matrix, Centred) and solves_exactly(side, k):
        values, vectors = top_eigenpairs((matrix.transposed() if wide else matrix).gram(), k)
    elif wide:
        values, vectors = krylov_eigenpairs(lambda thin: matrix.dot(matrix.tdot(thin)), side, k)
    else:
        values, vectors = krylov_eigenpairs(lambda thin: matrix.tdot(matrix.dot(thin)), side, k)
    squares = blocks.sum_of_squares(matrix.block) if isinstance(matrix, Centred) else values.sum()
    values, vectors = without_null(values, vectors, squares)
    return Spectrum(values, matrix.tdot(vectors) / np.sqrt(values) if wide else vectors)
