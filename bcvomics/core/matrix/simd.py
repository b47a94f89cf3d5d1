"""Three loops over a few dozen float64 columns, which are too short for numba to vectorise by itself.

Each is written plainly, and again in LLVM. The LLVM leans on numba's internals, so it must first pass a trial.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..runtime.compiling import compiled, inlined_as

LANES = 8
_VECTORS = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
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


def _over_entries(arrays: tuple[Any, ...], with_vectors: Any) -> Any:
    """An intrinsic on (indices, data, thin, row), which takes `row` up to four vectors at a time.

    `with_vectors(builder, places, entries)` emits the work, given where those vectors are. `entries()` opens the loop
    over the entries, and gives each one's value in every lane and the same vectors of its row of `thin`.
    """
    (indices, data, thin, row), lane = arrays, ir.IntType(32)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        from numba.core import cgutils

        array, pointer = _accessors(context, builder, signature, arguments)
        width = array(3).nitems
        number = width.type

        def places(count: int, position: int, *index: Any) -> list[Any]:
            vector = ir.VectorType(context.get_value_type(arrays[position].dtype), LANES)
            first = builder.bitcast(pointer(position, *index), vector.as_pointer())
            return [builder.gep(first, [number(at)]) for at in range(count)]

        @contextmanager
        def entries(first: Any, count: int) -> Iterator[tuple[Any, list[Any]]]:
            with cgutils.for_range(builder, array(1).nitems) as entry:
                index = context.cast(builder, builder.load(pointer(0, entry.index)), indices.dtype, types.intp)
                value = builder.insert_element(_VECTOR(None), builder.load(pointer(1, entry.index)), lane(0))
                yield (
                    builder.shuffle_vector(value, value, ir.VectorType(lane, LANES)(None)),
                    places(count, 2, index, first),
                )

        with cgutils.for_range_slice(builder, number(0), width, number(_VECTORS * LANES)) as (first, _):
            left = builder.sub(width, first)
            for count in range(1, _VECTORS + 1):
                with builder.if_then(
                    builder.icmp_signed(">=" if count == _VECTORS else "==", left, number(count * LANES))
                ):
                    with_vectors(builder, places(count, 3, first), partial(entries, first, count))

    fits = data.dtype == row.dtype == types.float64 and thin.layout == row.layout == "C"
    return (types.void(*arrays), emit) if fits else None


def _add_product(builder: Any, total: Any, value: Any, vector: Any) -> None:
    term = builder.fmul(value, vector, flags=_FAST)
    builder.store(builder.fadd(builder.load(total, align=8), term, flags=_FAST), total, align=8)


@_intrinsic
def _times(context: Any, indices: Any, data: Any, thin: Any, sums: Any) -> Any:
    """Compiles to sums[:] = data @ thin[indices], with the running sums in registers. `thin` may be float32."""

    def with_vectors(builder: Any, places: list[Any], entries: Any) -> None:
        from numba.core import cgutils

        totals = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in places]
        with entries() as (value, rows):
            for total, row in zip(totals, rows, strict=True):
                vector = builder.load(row, align=4)
                _add_product(
                    builder, total, value, vector if vector.type == _VECTOR else builder.fpext(vector, _VECTOR)
                )
        for total, place in zip(totals, places, strict=True):
            builder.store(builder.load(total), place, align=8)

    return _over_entries((indices, data, thin, sums), with_vectors) if isinstance(thin.dtype, types.Float) else None


@_intrinsic
def _outer(context: Any, indices: Any, data: Any, thin: Any, weights: Any) -> Any:
    """Compiles to thin[indices] += outer(data, weights)."""

    def with_vectors(builder: Any, places: list[Any], entries: Any) -> None:
        vectors = [builder.load(place, align=8) for place in places]
        with entries() as (value, rows):
            for row, vector in zip(rows, vectors, strict=True):
                _add_product(builder, row, value, vector)

    return _over_entries((indices, data, thin, weights), with_vectors) if thin.dtype == types.float64 else None


@compiled
def _trial(columns: np.ndarray, values: np.ndarray, thin: np.ndarray, sums: np.ndarray) -> float:
    _times(columns, values, thin, sums)
    _outer(columns, values, thin, sums)
    return _dot(thin, 0, sums)


@cache
def vector_code_works() -> bool:
    """Whether this numba compiles the LLVM above, and gets the right answer from it."""
    columns, values, thin = np.array([1, 0]), np.array([2.0, 3.0]), np.arange(16.0).reshape(2, 8)
    sums = values @ thin[columns]
    expected = (thin[0] + values[1] * sums) @ sums
    try:
        return bool(_trial(columns, values, thin, np.zeros(8)) == expected)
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


def _vector_add_outer(columns: np.ndarray, values: np.ndarray, thin: np.ndarray, weights: np.ndarray) -> None:
    _outer(columns, values, thin, weights)


@inlined_as(_vector_add_outer, vector_code_works)
def add_outer(columns: np.ndarray, values: np.ndarray, thin: np.ndarray, weights: np.ndarray) -> None:
    """Add outer(values, weights) to thin[columns], for `thin` as in `row_times`."""
    for entry in range(len(values)):
        for t in range(len(weights)):
            thin[columns[entry], t] += values[entry] * weights[t]
