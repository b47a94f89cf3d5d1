"""The leading eigenpairs of a dense symmetric positive semi-definite matrix."""

import numpy as np

from .fortran import partial_eigh, symmetric_product
from .lanczos import lanczos_eigenpairs, suits_lanczos


def top_eigenpairs(symmetric: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The `k` largest eigenvalues, descending, and their vectors as columns."""
    n = len(symmetric)
    if suits_lanczos(n, k) and (found := lanczos_eigenpairs(symmetric_product(symmetric), n, k)):
        return found
    if 0 < k < n // 4 and (found := partial_eigh(symmetric, k)):
        values, vectors = found
    else:
        values, vectors = np.linalg.eigh(symmetric) if k else (np.zeros(0), np.zeros((n, 0)))
    return values[::-1][:k], np.ascontiguousarray(vectors[:, ::-1][:, :k])
