"""Loads that give each lane a stretch of points or a slot of its own, wherever that lies.

A table of stretches has a row for each lane: an offset in each input, and then the first step that
may be read and the first that may not.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types

from xmoments._kernels.codegen.lanes import (
    INT,
    INT32,
    LANES,
    MASK,
    VECTOR,
    WIDTH,
    emitted,
    lanes_of,
    spread,
)
from xmoments._kernels.codegen.memory import (
    at,
    branch,
    by_itemsize,
    gathered,
    load,
    shifted,
    store,
    word,
)

_DOUBLE, _TWO = VECTOR.element, ir.VectorType(VECTOR.element, 2 * WIDTH)
_HALVES, _ALTERNATE = ([0, 1, 4, 5], [2, 3, 6, 7]), ([0, 4, 2, 6], [1, 5, 3, 7])


def _stretches_type(arrays: Any, _: Any) -> Any:
    return types.UniTuple(types.Tuple([arrays, types.int64, types.int64]), WIDTH)


def _point_type(stretches: Any, *_: Any) -> Any:
    return types.UniTuple(LANES, len(stretches[0][0]))


@emitted(_stretches_type)
def stretches_at(b: Any, arrays: Any, table: Any) -> Any:
    """Return each lane's arrays and bounds, from the table at this address."""
    rows = (at(b, table, lane, INT(8 * len(arrays) + 16)) for lane in range(WIDTH))
    bounds = len(arrays), len(arrays) + 1
    return [
        [shifted(b, arrays, row), *(word(b, at(b, row, i, INT(8))) for i in bounds)] for row in rows
    ]


def _shuffled(b: Any, first: Any, second: Any, order: Any) -> Any:
    return b.shuffle_vector(first, second, ir.VectorType(INT32, len(order))(list(order)))


@emitted(lambda stretches, _: types.Tuple([_point_type(stretches), MASK]))
def read_within(b: Any, stretches: Any, step: Any) -> Any:
    """Load a step of each stretch, or else its nearest, and tell in which lanes it lies inside."""
    steps = []
    for _, first, stop in stretches:
        own = b.select(b.icmp_signed("<", step, stop), step, b.sub(stop, INT(1)))
        steps.append(b.select(b.icmp_signed("<", own, first), first, own))
    point = []
    for arrays in zip(*(arrays for arrays, _, _ in stretches), strict=True):
        places = [at(b, own[0], i, arrays[0][2]) for own, i in zip(arrays, steps, strict=True)]
        point.append(by_itemsize(b, arrays[0][1], partial(gathered, b, places)))
    firsts, stops = (lanes_of(b, [own[i] for own in stretches]) for i in (1, 2))
    here = spread(b, step)
    return [point, b.and_(b.fcmp_ordered(">=", here, firsts), b.fcmp_ordered("<", here, stops))]


@emitted(lambda stretches, _: types.UniTuple(_point_type(stretches), 2))
def read_two(b: Any, stretches: Any, step: Any) -> Any:
    """Load a step and the next, which every stretch must hold."""
    points = []
    for arrays in zip(*(arrays for arrays, _, _ in stretches), strict=True):
        _, itemsize, stride = arrays[0]
        places = [at(b, own[0], step, stride) for own in arrays]

        def adjacent(kind: Any, places: Any = places) -> Any:
            """Transposing pairs takes a third of the shuffles that single numbers would."""
            wide = ir.VectorType(_DOUBLE, 2)
            pairs = [load(b, place, ir.VectorType(kind, 2), wide) for place in places]
            even, odd = (_shuffled(b, pairs[i], pairs[i + 2], range(4)) for i in (0, 1))
            return _shuffled(b, even, odd, [0, 4, 2, 6, 1, 5, 3, 7])

        def apart(kind: Any, places: Any = places, stride: Any = stride) -> Any:
            later = [b.add(place, stride) for place in places]
            return _shuffled(b, gathered(b, places, kind), gathered(b, later, kind), range(8))

        both = branch(
            b,
            b.icmp_signed("==", stride, itemsize),
            partial(by_itemsize, b, itemsize, adjacent, _TWO),
            partial(by_itemsize, b, itemsize, apart, _TWO),
            _TWO,
        )
        points.append([_shuffled(b, both, both, range(i, i + WIDTH)) for i in (0, WIDTH)])
    return [list(own) for own in zip(*points, strict=True)]


# A slot holds the fields of some records side by side, and is a whole number of vectors long.


def _transposed(b: Any, rows: list[Any]) -> list[Any]:
    halves = [[_shuffled(b, rows[i], rows[i + 2], own) for i in (0, 1)] for own in _HALVES]
    return [_shuffled(b, even, odd, order) for even, odd in halves for order in _ALTERNATE]


@emitted(0)
def read_slots(b: Any, like: Any, places: Any) -> Any:
    """Load a tuple of records, from each lane's own address."""
    fields = iter(
        [
            field
            for i in range(0, sum(map(len, like)), WIDTH)
            for field in _transposed(
                b, [load(b, at(b, x, i, INT(8)), VECTOR, VECTOR) for x in places]
            )
        ]
    )
    return [[next(fields) for _ in record] for record in like]


@emitted(types.void)
def write_slots(b: Any, records: Any, places: Any) -> None:
    """Store a tuple of records, at each lane's own address."""
    fields = [field for record in records for field in record]
    for i in range(0, len(fields), WIDTH):
        four = [fields[min(i + j, len(fields) - 1)] for j in range(WIDTH)]
        for vector, place in zip(_transposed(b, four), places, strict=True):
            store(b, vector, at(b, place, i, INT(8)))
