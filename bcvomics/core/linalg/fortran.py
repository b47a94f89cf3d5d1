"""Three of SciPy's BLAS and LAPACK routines, called through ctypes.

SciPy's own wrappers hold the GIL throughout, so hold-outs would run one at a time. They are used where a routine's
declared signature is not the expected one, as in a build with 64-bit integers.
"""

import ctypes
import re
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np
import scipy.linalg
from numba.extending import get_cython_function_address

# One letter for each argument, a pointer to a char, a C int or a double.
_SIGNATURES = {"dsymv": "ciddididdi", "dsyevr": "cccididdiididdiidiiii", "dstevd": "cidddidiiii"}
_LETTERS = {"char": "c", "int": "i", "d": "d", "double": "d"}
# dsyevr's workspaces, for each row of the matrix. The first leaves room for blocks of 64 columns.
_WORK, _INTEGER_WORK = 80, 10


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


def symmetric_product(symmetric: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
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
        values, vectors = scipy.linalg.eigh(symmetric, subset_by_index=(n - k, n - 1), check_finite=False)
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
