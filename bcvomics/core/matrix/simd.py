"""Two loops over a few dozen float64 columns, which are too short for numba to vectorise by itself.

Each is written plainly, and again in LLVM. The LLVM leans on numba's internals, so it must first pass a trial.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..runtime.compiling import compiled, inlined_as

LANES = 8
_VECTORS = 4
_FAST = ("contract", "reassoc", "nsz")
# Callers leave out an intrinsic's first argument, which numba's type hints do not allow for.
_intrinsic: Any = intrinsic


def _accessors(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """Functions that give the array argument at a position, and a pointer to one of its items."""
    from numba.core import cgutils

    def array(position: int) -> Any:
        return context.make_array(signature.args[position])(context, builder, arguments[position])

    def pointer(position: int, *index: Any) -> Any:
        return cgutils.get_item_pointer(context, builder, signature.args[position], array(position), list(index))

    return array, pointer


@_intrinsic
def _dot(context: Any, thin: Any, row: Any, weights: Any) -> Any:
    """Compiles to thin[row] @ weights, for C-ordered float64 arrays with a multiple of four columns."""
    vector = ir.VectorType(ir.DoubleType(), 4)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.core import cgutils

        array, pointer = _accessors(context, builder, signature, arguments)
        total, count = cgutils.alloca_once_value(builder, vector(None)), array(2).nitems
        with cgutils.for_range_slice(builder, count.type(0), count, count.type(4)) as (first, _):
            places = (pointer(0, arguments[1], first), pointer(2, first))
            term = builder.fmul(
                *(builder.load(builder.bitcast(at, vector.as_pointer()), align=8) for at in places), flags=_FAST
            )
            builder.store(builder.fadd(builder.load(total), term, flags=_FAST), total)
        a, b, c, d = (builder.extract_element(builder.load(total), ir.IntType(32)(lane)) for lane in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    fits = thin.dtype == weights.dtype == types.float64 and thin.layout == weights.layout == "C"
    return (types.float64(thin, types.intp, weights), emit) if fits else None


@_intrinsic
def _times(context: Any, indices: Any, data: Any, thin: Any, sums: Any) -> Any:
    """Compiles to sums[:] = data @ thin[indices], with up to four vectors of running sums in registers at a time."""
    vector, lane = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        from numba.core import cgutils

        array, pointer = _accessors(context, builder, signature, arguments)
        width = array(3).nitems
        number = width.type

        def sum_vectors(first: Any, count: int) -> None:
            totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(count)]
            with cgutils.for_range(builder, array(1).nitems) as entry:
                row = context.cast(builder, builder.load(pointer(0, entry.index)), indices.dtype, types.intp)
                start = builder.bitcast(pointer(2, row, first), vector.as_pointer())
                scale = builder.insert_element(vector(None), builder.load(pointer(1, entry.index)), lane(0))
                scale = builder.shuffle_vector(scale, scale, ir.VectorType(lane, LANES)(None))
                for at, total in enumerate(totals):
                    term = builder.fmul(scale, builder.load(builder.gep(start, [number(at)]), align=8), flags=_FAST)
                    builder.store(builder.fadd(builder.load(total), term, flags=_FAST), total)
            start = builder.bitcast(pointer(3, first), vector.as_pointer())
            for at, total in enumerate(totals):
                builder.store(builder.load(total), builder.gep(start, [number(at)]), align=8)

        with cgutils.for_range_slice(builder, number(0), width, number(_VECTORS * LANES)) as (first, _):
            left = builder.sub(width, first)
            for count in range(1, _VECTORS + 1):
                with builder.if_then(
                    builder.icmp_signed(">=" if count == _VECTORS else "==", left, number(count * LANES))
                ):
                    sum_vectors(first, count)

    fits = data.dtype == thin.dtype == sums.dtype == types.float64 and thin.layout == sums.layout == "C"
    return (types.void(indices, data, thin, sums), emit) if fits else None


@compiled
def _trial(columns: np.ndarray, values: np.ndarray, thin: np.ndarray, sums: np.ndarray) -> float:
    _times(columns, values, thin, sums)
    return _dot(thin, 0, sums)


@cache
def vector_code_works() -> bool:
    """Whether this numba compiles the LLVM above, and gets the right answer from it."""
    columns, values, thin = np.array([1, 0]), np.array([2.0, 3.0]), np.arange(16.0).reshape(2, 8)
    try:
        return bool(_trial(columns, values, thin, np.zeros(8)) == thin[0] @ (values @ thin[columns]))
    except Exception:
        return False


def _vector_row_dot(thin: np.ndarray, row: int, weights: np.ndarray) -> float:
    return _dot(thin, row, weights)


@inlined_as(_vector_row_dot, vector_code_works)
def row_dot(thin: np.ndarray, row: int, weights: np.ndarray) -> float:
    """thin[row] @ weights, where `thin` is C-ordered and has a multiple of four columns."""
    total = 0.0
    for t in range(len(weights)):
        total += thin[row, t] * weights[t]
    return total


def _vector_row_times(columns: np.ndarray, values: np.ndarray, thin: np.ndarray, sums: np.ndarray) -> None:
    _times(columns, values, thin, sums)


@inlined_as(_vector_row_times, vector_code_works)
def row_times(columns: np.ndarray, values: np.ndarray, thin: np.ndarray, sums: np.ndarray) -> None:
    """Set sums = values @ thin[columns], where `thin` is C-ordered and has a multiple of `LANES` columns."""
    for t in range(len(sums)):
        sums[t] = 0.0
    for entry in range(len(values)):
        for t in range(len(sums)):
            sums[t] += values[entry] * thin[columns[entry], t]
