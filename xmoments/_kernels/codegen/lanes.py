"""Four float64 numbers that are computed on at once, in SIMD lanes.

LLVM won't vectorise a recurrence, or a sum that it may not reorder. With this type the kernels
say what goes in each lane, and LLVM maps it to whatever vector registers the processor has.
A record is a tuple of lanes.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

WIDTH = 4
#: Bytes between the fields of a record in a kernel's scratch space.
PITCH = 8 * WIDTH

#: What kernels annotate with: these exist only in compiled code.
Lanes: TypeAlias = Any

VECTOR, TRUTHS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(1), WIDTH)
INT, INT32 = ir.IntType(64), ir.IntType(32)


class _LanesType(types.Type):
    pass


LANES, MASK = _LanesType("xmoments.Lanes"), _LanesType("xmoments.Mask")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR if kind == LANES else TRUTHS)


def lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `emit(builder, *values)` for numba, with lists in the place of its tuples."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def unpacked(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return list(map(unpacked, kind, cgutils.unpack_tuple(builder, value, len(kind))))
            return getattr(kind, "constant", value)

        def packed(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, list(map(packed, kind, value)))
            return context.get_dummy_value() if value is None else value

        return packed(signature.return_type, emit(builder, *map(unpacked, signature.args, args)))

    return lower


def emitted(result: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Let kernels call a function that emits LLVM IR. They leave out its first argument.

    `result` is the type that it returns, or the place of the argument whose type that is, or a
    function of the arguments' types.
    """

    def register(emit: Callable[..., Any]) -> Callable[..., Any]:
        class Typing(AbstractTemplate):
            key = emit

            def generic(self, args: Any, kwargs: Any) -> Any:
                if isinstance(result, types.Type):
                    return result(*args)
                return (args[result] if isinstance(result, int) else result(*args))(*args)

        infer_global(emit, types.Function(Typing))
        lower_builtin(emit, types.VarArg(types.Any))(lowering(emit))
        return emit

    return register


def pack(builder: Any, numbers: list[Any]) -> Any:
    """Emit a vector of these numbers."""
    vector = ir.Constant(VECTOR, ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, INT32(lane))
    return vector


@emitted(LANES)
def spread(builder: Any, number: Any) -> Any:
    """Put a number in every lane."""
    if isinstance(number.type, ir.VectorType):
        return number
    is_whole = isinstance(number.type, ir.IntType)
    return pack(builder, [builder.sitofp(number, VECTOR.element) if is_whole else number] * WIDTH)


def _arithmetic(name: str) -> Callable[..., Any]:
    # "contract" allows fused multiply-adds, and no reordering.
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(sign: str) -> Callable[..., Any]:
    name = "fcmp_unordered" if sign == "!=" else "fcmp_ordered"
    return lambda builder, a, b: getattr(builder, name)(sign, a, b)


#: For each operator, the type of its result and what emits it.
OPERATORS = {
    **{n: (LANES, _arithmetic("f" + n[-3:])) for n in ("add", "sub", "mul", "truediv")},
    **{
        n: (MASK, _comparison(s))
        for n, s in {"lt": "<", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items()
    },
    **{n: (MASK, getattr(ir.IRBuilder, n)) for n in ("and_", "or_", "xor")},
}


def _define(symbol: Any, result: Any, emit: Callable[..., Any]) -> None:
    @infer_global(symbol)
    class Typing(AbstractTemplate):
        def generic(self, args: Any, kwargs: Any) -> Any:
            return result(*args) if LANES in args or MASK in args else None

    lower = lowering(lambda builder, a, b: emit(builder, spread(builder, a), spread(builder, b)))
    for pair in (_LanesType,) * 2, (_LanesType, types.Number), (types.Number, _LanesType):
        lower_builtin(symbol, *pair)(lower)


for _name, _rule in OPERATORS.items():
    _define(getattr(operator, _name), *_rule)


@emitted(LANES)
def lanes_of(builder: Any, numbers: Any) -> Any:
    """Put a whole number in each lane."""
    return pack(builder, [builder.sitofp(number, VECTOR.element) for number in numbers])


@emitted(LANES)
def lane_numbers(builder: Any) -> Any:
    """Return 0, 1, 2, 3."""
    return VECTOR([float(lane) for lane in range(WIDTH)])


@emitted(lambda mask, yes, no: yes if isinstance(yes, types.BaseTuple) else LANES)
def where(builder: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Choose between numbers, lanes or records, lane by lane."""
    if isinstance(yes, list):
        return [builder.select(mask, a, b) for a, b in zip(yes, no, strict=True)]
    return builder.select(mask, spread(builder, yes), spread(builder, no))


@emitted(types.boolean)
def any_lane(builder: Any, mask: Any) -> Any:
    """Tell whether the mask holds in some lane."""
    bits = builder.bitcast(mask, ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@emitted(LANES)
def largest(builder: Any, vector: Any) -> Any:
    """Put the largest of the lanes, none of them NaN, in every lane."""
    for bit in range(WIDTH.bit_length() - 1):
        order = ir.VectorType(INT32, WIDTH)([lane ^ 1 << bit for lane in range(WIDTH)])
        other = builder.shuffle_vector(vector, vector, order)
        vector = builder.select(builder.fcmp_ordered(">", vector, other), vector, other)
    return vector


@emitted(1)
def largest_where(builder: Any, mask: Any, record: Any) -> Any:
    """Put each field's largest number among the lanes where the mask holds in every lane."""
    return [largest(builder, builder.select(mask, x, VECTOR([-1e308] * WIDTH))) for x in record]


@emitted(types.int64)
def first_lane(builder: Any, vector: Any) -> Any:
    """Return the whole number in the first lane."""
    return builder.fptosi(builder.extract_element(vector, INT32(0)), INT)
