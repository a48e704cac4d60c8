"""Loads and stores of lanes, by address.

Kernels take addresses and byte strides in place of typed arrays. One compiled signature then
reads float32 and float64, in any layout, broadcast or read-only, where it lies. The caller keeps
the arrays alive, and passes only offsets inside them.
"""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from xmoments._kernels.codegen.compiler import inline
from xmoments._kernels.codegen.lanes import VECTOR, WIDTH, lanes_type, pack

_INT = ir.IntType(64)
_INT32 = ir.IntType(32)
_DOUBLE = ir.DoubleType()


class Source(NamedTuple):
    """An array of float32 or float64, and the bytes from one lane's number to the next."""

    address: int
    itemsize: int
    step: int


def source(array: NDArray[Any], step: int) -> Source:
    """Describe an array to a kernel."""
    return Source(array.ctypes.data, array.itemsize, int(step))


@inline
def moved(array: Source, offset: int) -> Source:
    """Return the source that starts so many bytes further on."""
    return Source(array.address + offset, array.itemsize, array.step)


def _pointer(builder: Any, address: Any, kind: Any) -> Any:
    return builder.inttoptr(address, kind.as_pointer())


def _load(builder: Any, address: Any, kind: Any, wide: Any) -> Any:
    value = builder.load(_pointer(builder, address, kind), align=1)
    return value if kind == wide else builder.fpext(value, wide)


def _load_each(builder: Any, addresses: list[Any], kind: Any) -> Any:
    return pack(builder, [_load(builder, address, kind, _DOUBLE) for address in addresses])


def _either(builder: Any, condition: Any, yes: Any, no: Any) -> Any:
    """Emit a branch between two functions that each emit a vector."""
    result = cgutils.alloca_once(builder, VECTOR)
    with builder.if_else(condition) as branches:
        for branch, emit in zip(branches, (yes, no), strict=True):
            with branch:
                builder.store(emit(), result)
    return builder.load(result)


def _by_itemsize(builder: Any, itemsize: Any, emit: Any) -> Any:
    double = builder.icmp_signed("==", itemsize, _INT(8))
    return _either(builder, double, lambda: emit(_DOUBLE), lambda: emit(ir.FloatType()))


def _strided(builder: Any, start: Any, step: Any, count: Any) -> list[Any]:
    """Emit the address of each lane. Those from `count` on repeat the first."""
    inside = [builder.icmp_signed("<", _INT(lane), count) for lane in range(WIDTH)]
    ahead = [builder.add(start, builder.mul(step, _INT(lane))) for lane in range(WIDTH)]
    return [start] + [builder.select(inside[i], ahead[i], start) for i in range(1, WIDTH)]


def _scattered(builder: Any, start: Any, offsets: Any) -> list[Any]:
    numbers = [builder.extract_element(offsets, _INT32(lane)) for lane in range(WIDTH)]
    return [builder.add(start, builder.fptosi(number, _INT)) for number in numbers]


@intrinsic
def read(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """Load up to `count` numbers of a `Source`, from a byte offset on."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, itemsize, step = cgutils.unpack_tuple(builder, args[0])
        start, count = builder.add(address, args[1]), args[2]
        whole = builder.icmp_signed(">=", count, _INT(WIDTH))

        def load(kind: Any) -> Any:
            adjacent = builder.icmp_signed("==", step, _INT(8 if kind == _DOUBLE else 4))
            return _either(
                builder,
                builder.and_(whole, adjacent),
                lambda: _load(builder, start, ir.VectorType(kind, WIDTH), VECTOR),
                lambda: _either(
                    builder,
                    builder.icmp_signed("==", step, _INT(0)),
                    lambda: pack(builder, [_load(builder, start, kind, _DOUBLE)] * WIDTH),
                    lambda: _load_each(builder, _strided(builder, start, step, count), kind),
                ),
            )

        return _by_itemsize(builder, itemsize, load)

    return lanes_type(array, types.int64, types.int64), lower


@intrinsic
def word(_: Any, address: Any) -> Any:
    """Load one int64, without the index arithmetic of an array."""
    return types.int64(types.int64), lambda _, builder, __, args: _load(
        builder, args[0], _INT, _INT
    )


@intrinsic
def first_lane(_: Any, lanes: Any) -> Any:
    """Return the whole number in the first lane."""
    return types.int64(lanes), lambda _, b, __, args: _scattered(b, _INT(0), args[0])[0]


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Ask for memory that will be read soon. Any address is harmless."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(builder, args[0], ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # "convergent" keeps LLVM from unrolling the loop around it, which spills the sums.
        builder.call(function, [pointer, _INT32(0), _INT32(3), _INT32(1)], attrs=["convergent"])
        return context.get_dummy_value()

    return types.void(types.int64), lower


# A record is a named tuple of lanes. In memory its float64 fields lie `pitch` bytes apart.


def _record_type(cls: Any) -> Any:
    return types.NamedUniTuple(lanes_type, len(cls.instance_class._fields), cls.instance_class)


def _fields(builder: Any, record: Any, address: Any, pitch: Any) -> list[Any]:
    return [builder.add(address, builder.mul(pitch, _INT(i))) for i in range(len(record))]


@intrinsic
def zeros(_: Any, cls: Any) -> Any:
    """Return a record of zeros."""
    record = _record_type(cls)
    return record(cls), lambda context, *_: context.get_constant_null(record)


@intrinsic
def load_record(_: Any, cls: Any, address: Any, pitch: Any) -> Any:
    """Load a record whose lanes are adjacent."""
    record = _record_type(cls)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        starts = _fields(builder, record, *args[1:])
        fields = [_load(builder, start, VECTOR, VECTOR) for start in starts]
        return context.make_tuple(builder, record, fields)

    return record(cls, types.int64, types.int64), lower


@intrinsic
def gather_record(_: Any, cls: Any, address: Any, pitch: Any, offsets: Any) -> Any:
    """Load a record at a byte offset for each lane."""
    record = _record_type(cls)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = [_fields(builder, record, a, args[2]) for a in _scattered(builder, *args[1::2])]
        fields = [_load_each(builder, list(field), _DOUBLE) for field in zip(*lanes, strict=True)]
        return context.make_tuple(builder, record, fields)

    return record(cls, types.int64, types.int64, offsets), lower


@intrinsic
def store_record(_: Any, record: Any, address: Any, pitch: Any, count: Any) -> Any:
    """Store up to `count` lanes of a record, adjacent."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        starts = _fields(builder, record, args[1], args[2])
        fields = list(zip(cgutils.unpack_tuple(builder, args[0]), starts, strict=True))
        with builder.if_else(builder.icmp_signed(">=", args[3], _INT(WIDTH))) as (whole, part):
            with whole:
                for vector, start in fields:
                    builder.store(vector, _pointer(builder, start, VECTOR), align=1)
            with part, cgutils.for_range(builder, args[3]) as lane:
                for vector, start in fields:
                    address = builder.add(start, builder.mul(lane.index, _INT(8)))
                    number = builder.extract_element(vector, lane.index)
                    builder.store(number, _pointer(builder, address, _DOUBLE))
        return context.get_dummy_value()

    return types.void(record, types.int64, types.int64, types.int64), lower


@intrinsic
def scatter_record(_: Any, record: Any, address: Any, pitch: Any, offsets: Any) -> Any:
    """Store a record at a byte offset for each lane."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = [_fields(builder, record, a, args[2]) for a in _scattered(builder, *args[1::2])]
        for field, vector in enumerate(cgutils.unpack_tuple(builder, args[0])):
            for lane, addresses in enumerate(lanes):
                number = builder.extract_element(vector, _INT32(lane))
                builder.store(number, _pointer(builder, addresses[field], _DOUBLE))
        return context.get_dummy_value()

    return types.void(record, types.int64, types.int64, offsets), lower
