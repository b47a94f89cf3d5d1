"""Leading eigenpairs and singular vectors: by Lanczos where the spectrum allows it, else by LAPACK or block Krylov.

Three of SciPy's BLAS and LAPACK routines are called through ctypes, since its own wrappers hold the GIL throughout, and
hold-outs would run one at a time. The wrappers serve where a routine has another signature, as with 64-bit integers.
"""

import ctypes
import math
import re
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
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

# One letter for each argument, a pointer to a char, a C int or a double.
_SIGNATURES = {"dsymv": "ciddididdi", "dsyevr": "cccididdiididdiidiiii", "dstevd": "cidddidiiii"}
_LETTERS = {"char": "c", "int": "i", "d": "d", "double": "d"}
# dsyevr's workspaces, for each row of the matrix. The first leaves room for blocks of 64 columns.
_WORK, _INTEGER_WORK = 80, 10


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
    n = len(symmetric)
    if suits_lanczos(n, k) and (found := lanczos_eigenpairs(symmetric_product(symmetric), n, k, rough=rough)):
        return found
    if 0 < k < n // 4 and (found := partial_eigh(symmetric, k)):
        values, vectors = found
    else:
        values, vectors = np.linalg.eigh(symmetric) if k else (np.zeros(0), np.zeros((n, 0)))
    return values[::-1][:k], np.ascontiguousarray(vectors[:, ::-1][:, :k])


def suits_lanczos(n: int, k: int) -> bool:
    """Whether the matrix is so much larger than the number of pairs wanted that iterating pays."""
    return k > 0 and n >= max(500, 12 * k)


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
            bands = diagonal[: step + 1], beside[: step + 1]
            excess = 0.0 if rough else _excess(*bands, *_kth_pair(*bands, k))
            if excess <= 1:
                values, small_vectors = (each[..., : -k - 1 : -1] for each in tridiagonal_eigh(bands[0], beside[:step]))
                excess = _excess(*bands, values, small_vectors)
            # A step seldom gains more than half a digit.
            next_check = step + max(_FEWEST_STEPS_PER_CHECK, int(2 * math.log10(max(excess, 1.0))))
            if excess <= 1 or rough:
                are_distinct = np.all(-np.diff(values) > _DISTINCT * values[1:])
                return (values, basis[: step + 1].T @ np.ascontiguousarray(small_vectors)) if are_distinct else None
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


def _kth_pair(diagonal: np.ndarray, beside: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    at = len(diagonal) - k
    return linalg.eigh_tridiagonal(diagonal, beside[:-1], select="i", select_range=(at, at), check_finite=False)


def _excess(diagonal: np.ndarray, beside: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> float:
    """The worst residual of some Ritz pairs, over what is tolerated."""
    residuals = beside[-1] * np.abs(vectors[-1])
    return float(np.max(residuals / np.maximum(_TOLERANCE * values, 1e-30 * diagonal.max())))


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


def _declaration(module: str, name: str) -> str:
    return repr(import_module(module).__pyx_capi__[name])


@cache
def _routine(library: str, name: str) -> Any:
    """The routine, or None if it cannot be called safely."""
    module = f"scipy.linalg.cython_{library}"
    try:
        pointees = re.findall(r"(\w+) \*", _declaration(module, name))
        address = get_cython_function_address(module, name)
    except (ImportError, AttributeError, KeyError, ValueError):
        return None
    declared = "".join(
        _LETTERS.get(each.removeprefix("__pyx_t_").rpartition(f"{library}_")[2], "?") for each in pointees
    )
    if declared != _SIGNATURES[name]:
        return None
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(declared))(address)


def _bound(routine: Any, *arguments: np.ndarray) -> Callable[[], None]:
    """The call on these arrays. Each pointer keeps its array alive."""
    return partial(routine, *(argument.ctypes.data_as(ctypes.c_void_p) for argument in arguments))


def _integer(number: int) -> np.ndarray:
    return np.array([number], np.intc)


def _letter(letter: bytes) -> np.ndarray:
    return np.array([letter])


def symmetric_product(symmetric: np.ndarray) -> Times:
    """Multiplication by a vector. BLAS's dsymv reads only half of the matrix."""
    dsymv, matrix = _routine("blas", "dsymv"), np.ascontiguousarray(symmetric, np.float64)
    if dsymv is None:
        return matrix.__matmul__
    vector, product, side, stride = np.empty(len(matrix)), np.zeros(len(matrix)), _integer(len(matrix)), _integer(1)
    multiply = _bound(
        dsymv, _letter(b"L"), side, np.ones(1), matrix, side, vector, stride, np.zeros(1), product, stride
    )

    def times(given: np.ndarray) -> np.ndarray:
        vector[:] = given
        multiply()
        return product.copy()

    return times


def partial_eigh(symmetric: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The top `k` eigenpairs by dsyevr, ascending. None where it fails, as it can on a cluster of equal values."""
    dsyevr, n = _routine("lapack", "dsyevr"), len(symmetric)
    if dsyevr is None:
        return _wrapped_partial_eigh(symmetric, k)
    values, vectors, n_found, status = np.empty(n), np.empty((k, n)), _integer(0), _integer(0)
    arguments = {
        "jobz": _letter(b"V"),
        "range": _letter(b"I"),
        "uplo": _letter(b"L"),
        "n": _integer(n),
        "a": np.array(symmetric, np.float64, order="C"),
        "lda": _integer(n),
        "vl": np.zeros(1),
        "vu": np.zeros(1),
        "il": _integer(n - k + 1),
        "iu": _integer(n),
        "abstol": np.zeros(1),
        "m": n_found,
        "w": values,
        "z": vectors,
        "ldz": _integer(n),
        "isuppz": np.empty(2 * n, np.intc),
        "work": np.empty(_WORK * n),
        "lwork": _integer(_WORK * n),
        "iwork": np.empty(_INTEGER_WORK * n, np.intc),
        "liwork": _integer(_INTEGER_WORK * n),
        "info": status,
    }
    _bound(dsyevr, *arguments.values())()
    return (values[:k], vectors.T) if status[0] == 0 and n_found[0] == k else None


def _wrapped_partial_eigh(symmetric: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray] | None:
    n = len(symmetric)
    try:
        values, vectors = linalg.eigh(symmetric, subset_by_index=(n - k, n - 1), check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return (values, vectors) if len(values) == k else None


def tridiagonal_eigh(diagonal: np.ndarray, beside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All eigenpairs of a symmetric tridiagonal matrix, ascending, by divide and conquer."""
    dstevd, n = _routine("lapack", "dstevd"), len(diagonal)
    if dstevd is not None:
        values, vectors, status = diagonal.astype(np.float64), np.empty((n, n)), _integer(0)
        work, integers = np.empty(1 + 4 * n + n * n), np.empty(3 + 5 * n, np.intc)
        room = (work, _integer(len(work)), integers, _integer(len(integers)))
        _bound(
            dstevd, _letter(b"V"), _integer(n), values, np.append(beside, 0.0), vectors, _integer(n), *room, status
        )()
        if status[0] == 0:
            return values, vectors.T
    return np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
