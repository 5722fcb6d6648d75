"""Explicit float32 vectors for Numba.

Hot loops are written on these rather than left to the auto-vectoriser, so they cannot silently
fall back to scalar code. LLVM maps a vector onto the registers that the processor has: one
AVX-512 register, two AVX2 or four NEON ones. Vectors take ``+ - * /`` and unary minus.

Loads and stores address an array's memory by flat offset and check no bounds.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from mri_lra.core.arrays import Floats
from mri_lra.kernels.jit import kernel

LANES = 16
QUAD = 4


# Untyped on purpose: callers see an intrinsic without its first parameter.
intrinsic: Any = extending.intrinsic

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"float32x{width}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.width))


def _call(builder: Any, name: str, *operands: Any) -> Any:
    """Call an LLVM intrinsic whose operands and result are all one vector type."""
    vector = operands[0].type
    signature = ir.FunctionType(vector, [vector] * len(operands))
    name = f"llvm.{name}.v{vector.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _address(context: Any, builder: Any, signature: Any, args: Any, width: int) -> Any:
    pointer = ir.VectorType(_FLOAT, width).as_pointer()
    return builder.bitcast(_element(context, builder, signature, args), pointer)


def _is_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    )


def _loader(width: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, width), align=4)

        return (_Vector(width)(array, offset), build) if _is_floats(array) else None

    return load


def _splatter(width: int) -> Any:
    @intrinsic
    def splat(_: Any, number: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = context.cast(builder, args[0], signature.args[0], types.float32)
            empty = ir.Constant(ir.VectorType(_FLOAT, width), ir.Undefined)
            return _shuffle(builder, builder.insert_element(empty, value, _INDEX(0)), [0] * width)

        return _Vector(width)(number), build

    return splat


load, load_quad = _loader(LANES), _loader(QUAD)
splat, splat_quad = _splatter(LANES), _splatter(QUAD)


@intrinsic
def load_splat(_: Any, array: Any, offset: Any) -> Any:
    """One element, in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        single = builder.load(_address(context, builder, signature, args, 1), align=4)
        return _shuffle(builder, single, [0] * LANES)

    return (_Vector(LANES)(array, offset), build) if _is_floats(array) else None


@intrinsic
def peek(_: Any, array: Any, offset: Any) -> Any:
    """One element of any type, without the test for a negative index that ``array[i]`` pays."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_element(context, builder, signature, args))

    return (array.dtype(array, offset), build) if array.layout == "C" else None


@intrinsic
def poke(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        converted = context.cast(builder, args[2], value, array.dtype)
        builder.store(converted, _element(context, builder, signature, args))

    return (types.void(array, offset, value), build) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector.width), align=4)

    return (types.void(array, offset, vector), build) if _is_floats(array) else None


def _lanewise(emit: Callable[..., Any], arity: int) -> Any:
    """An operation on `arity` vectors that `emit(builder, *vectors)` turns into LLVM code."""

    def typed(*vectors: Any) -> Any:
        if not all(isinstance(vector, _Vector) for vector in vectors):
            return None
        return vectors[0](*vectors), lambda _, builder, __, args: emit(builder, *args)

    # Numba reads the arity from the signature.
    return intrinsic(
        {
            1: lambda _, a: typed(a),
            2: lambda _, a, b: typed(a, b),
            3: lambda _, a, b, c: typed(a, b, c),
            4: lambda _, a, b, c, d: typed(a, b, c, d),
        }[arity]
    )


def _select_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


fma = _lanewise(lambda builder, a, b, c: _call(builder, "fmuladd", a, b, c), 3)
sqrt = _lanewise(lambda builder, a: _call(builder, "sqrt", a), 1)
absolute = _lanewise(lambda builder, a: _call(builder, "fabs", a), 1)
copysign = _lanewise(lambda builder, a, b: _call(builder, "copysign", a, b), 2)
minimum = _lanewise(lambda builder, a, b: _select_less(builder, a, b, a, b), 2)
maximum = _lanewise(lambda builder, a, b: _select_less(builder, a, b, b, a), 2)
where_less = _lanewise(_select_less, 4)  # (a, b, then, otherwise)


def _overload_binary(symbols: tuple[Any, ...], instruction: str) -> None:
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b), 2)

    def choose(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if isinstance(a, _Vector) and a == b else None

    for symbol in symbols:
        overload(symbol)(choose)


_overload_binary((operator.add, operator.iadd), "fadd")
_overload_binary((operator.sub, operator.isub), "fsub")
_overload_binary((operator.mul, operator.imul), "fmul")
_overload_binary((operator.truediv,), "fdiv")
_negate = _lanewise(lambda builder, a: builder.fneg(a), 1)


@overload(operator.neg)
def _overload_negation(a: Any) -> Any:
    def implementation(a: Any) -> Any:
        return _negate(a)

    return implementation if isinstance(a, _Vector) else None


def _reducer(combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def reduce(_: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = args[0]
            while (half := value.type.count // 2) >= 1:
                lower = _shuffle(builder, value, list(range(half)))
                value = combine(builder, lower, _shuffle(builder, value, [*range(half, 2 * half)]))
            return builder.extract_element(value, _INDEX(0))

        return types.float32(vector), build

    return reduce


lane_sum = _reducer(lambda builder, a, b: builder.fadd(a, b))
lane_max = _reducer(lambda builder, a, b: _select_less(builder, a, b, b, a))


@intrinsic
def lanes_less(_: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i says whether lane i of `a` is less than that of `b`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(a.width))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(a, b), build


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The index of the lowest bit that is set."""
    return types.int64(types.int64), lambda _, builder, __, args: builder.cttz(
        args[0], cgutils.true_bit
    )


def whole_vectors(count: int) -> int:
    """`count` rounded up to a multiple of the vector width."""
    return -(-count // LANES) * LANES


@kernel
def aligned(size: int | np.int64) -> Floats:
    """An uninitialised array that starts on a cache line, so that no vector straddles two."""
    raw = np.empty(size + LANES, np.float32)
    skip = (LANES - np.int64(raw.ctypes.data) // 4 % LANES) % LANES
    return raw[skip : skip + size]
