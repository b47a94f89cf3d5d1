"""The leading eigenpairs of a dense symmetric positive semi-definite matrix."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from .lanczos import lanczos_eigenpairs, suits_lanczos


def top_eigenpairs(symmetric: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The `k` largest eigenvalues, descending, and their vectors as columns."""
    n = len(symmetric)
    if suits_lanczos(n, k) and (found := lanczos_eigenpairs(_symmetric_product(symmetric), n, k)):
        return found
    if 0 < k < n // 4 and (found := _partial_eigh(symmetric, k)):
        values, vectors = found
    else:
        values, vectors = np.linalg.eigh(symmetric) if k else (np.zeros(0), np.zeros((n, 0)))
    return values[::-1][:k], np.ascontiguousarray(vectors[:, ::-1][:, :k])


@cache
def _routine(library: str, name: str, n_arguments: int) -> Any:
    # SciPy's wrappers hold the GIL throughout, so hold-outs would run one at a time; a ctypes call releases it.
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


def _integers(*numbers: int) -> list[np.ndarray]:
    return [np.array([number], np.intc) for number in numbers]


def _symmetric_product(symmetric: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Multiplication by BLAS's dsymv, which reads only half of the matrix."""
    matrix, (side, stride) = np.ascontiguousarray(symmetric, np.float64), _integers(len(symmetric), 1)
    lower, one, zero = np.array([b"L"]), np.ones(1), np.zeros(1)

    def times(vector: np.ndarray) -> np.ndarray:
        product = np.zeros(len(matrix))
        arguments = (lower, side, one, matrix, side, np.ascontiguousarray(vector), stride, zero, product, stride)
        _routine("blas", "dsymv", len(arguments))(*(argument.ctypes.data for argument in arguments))
        return product

    return times


def _partial_eigh(symmetric: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray] | None:
    """LAPACK's dsyevr for the top `k`, ascending. None where it fails, as it can on a cluster of equal values."""
    n = len(symmetric)
    values, vectors, zero = np.empty(n), np.empty((k, n)), np.zeros(1)
    work, integer_work, support = np.empty(80 * n), np.empty(10 * n, np.intc), np.empty(2 * n, np.intc)
    n_found, status = _integers(0, 0)
    arguments = [
        *(np.array([letter]) for letter in (b"V", b"I", b"L")),
        *(
            *_integers(n),
            np.array(symmetric, np.float64, order="C"),
            *_integers(n),
            zero,
            zero,
            *_integers(n - k + 1, n),
            zero,
        ),
        *(n_found, values, vectors, *_integers(n), support),
        *(work, *_integers(len(work)), integer_work, *_integers(len(integer_work)), status),
    ]
    _routine("lapack", "dsyevr", len(arguments))(*(argument.ctypes.data for argument in arguments))
    return (values[:k], vectors.T) if status[0] == 0 and n_found[0] == k else None
