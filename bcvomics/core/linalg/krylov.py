"""Leading eigenpairs by block Krylov iteration, for matrices that are known only by their products."""

from collections.abc import Callable

import numpy as np

from ..runtime.workers import checkpoint
from .eigen import top_eigenpairs

KRYLOV_TOLERANCE = 1e-8
_KRYLOV_BLOCK = 8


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
