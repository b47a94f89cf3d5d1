"""The leading eigenpairs of a symmetric positive semi-definite matrix, exactly or by block Krylov iteration."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from ..workers import checkpoint

KRYLOV_TOLERANCE = 1e-8
_KRYLOV_BLOCK = 8
_DSYEVR_ARGUMENTS = 21


@cache
def _dsyevr() -> Any:
    # scipy.linalg.eigh holds the GIL throughout, so hold-outs would run one at a time; a ctypes call releases it.
    address = get_cython_function_address("scipy.linalg.cython_lapack", "dsyevr")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * _DSYEVR_ARGUMENTS)(address)


def top_eigenpairs(symmetric: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The `k` largest eigenvalues, descending, and their vectors as columns."""
    n = len(symmetric)
    if 0 < k < n // 4 and (found := _partial_eigh(symmetric, k)) is not None:
        values, vectors = found
    else:
        values, vectors = np.linalg.eigh(symmetric) if k else (np.zeros(0), np.zeros((n, 0)))
    return values[::-1][:k], np.ascontiguousarray(vectors[:, ::-1][:, :k])


def _partial_eigh(symmetric: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray] | None:
    """LAPACK's dsyevr for the top `k`, ascending. None where it fails, as it can on a cluster of equal values."""
    n = len(symmetric)

    def whole(*numbers: int) -> list[np.ndarray]:
        return [np.array([number], np.intc) for number in numbers]

    values, vectors, zero = np.empty(n), np.empty((k, n)), np.zeros(1)
    work, integer_work, support = np.empty(80 * n), np.empty(10 * n, np.intc), np.empty(2 * n, np.intc)
    n_found, status = whole(0, 0)
    arguments = [
        *(np.array([letter]) for letter in (b"V", b"I", b"L")),
        *(*whole(n), np.array(symmetric, np.float64, order="C"), *whole(n), zero, zero, *whole(n - k + 1, n), zero),
        *(n_found, values, vectors, *whole(n), support),
        *(work, *whole(len(work)), integer_work, *whole(len(integer_work)), status),
    ]
    _dsyevr()(*(argument.ctypes.data for argument in arguments))
    return (values[:k], vectors.T) if status[0] == 0 and n_found[0] == k else None


def krylov_basis_size(k: int) -> int:
    """About how many vectors `krylov_eigenpairs` holds when the `k` values lie at the edge of a noise bulk."""
    return 6 * k + 800


def krylov_eigenpairs(times: Callable[[np.ndarray], np.ndarray], n: int, k: int) -> tuple[np.ndarray, np.ndarray]:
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
