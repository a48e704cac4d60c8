"""Lets kernels call the methods of a family, which are plain Python.

While a kernel compiles, a method runs on stand-ins that emit each operation as LLVM IR. It may
therefore use loops, dicts and classes: numba sees none of them, and they cost nothing.
"""

import inspect
from collections.abc import Callable
from typing import Any, get_args

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    signature,
)
from numba.extending import lower_builtin, models, register_model, typeof_impl

from xmoments._kernels.codegen.lanes import (
    INT,
    LANES,
    MASK,
    OPERATORS,
    TRUTHS,
    VECTOR,
    WIDTH,
    lowering,
    spread,
)
from xmoments._stats import arithmetic
from xmoments._stats.fading import Fading
from xmoments._stats.family import Family
from xmoments._stats.leaving_out import LeavingOut
from xmoments._stats.request import Estimators

_BITS = ir.VectorType(INT, WIDTH)


class _Traced:
    """Stands in for a float or a bool."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def emit(self, instruction: Callable[..., Any], *operands: Any) -> "_Traced":
        return _Traced(self.builder, instruction(self.builder, *map(_vector, operands)))

    def on_bits(self, instruction: Callable[..., Any], *operands: Any) -> "_Traced":
        """Emit an instruction on the bits of floats. A true bool has all of them set."""
        b, vectors = self.builder, map(_vector, operands)
        bits = [(b.sext if v.type == TRUTHS else b.bitcast)(v, _BITS) for v in vectors]
        return _Traced(b, b.bitcast(instruction(b, *bits), VECTOR))

    def __pow__(self, k: int) -> Any:
        return 1.0 if k == 0 else self if k == 1 else self ** (k // 2) * self ** (k - k // 2)

    def __bool__(self) -> bool:
        raise TypeError("a part can't branch on a number; choose with where()")


def _vector(value: Any) -> Any:
    if isinstance(value, _Traced):
        return value.value
    return TRUTHS([int(value)] * WIDTH) if type(value) is bool else VECTOR([float(value)] * WIDTH)


for _name, (_, _emit) in OPERATORS.items():
    setattr(_Traced, f"__{_name.rstrip('_')}__", lambda a, b, emit=_emit: a.emit(emit, a, b))
    setattr(_Traced, f"__r{_name.rstrip('_')}__", lambda a, b, emit=_emit: a.emit(emit, b, a))


def _sqrt(builder: Any, x: Any) -> Any:
    kind = ir.FunctionType(VECTOR, [VECTOR])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), [x]
    )


def _rough_inverse(builder: Any, bits: Any) -> Any:
    return builder.sub(
        _BITS([0x7FE << 52] * WIDTH), builder.and_(bits, _BITS([0x7FF << 52] * WIDTH))
    )


_IR = ir.IRBuilder
arithmetic.where.register(_Traced, lambda mask, yes, no: mask.emit(_IR.select, mask, yes, no))
arithmetic.sqrt.register(_Traced, lambda x: x.emit(_sqrt, x))
arithmetic.counted.register(_Traced, lambda mask, tally: mask.on_bits(_IR.sub, tally, mask))
arithmetic.nan_if.register(_Traced, lambda mask, x: mask.on_bits(_IR.or_, x, mask))
arithmetic.either.register(_Traced, lambda a, b: a.on_bits(_IR.or_, a, b))
arithmetic.nan_if_both.register(_Traced, lambda a, b: a.on_bits(_IR.and_, a, b))
arithmetic.rough_inverse.register(_Traced, lambda x: x.on_bits(_rough_inverse, x))


class _Constant(types.Dummy):
    """The type of one family, estimator or scan, which is known when a kernel compiles."""

    def __init__(self, constant: Any) -> None:
        self.constant = constant
        super().__init__(f"xmoments.{constant!r}")


register_model(_Constant)(models.OpaqueModel)


def _type_for(annotation: Any, owner: Any) -> Any:
    if get_args(annotation):
        return types.Tuple([_type_for(own, owner) for own in get_args(annotation)])
    if annotation in (float, bool):
        return LANES if annotation is float else MASK
    return types.UniTuple(LANES, len(owner.layout[annotation]))


@infer_getattr
class _Methods(AttributeTemplate):
    key = _Constant

    def generic_resolve(self, kind: _Constant, name: str) -> Any:
        method = getattr(type(kind.constant), name)
        result = _type_for(method.__annotations__["return"], kind.constant)

        class Typing(AbstractTemplate):
            key = method

            def generic(self, args: Any, kwargs: Any) -> Any:
                return signature(result, *args, recvr=kind)

        return types.BoundFunction(Typing, kind)


def _traced(method: Any) -> Callable[..., Any]:
    def emit(builder: Any, owner: Any, *values: Any) -> Any:
        def enter(annotation: Any, value: Any) -> Any:
            if not isinstance(value, list):
                return _Traced(builder, spread(builder, value))
            names = zip(owner.layout[annotation], value, strict=True)
            return annotation({name: _Traced(builder, field) for name, field in names})

        def leave(annotation: Any, value: Any) -> Any:
            if isinstance(value, arithmetic.Record):
                return [_vector(value[name]) for name in owner.layout[annotation]]
            return (
                list(map(leave, get_args(annotation), value))
                if get_args(annotation)
                else _vector(value)
            )

        found = method(owner, *map(enter, method.__annotations__.values(), values))
        return leave(method.__annotations__["return"], found)

    return emit


for _class in Family, Estimators, LeavingOut, Fading:
    typeof_impl.register(_class)(lambda constant, _: _Constant(constant))
    for _name, _method in inspect.getmembers(_class, inspect.isfunction):
        lower_builtin(_method, _Constant, types.VarArg(types.Any))(lowering(_traced(_method)))
