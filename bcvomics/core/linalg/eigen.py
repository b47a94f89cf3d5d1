"""Leading eigenpairs and singular vectors: by Lanczos where the spectrum allows it, else by LAPACK or block Krylov."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..matrix import blocks
from ..matrix.simd import LANES
from ..runtime.compiling import compiled, inlined
from ..runtime.workers import checkpoint
from .effects import Centred, Operator

# Up to this side it pays to form the Gram matrix, whose eigenpairs then come to full precision.
_LARGEST_EXACT_SIDE = 2500
# Entries of a block, as a share of its Gram matrix's, up to which two sparse products beat one dense one.
_SPARSE_ENOUGH = 0.17
# Eigenvalues of a Gram matrix below this share of the squares that went into it are rounding noise.
GRAM_RESOLUTION = 1e-13
_SINGLE_PRECISION_SIDE, _RESOLVED = 400, 1e-4

# Values then have full precision, and the curves that the vectors give have over ten digits.
_TOLERANCE = 1e-10
_FEWEST_STEPS_PER_CHECK = 5
_DISTINCT = 1e-9
# A pair 1% above the edge of a bulk gains a digit in a dozen steps (Kaniel and Paige). Those inside it take hundreds.
_ROUGH_STEPS = 30

KRYLOV_TOLERANCE = 1e-8
_KRYLOV_BLOCK = 8

Times = Callable[[np.ndarray], np.ndarray]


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


def _by_sparse_products(matrix: Centred, k: int, *, rough: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """The smaller Gram matrix's eigenpairs, if the block has so few entries that forming it would not pay."""
    side = min(matrix.shape)
    if not (blocks.is_sparse(matrix.block) and suits_lanczos(side, k)):
        return None
    if solves_exactly(side, k) and blocks.n_stored(matrix.block) > _SPARSE_ENOUGH * side**2:
        return None
    return lanczos_eigenpairs(matrix.gram_product(of_rows=side < matrix.shape[1]), side, k, rough=rough)


def leading_spectrum(matrix: Operator, k: int, *, rough: bool = False) -> Spectrum:
    """The top `k` of `matrix`, or fewer if its rank is lower. For `rough`, see `lanczos_eigenpairs`."""
    side, wide = min(matrix.shape), matrix.shape[0] < matrix.shape[1]
    k = min(k, side)
    if isinstance(matrix, Centred) and (found := _by_sparse_products(matrix, k, rough=rough)):
        values, vectors = found
    elif isinstance(matrix, Centred) and solves_exactly(side, k):
        values, vectors = top_eigenpairs(matrix.gram(of_rows=wide), k, rough=rough)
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


def top_eigenpairs(symmetric: np.ndarray, k: int, *, rough: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The `k` largest eigenvalues, descending, and their vectors as columns."""
    n, times = len(symmetric), partial(_symmetric_times, np.ascontiguousarray(symmetric))
    if suits_lanczos(n, k) and (found := lanczos_eigenpairs(times, n, k, rough=rough)):
        return found
    # Unlike SciPy's, NumPy's solver lets other threads run.
    values, vectors = np.linalg.eigh(symmetric) if k else (np.zeros(0), np.zeros((n, 0)))
    return values[::-1][:k], np.ascontiguousarray(vectors[:, ::-1][:, :k])


@compiled
def _symmetric_times(symmetric: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The product, reading only the lower half of the matrix."""
    product = np.zeros(len(vector))
    for i in range(len(vector)):
        row, weight, total = symmetric[i], vector[i], 0.0
        for j in range(i):
            total += row[j] * vector[j]
            product[j] += row[j] * weight
        product[i] += total + row[i] * weight
    return product


def suits_lanczos(n: int, k: int) -> bool:
    """Whether the matrix is so much larger than the number of pairs wanted that iterating pays."""
    return k > 0 and n >= max(300, 8 * k)


def lanczos_eigenpairs(times: Times, n: int, k: int, *, rough: bool = False) -> tuple[np.ndarray, np.ndarray] | None:
    """The `k` largest eigenvalues, descending, and their vectors, of the n x n matrix with M @ v = `times(v)`.

    One start vector cannot be trusted to find every copy of a repeated eigenvalue. So at any sign of one, and where
    convergence is slow, this gives None and leaves the matrix to a sturdier method.

    If `rough`, it stops once pairs that stand above a bulk have had time to settle. The others are then orthonormal
    directions near the top of the bulk, each with the variance along it.
    """
    most = min(n, 2 * k + _ROUGH_STEPS if rough else 6 * k + 400)
    basis, diagonal, beside = np.empty((most + 1, n)), np.empty(most), np.empty(most)
    # The start is fixed: a converged answer does not depend on it.
    start = np.random.default_rng(0).standard_normal(n)
    basis[0] = start / np.linalg.norm(start)
    next_check, largest = most - 1 if rough else 2 * k, 0.0
    for step in range(most):
        along, length = _extend(basis, step, times(basis[step]))
        diagonal[step], beside[step], largest = along, length, max(largest, along)
        if not length > _DISTINCT * largest:
            return None
        if step >= next_check:
            checkpoint()
            # The k-th pair is nearly always the last to converge, and is cheap to check alone.
            bands, kth = (diagonal[: step + 1], beside[:step]), (step + 1 - k,) * 2
            excess = _excess(length, largest, *linalg.eigh_tridiagonal(*bands, select="i", select_range=kth))
            if excess <= 1 or rough:
                values, small_vectors = (each[..., : -k - 1 : -1] for each in linalg.eigh_tridiagonal(*bands))
                if (excess := _excess(length, largest, values, small_vectors)) <= 1 or rough:
                    vectors = basis[: step + 1].T @ np.ascontiguousarray(small_vectors)
                    return (values, vectors) if np.all(-np.diff(values) > _DISTINCT * values[1:]) else None
            # A step seldom gains more than half a digit.
            next_check = step + max(_FEWEST_STEPS_PER_CHECK, int(2 * math.log10(excess)))
    return None


@inlined
def _remove_four(basis: np.ndarray, first: int, fresh: np.ndarray) -> None:
    a = b = c = d = 0.0
    p, q, r, s = basis[first], basis[first + 1], basis[first + 2], basis[first + 3]
    for j in range(len(fresh)):
        a, b, c, d = a + p[j] * fresh[j], b + q[j] * fresh[j], c + r[j] * fresh[j], d + s[j] * fresh[j]
    for j in range(len(fresh)):
        fresh[j] -= a * p[j] + b * q[j] + c * r[j] + d * s[j]


@inlined
def _remove(row: np.ndarray, fresh: np.ndarray) -> float:
    along = 0.0
    for j in range(len(fresh)):
        along += row[j] * fresh[j]
    for j in range(len(fresh)):
        fresh[j] -= along * row[j]
    return along


@compiled
def _extend(basis: np.ndarray, step: int, fresh: np.ndarray) -> tuple[float, float]:
    """Make `fresh`, the image of row `step`, into the next row. Returns its lengths along the old row and the new.

    The last two rows hold all but rounding of what must go. The others are read once, four at a time.
    """
    along = 0.0
    for row in range(max(step - 1, 0), step + 1):
        along = _remove(basis[row], fresh)
    in_fours = (step + 1) // 4 * 4
    for row in range(0, in_fours, 4):
        _remove_four(basis, row, fresh)
    for row in range(in_fours, step + 1):
        _remove(basis[row], fresh)
    squares = 0.0
    for j in range(len(fresh)):
        squares += fresh[j] * fresh[j]
    length = math.sqrt(squares)
    for j in range(len(fresh)):
        basis[step + 1, j] = fresh[j] / length
    return along, length


def _excess(length: float, largest: float, values: np.ndarray, vectors: np.ndarray) -> float:
    """The worst residual of some Ritz pairs, over what is tolerated. `length` is that of the next Lanczos vector."""
    return float(np.max(length * np.abs(vectors[-1]) / np.maximum(_TOLERANCE * values, 1e-30 * largest)))


def krylov_basis_size(k: int) -> int:
    """About how many vectors `krylov_eigenpairs` holds when the `k` values lie at the edge of a noise bulk."""
    return 6 * k + 800


def krylov_eigenpairs(times: Times, n: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """As `top_eigenpairs`, for the n x n matrix M with M @ thin = `times(thin)`.

    The basis grows, fully reorthogonalised, until ||M v - value v|| <= KRYLOV_TOLERANCE * value for every pair.
    """
    if k == 0:
        return np.zeros(0), np.zeros((n, 0))
    # The start is fixed: a converged answer does not depend on it.
    rng = np.random.default_rng(0)
    basis = np.empty((min(n, krylov_basis_size(k)), n))
    projected_rows: list[np.ndarray] = []
    size, next_check = 0, 2 * k
    fresh = rng.standard_normal((_KRYLOV_BLOCK, n))
    while True:
        checkpoint()
        fresh = _orthonormal_to(basis[:size], fresh[: n - size], rng)
        if size + len(fresh) > len(basis):
            basis = np.vstack((basis, np.empty((min(n - len(basis), len(basis) // 2), n))))
        basis[size : size + len(fresh)] = fresh
        size += len(fresh)
        image = times(fresh.T).T
        projected_rows.append(image @ basis[:size].T)
        fresh = image - projected_rows[-1] @ basis[:size]
        if size >= min(next_check, n):
            lower = np.tril(np.vstack([np.pad(rows, ((0, 0), (0, size - rows.shape[1]))) for rows in projected_rows]))
            values, small_vectors = top_eigenpairs(lower + np.tril(lower, -1).T, k)
            # Only the last block's image leaves the basis, so it alone makes up each residual.
            residuals = np.linalg.norm(fresh.T @ small_vectors[-len(fresh) :], axis=0)
            if size == n or np.all(residuals <= KRYLOV_TOLERANCE * values + 1e-13 * values[0]):
                return values, basis[:size].T @ small_vectors
            next_check = int(1.2 * size)


def _orthonormal_to(basis: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Orthonormal rows, orthogonal to `basis`, that span what `rows` add to it; random ones make up any lack."""
    while True:
        rows = np.linalg.qr(rows.T)[0].T
        rows, triangle = np.linalg.qr((rows - (rows @ basis.T) @ basis).T)
        rows, kept = rows.T, np.abs(np.diag(triangle))
        if kept.min() > 0.5:
            return rows
        rows[kept < 1e-8] = rng.standard_normal((int((kept < 1e-8).sum()), rows.shape[1]))


def leading_directions(dot: Times, tdot: Times, n: int, rng: np.random.Generator) -> np.ndarray:
    """Rough leading right singular vectors of a residual that is known by its products."""
    vectors = rng.standard_normal((n, LANES))
    for _ in range(2):
        vectors = tdot(dot(vectors))
        vectors /= np.abs(vectors).max() + 1e-300
        values, mixing = np.linalg.eigh(vectors.T @ vectors)
        vectors = vectors @ (mixing / np.sqrt(np.maximum(values, 1e-14 * values[-1]) + 1e-300))[:, ::-1]
    return vectors
