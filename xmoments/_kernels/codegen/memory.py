"""Loads and stores of lanes, by address.

Kernels take addresses and byte strides in place of typed arrays. One compiled signature then
reads float32 and float64, in any layout, broadcast or read-only, where it lies. The caller keeps
the arrays alive, and passes only offsets inside them. `arrays` is a `Strided` for each input.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from xmoments._kernels.codegen.lanes import INT, INT32, LANES, VECTOR, WIDTH, emitted, pack

_DOUBLE = VECTOR.element


def load(b: Any, address: Any, kind: Any, wide: Any) -> Any:
    """Emit a load of one type, widened to another."""
    value = b.load(b.inttoptr(address, kind.as_pointer()), align=1)
    return value if kind == wide else b.fpext(value, wide)


def store(b: Any, value: Any, address: Any) -> None:
    """Emit a store."""
    b.store(value, b.inttoptr(address, value.type.as_pointer()), align=1)


def at(b: Any, address: Any, steps: Any, step: Any) -> Any:
    """Emit the address so many steps further on."""
    return b.add(address, b.mul(INT(steps) if isinstance(steps, int) else steps, step))


def branch(
    b: Any, condition: Any, yes: Callable[[], Any], no: Callable[[], Any], kind: Any = VECTOR
) -> Any:
    """Emit a branch between two functions that each emit a vector."""
    result = cgutils.alloca_once(b, kind)
    with b.if_else(condition) as branches:
        for way, emit in zip(branches, (yes, no), strict=True):
            with way:
                b.store(emit(), result)
    return b.load(result)


@emitted(LANES)
def read(b: Any, array: Any, count: Any) -> Any:
    """Load up to `count` numbers of one array. Lanes beyond that repeat the first."""
    start, itemsize, step = array

    def strided(kind: Any) -> Any:
        inside = [b.icmp_signed("<", INT(lane), count) for lane in range(WIDTH)]
        places = [b.select(inside[i], at(b, start, i, step), start) for i in range(1, WIDTH)]
        return gathered(b, [start, *places], kind)

    def lanes(kind: Any) -> Any:
        size = INT(8 if kind == _DOUBLE else 4)
        whole = b.and_(b.icmp_signed(">=", count, INT(WIDTH)), b.icmp_signed("==", step, size))
        return branch(
            b,
            whole,
            lambda: load(b, start, ir.VectorType(kind, WIDTH), VECTOR),
            lambda: branch(
                b,
                b.icmp_signed("==", step, INT(0)),
                lambda: _one(b, start, kind),
                lambda: strided(kind),
            ),
        )

    return by_itemsize(b, itemsize, lanes)


def _one(b: Any, address: Any, kind: Any) -> Any:
    return pack(b, [load(b, address, kind, _DOUBLE)] * WIDTH)


def by_itemsize(b: Any, itemsize: Any, emit: Callable[[Any], Any], result: Any = VECTOR) -> Any:
    """Emit a vector for float64 and one for float32, and the choice between them."""
    if isinstance(itemsize, ir.Constant):
        return emit(_DOUBLE if itemsize.constant == 8 else ir.FloatType())
    is_double = b.icmp_signed("==", itemsize, INT(8))
    return branch(b, is_double, lambda: emit(_DOUBLE), lambda: emit(ir.FloatType()), result)


def gathered(b: Any, places: list[Any], kind: Any) -> Any:
    """Emit a vector of the numbers at these addresses."""
    return pack(b, [load(b, place, kind, _DOUBLE) for place in places])


def _point_type(arrays: Any, _: Any) -> Any:
    return types.UniTuple(LANES, len(arrays))


@emitted(_point_type)
def read_points(b: Any, arrays: Any, count: Any) -> Any:
    """Load up to `count` points, one in each lane."""
    return [read(b, array, count) for array in arrays]


@emitted(_point_type)
def read_point(b: Any, arrays: Any, index: Any) -> Any:
    """Load one point into every lane."""
    return [by_itemsize(b, size, partial(_one, b, at(b, x, index, n))) for x, size, n in arrays]


@emitted(_point_type)
def read_rows(b: Any, arrays: Any, rows: Any) -> Any:
    """Load a point into each lane, given the index of each."""
    return [
        by_itemsize(b, itemsize, partial(gathered, b, [at(b, start, row, step) for row in rows]))
        for start, itemsize, step in arrays
    ]


@emitted(0)
def stepped(b: Any, arrays: Any, steps: Any) -> Any:
    """Return the arrays that start so many steps further on."""
    return [[at(b, start, steps, step), itemsize, step] for start, itemsize, step in arrays]


@emitted(0)
def moved(b: Any, arrays: Any, strides: Any, times: Any) -> Any:
    """Return the arrays moved on by a multiple of these strides, one for each."""
    return [[at(b, own[0], times, n), *own[1:]] for own, n in zip(arrays, strides, strict=False)]


@emitted(0)
def shifted(b: Any, arrays: Any, offsets: Any) -> Any:
    """Return the arrays moved on by their entries in the row of byte offsets at this address."""
    moves = (word(b, at(b, offsets, i, INT(8))) for i in range(len(arrays)))
    return [[b.add(array[0], move), *array[1:]] for array, move in zip(arrays, moves, strict=True)]


@emitted(0)
def with_layout(b: Any, arrays: Any, layout: Any) -> Any:
    """Put the constants of a `fixed_layout`, if there is one, into the arrays, for LLVM to fold."""
    return [
        [array[0], *own, *array[1 + len(own) :]] for array, own in zip(arrays, layout, strict=False)
    ] or arrays


@emitted(types.int64)
def word(b: Any, address: Any) -> Any:
    """Load one int64, without the index arithmetic of an array."""
    return load(b, address, INT, INT)


@emitted(types.void)
def prefetch(b: Any, wanted: Any) -> None:
    """Ask for an address, or the starts of some arrays, that will be read soon. Any is harmless."""
    _prefetch(b, wanted, 3)


@emitted(types.void)
def prefetch_far(b: Any, wanted: Any) -> None:
    """Do so for what is read a while later, and may wait in the second level of the cache."""
    _prefetch(b, wanted, 2)


def _prefetch(b: Any, wanted: Any, level: int) -> None:
    for address, *_, step in wanted if isinstance(wanted, list) else [(wanted, INT(1))]:
        pointer = b.inttoptr(address, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(b.module, kind, "llvm.prefetch.p0")
        with b.if_then(b.icmp_signed("!=", step, INT(0))):  # what is broadcast is in cache
            # "convergent" keeps LLVM from unrolling the loop around it, which spills the sums.
            b.call(function, [pointer, INT32(0), INT32(level), INT32(1)], attrs=["convergent"])


# In memory, the float64 fields of a record lie `pitch` bytes apart. A load returns a record of the
# same kind as `like`.


def _lane_starts(b: Any, address: Any, offsets: Any) -> list[Any]:
    return [
        b.add(address, b.fptosi(b.extract_element(offsets, INT32(i)), INT)) for i in range(WIDTH)
    ]


@emitted(0)
def load_record(b: Any, like: Any, address: Any, pitch: Any) -> Any:
    """Load a record whose lanes are adjacent."""
    return [load(b, at(b, address, i, pitch), VECTOR, VECTOR) for i in range(len(like))]


@emitted(0)
def gather_record(b: Any, like: Any, address: Any, pitch: Any, offsets: Any) -> Any:
    """Load a record at a byte offset for each lane."""
    starts = _lane_starts(b, address, offsets)
    fields = ([at(b, start, i, pitch) for start in starts] for i in range(len(like)))
    return [gathered(b, lanes, _DOUBLE) for lanes in fields]


@emitted(types.void)
def store_record(b: Any, record: Any, address: Any, pitch: Any, count: Any) -> None:
    """Store up to `count` lanes of a record, adjacent."""
    fields = [(vector, at(b, address, i, pitch)) for i, vector in enumerate(record)]
    with b.if_else(b.icmp_signed(">=", count, INT(WIDTH))) as (whole, part):
        with whole:
            for vector, start in fields:
                store(b, vector, start)
        with part, cgutils.for_range(b, count) as lane:
            for vector, start in fields:
                store(b, b.extract_element(vector, lane.index), at(b, start, lane.index, INT(8)))


@emitted(types.void)
def scatter_record(b: Any, record: Any, address: Any, pitch: Any, offsets: Any) -> None:
    """Store a record at a byte offset for each lane."""
    starts = _lane_starts(b, address, offsets)
    for i, vector in enumerate(record):
        for lane, start in enumerate(starts):
            store(b, b.extract_element(vector, INT32(lane)), at(b, start, i, pitch))
