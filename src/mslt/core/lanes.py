"""Arithmetic on many numbers at once, for Numba kernels. Importing this module loads Numba.

Left to itself the compiler vectorises little of a small matrix product. Here the vectors are stated
outright; LLVM splits them where the processor's are narrower. They take +, -, * and /, with each
other or with a number.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.datamodel.models import PrimitiveModel
from numba.extending import intrinsic, lower_builtin, register_model, type_callable

from mslt.arrays import Floats
from mslt.core.compiling import SERIES, compiler

LANES = 8
# Adding this rounds a number, and leaves its last bits as the exponent of that power of 2.
_ROUNDER = 1.5 * 2**52 + 1023
# The logarithm of 2 in two parts, of which the first has exact multiples.
_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10


class _Lanes(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"mslt.lanes{width}")
        self.width = width


@register_model(_Lanes)
class _LanesModel(PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


# Compiled code calls these without their first argument, which a type checker cannot know.
_compiled: Callable[[Any], Callable[..., Any]] = intrinsic


def _address(context: Any, builder: Any, kind: Any, values: Any, lanes: Any) -> Any:
    array, row = values[:2]
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, context.get_value_type(lanes).as_pointer()), [row])


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Put each argument that is a number in every lane of the result's width."""
    kind, first, vectors = context.get_value_type(signature.return_type), ir.IntType(32)(0), []
    for value in values:
        if value.type != kind:
            one = builder.insert_element(kind(ir.Undefined), value, first)
            value = builder.shuffle_vector(one, one, ir.VectorType(first.type, kind.count)(None))
        vectors.append(value)
    return vectors


def of_width(width: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return `load` and `spread` for vectors of `width` numbers."""
    lanes = _Lanes(width)

    def load(_: Any, array: Any, row: Any) -> Any:
        """Return a row of a C-ordered array, taken as (rows, width)."""

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, array, values, lanes), align=8)

        return lanes(array, types.intp), build

    def spread(_: Any, number: Any) -> Any:
        """Return one number in every lane."""
        return lanes(types.float64), lambda *given: _as_vectors(*given)[0]

    return _compiled(load), _compiled(spread)


load, spread = of_width(LANES)


@_compiled
def store(_: Any, array: Any, row: Any, vector: Any) -> Any:
    """Set a row of a C-ordered array, taken as (rows, width)."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values, vector), align=8)

    return types.void(array, types.intp, vector), build


@_compiled
def prefetch(_: Any, array: Any, place: Any) -> Any:
    """Start to bring a number of a flattened array into the cache. Past the end, it is harmless."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.gep(
            context.make_array(array)(context, builder, values[0]).data, values[1:]
        )
        # For reading, into every level, as data.
        given = [builder.bitcast(address, cgutils.voidptr_t), *map(ir.IntType(32), (0, 3, 1))]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in given])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), given
        )

    return types.void(array, types.intp), build


@compiler(nogil=True)
def aligned(rows: int, width: int) -> Floats:
    """Return empty rows that start at a cache line: a vector across two takes twice as long."""
    numbers = np.empty(rows * width + LANES)
    skip = -(np.int64(numbers.ctypes.data) // 8) % LANES
    return numbers[skip : skip + rows * width].reshape(rows, width)


def _define(function: Callable[..., Any], instruction: str) -> None:
    def result(left: Any, right: Any) -> Any:
        vectors = {left, right} - {types.float64}
        return kind if len(vectors) == 1 and isinstance(kind := vectors.pop(), _Lanes) else None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _as_vectors(context, builder, signature, values)
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    type_callable(function)(lambda _: result)
    for kinds in (_Lanes, _Lanes), (_Lanes, types.float64), (types.float64, _Lanes):
        lower_builtin(function, *kinds)(build)


for _name in "add", "sub", "mul":
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")
_define(operator.truediv, "fdiv")


@_compiled
def where_above(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `np.where(left > right, then, otherwise)`. Any three may be numbers."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right, *choices = _as_vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    given = left, right, then, otherwise
    return next(kind for kind in given if isinstance(kind, _Lanes))(*given), build


@_compiled
def largest(_: Any, vector: Any) -> Any:
    """Return the largest number of any lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (rest,), place = values, ir.IntType(32)
        while half := rest.type.count // 2:
            halves = (ir.VectorType(place, half)([*range(at, at + half)]) for at in (0, half))
            low, high = (builder.shuffle_vector(rest, rest, each) for each in halves)
            rest = builder.select(builder.fcmp_ordered(">", low, high), low, high)
        return builder.extract_element(rest, place(0))

    return types.float64(vector), build


@_compiled
def exp(_: Any, power: Any, least: Any, most: Any) -> Any:
    """Return `exp(power)` to rounding, with `power` held within limits no wider than ±700."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, least, most = _as_vectors(context, builder, signature, values)

        def every(number: float, kind: Any = x.type) -> Any:
            return kind([number] * kind.count)

        def multiply_add(left: Any, right: Any, addend: Any) -> Any:
            product = builder.fmul(left, right, flags=["contract"])
            return builder.fadd(product, addend, flags=["contract"])

        for beyond, limit in ("<", least), (">", most):
            x = builder.select(builder.fcmp_ordered(beyond, x, limit), limit, x)
        rounded = multiply_add(x, every(1 / math.log(2)), every(_ROUNDER))
        doublings = builder.fsub(rounded, every(_ROUNDER))
        for part in _LOG_2:
            x = multiply_add(doublings, every(-part), x)
        series = every(SERIES[12])
        for term in (*SERIES[11::-1], 1.0):
            series = multiply_add(series, x, every(term))
        whole = ir.VectorType(ir.IntType(64), x.type.count)
        bits = builder.shl(builder.bitcast(rounded, whole), every(52, whole))
        return builder.fmul(series, builder.bitcast(bits, x.type))

    return power(power, types.float64, types.float64), build
