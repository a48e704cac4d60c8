"""A numba type for four float64 numbers that are computed on at once.

LLVM won't vectorise a recurrence, or a sum that it may not reorder. With this type the kernels
say what goes in each lane, and LLVM maps it to whatever vector registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

WIDTH = 4

#: What kernels annotate with: these exist only in compiled code.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any

VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):
    pass


class _MaskType(types.Type):
    pass


lanes_type = _LanesType("xmoments.Lanes")
_mask_type = _MaskType("xmoments.Mask")


@register_model(_LanesType)
@register_model(_MaskType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        llvm_type = VECTOR if numba_type == lanes_type else ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, numba_type, llvm_type)


def pack(builder: Any, numbers: list[Any]) -> Any:
    """Emit a vector of these numbers."""
    vector = ir.Constant(VECTOR, ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _emitter(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `emit(builder, *operands)` for numba, with plain numbers copied to every lane."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = [
            pack(builder, [context.cast(builder, arg, kind, types.float64)] * WIDTH)
            if isinstance(kind, types.Number)
            else arg
            for arg, kind in zip(args, signature.args, strict=True)
        ]
        return emit(builder, *operands)

    return lower


def _define(symbol: Any, operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    @infer_global(symbol)
    class Typing(AbstractTemplate):
        def generic(self, args: Any, kwargs: Any) -> Any:
            return result(*args) if operand in args else None

    own = type(operand)
    for pair in (own, own), (own, types.Number), (types.Number, own):
        lower_builtin(symbol, *pair)(_emitter(emit))


def _arithmetic(name: str) -> Callable[..., Any]:
    # "contract" allows fused multiply-adds, and no reordering.
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(sign: str) -> Callable[..., Any]:
    name = "fcmp_unordered" if sign == "!=" else "fcmp_ordered"
    return lambda builder, a, b: getattr(builder, name)(sign, a, b)


def _union_of_bits(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.or_(builder.bitcast(a, _BITS), builder.bitcast(b, _BITS))
    return builder.bitcast(bits, VECTOR)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), lanes_type, lanes_type, _arithmetic(_instruction))
for _name, _sign in {"lt": "<", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define(getattr(operator, _name), lanes_type, _mask_type, _comparison(_sign))
_define(operator.and_, _mask_type, _mask_type, lambda builder, a, b: builder.and_(a, b))
_define(operator.or_, _mask_type, _mask_type, lambda builder, a, b: builder.or_(a, b))
_define(operator.or_, lanes_type, lanes_type, _union_of_bits)


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """Put a number in every lane."""
    return lanes_type(number), _emitter(lambda builder, vector: vector)


@intrinsic
def lane_numbers(_: Any) -> Any:
    """Return 0, 1, 2, 3."""
    return lanes_type(), _emitter(lambda builder: VECTOR([float(i) for i in range(WIDTH)]))


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Choose lane by lane."""
    return lanes_type(mask, yes, no), _emitter(lambda builder, *args: builder.select(*args))


@intrinsic
def nan_where(_: Any, mask: Any) -> Any:
    """Return NaN, with every bit set, where the mask holds and zero elsewhere. It costs nothing."""
    return lanes_type(mask), _emitter(lambda b, mask: b.bitcast(b.sext(mask, _BITS), VECTOR))


@intrinsic
def next_float(_: Any, lanes: Any, mask: Any) -> Any:
    """Step positive numbers up to the next float where the mask holds, in one instruction."""

    def emit(builder: Any, vector: Any, mask: Any) -> Any:
        bits = builder.sub(builder.bitcast(vector, _BITS), builder.sext(mask, _BITS))
        return builder.bitcast(bits, VECTOR)

    return lanes_type(lanes, mask), _emitter(emit)


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    """Tell whether the mask holds in some lane."""

    def emit(builder: Any, mask: Any) -> Any:
        bits = builder.bitcast(mask, ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), _emitter(emit)


@intrinsic
def largest(_: Any, lanes: Any) -> Any:
    """Put the largest of the lanes, none of them NaN, in every lane."""

    def emit(builder: Any, vector: Any) -> Any:
        for bit in range(WIDTH.bit_length() - 1):
            order = ir.VectorType(ir.IntType(32), WIDTH)([i ^ 1 << bit for i in range(WIDTH)])
            other = builder.shuffle_vector(vector, vector, order)
            vector = builder.select(builder.fcmp_ordered(">", vector, other), vector, other)
        return vector

    return lanes_type(lanes), _emitter(emit)


@intrinsic
def rough_inverse(_: Any, lanes: Any) -> Any:
    """Return the power of two that brings a positive number between 1 and 2."""

    def emit(builder: Any, vector: Any) -> Any:
        exponent = builder.and_(builder.bitcast(vector, _BITS), _BITS([0x7FF << 52] * WIDTH))
        return builder.bitcast(builder.sub(_BITS([0x7FE << 52] * WIDTH), exponent), VECTOR)

    return lanes_type(lanes), _emitter(emit)
