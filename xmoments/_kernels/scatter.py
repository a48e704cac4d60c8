"""The kernels for a shuffled table: each point is added to the sums in its group's slot.

A slot is sums, of which the tally comes first in every family, and then pivots.

A shuffled table's ids are numbered by hashing, and each point is added to its group's slot. From
some hundred thousand ids on, neither the hash table nor the slots fit in the cache. `partition.py`
then first moves the rows into ranges of ids, at the price of a copy of each column.
"""

import functools
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.lanes import WIDTH, any_lane, lane_numbers, lanes_of, where
from xmoments._kernels.codegen.memory import (
    prefetch,
    read_rows,
    scatter_record,
    store_record,
    with_layout,
)
from xmoments._kernels.codegen.transposing import read_slots, write_slots
from xmoments._kernels.layout import Layout, borrowed, fixed_layout, frozen, strided
from xmoments._kernels.numbering import Codes, counts_of, number, span_of
from xmoments._kernels.partition import Partition, is_worth_parting
from xmoments._stats.arithmetic import ZERO_TALLY, Array, Floats, Integers
from xmoments._stats.family import ATTEMPTS, Family

#: The most points in one slot, which bounds the drift of its sums.
PIECE = 1024
_AHEAD = 8


def states_scattered(family: Family, arrays: Sequence[Array], codes: Array) -> tuple[Array, Floats]:
    """Return the group of each piece of the table, in order, and the states as (field, piece)."""
    lowest, highest = span_of(codes)
    if highest - lowest < codes.size and highest < 2**31:
        groups = np.arange(lowest, highest + 1)
    else:
        (groups, codes), lowest = number(codes), 0
    columns, keys = [array.reshape(-1) for array in arrays], frozen(codes, np.int32)
    while (states := _in_slots(family, columns, keys, lowest, len(groups))) is None:
        pieces = -(-counts_of(keys, lowest, lowest + len(groups) - 1) // PIECE)
        slots = np.empty(len(keys), np.int32)
        _share_out(keys, lowest, (np.cumsum(pieces) - pieces) * PIECE, slots)
        groups, keys, lowest = np.repeat(groups, pieces), frozen(slots, np.int32), 0
    unowned = np.searchsorted(groups, 0)
    return groups[unowned:], states[:, unowned:]


def _in_slots(
    family: Family, columns: list[Array], keys: Codes, lowest: int, count: int
) -> Floats | None:
    """Return the state of each key, or None if one has too many points for a slot."""
    states, spans, edges = np.empty((len(family.fields), count)), [slice(None)], [lowest]
    if is_worth_parting(count):
        parts = Partition(keys, np.linspace(lowest, lowest + count, 1024).astype(int), count)
        keys, columns = frozen(parts.moved(keys), np.int32), list(map(parts.moved, columns))
        spans = parts.spans
        edges += [int(keys[span].min()) for span in spans[1:]]
    for span, (first, stop) in zip(spans, pairwise([*edges, lowest + count]), strict=True):
        out = states[:, first - lowest : stop - lowest]
        if not _fill(family, [column[span] for column in columns], keys[span], first, out):
            return None
    return states


def _fill(family: Family, columns: list[Array], keys: Codes, lowest: int, out: Floats) -> bool:
    """Write the states of the keys from `lowest` on, unless one has too many points."""
    empty, count = _empty_slot(family), out.shape[1]
    slots = borrowed("slots", (count // 64 + 1, 64 * len(empty)))  # NumPy fills long rows faster
    slots[...] = np.tile(empty, 64)
    start, size = slots.ctypes.data, empty.nbytes
    which, doubts = np.arange(count), np.zeros(count, bool)
    for attempt in range(ATTEMPTS):
        given = strided(columns, [column.strides[0] for column in columns])
        add = _adder(family, fixed_layout(given, len(keys)))
        if not add(given, keys, start - lowest * size, attempt == 0):
            return False
        _settler(family)((start, size), which, doubts, out.ctypes.data, out.strides[0])
        if not len(which := np.flatnonzero(doubts)):
            break
        rows = np.empty(len(keys) + 1, np.int64)
        rows = rows[: _rows_of(keys, lowest, doubts, rows)]
        keys = frozen(keys[rows], np.int32)
        columns = [column[rows] if column.strides[0] else column for column in columns]
    return True


@functools.cache
def _empty_slot(family: Family) -> Floats:
    numbers = [*vars(family.no_sums()).values(), *vars(family.no_pivots()).values()]
    return np.pad(numbers, (0, -len(numbers) % WIDTH))


@kernel
def _rows_of(keys: Codes, lowest: int, wanted: Array, out: Integers) -> int:
    """List the rows whose slots are wanted, and return their number."""
    count = 0
    for i in range(len(keys)):
        if wanted[np.uint64(keys[i] - lowest)]:
            out[np.uint64(count)] = i
            count += 1
    return count


@inline
def _four(first: int, step: int) -> tuple[int, int, int, int]:
    return first, first + step, first + 2 * step, first + 3 * step


@inline
def _places(keys: Any, rows: Any, origin: int, size: int) -> tuple[int, int, int, int]:
    a, b, c, d = rows
    return (
        origin + size * keys[np.uint64(a)],
        origin + size * keys[np.uint64(b)],
        origin + size * keys[np.uint64(c)],
        origin + size * keys[np.uint64(d)],
    )


@inline
def _add(family: Any, arrays: Any, rows: Any, places: Any, is_first: bool) -> bool:
    """Add a point in each lane to its slot, and tell whether the slots had room."""
    points = read_rows(arrays, rows)
    sums, pivots = read_slots((family.no_sums(), family.no_pivots()), places)
    if is_first and any_lane(family.is_empty(sums)):
        pivots = where(family.is_empty(sums), family.pivots_at(points), pivots)
    write_slots((family.add(sums, points, pivots), pivots), places)
    return not any_lane(sums[0] > ZERO_TALLY + PIECE)


@functools.cache
def _adder(family: Any, layout: Layout) -> Callable[..., bool]:
    size = _empty_slot(family).nbytes

    def add_to_slots(given: Any, keys: Codes, origin: int, is_first: bool) -> bool:
        """Add each point to the slot of its key; stop and return False if one overflows.

        Each lane takes a quarter of the rows, since neighbours often have the same key. Where two
        lanes do meet in a slot, the rows take turns, each in all the lanes.
        """
        arrays, apart = with_layout(given, layout), (len(keys) // WIDTH + 1) | 1
        for i in range(apart):
            if i + _AHEAD + (WIDTH - 1) * apart < len(keys):
                for place in _places(keys, _four(i + _AHEAD, apart), origin, size):
                    prefetch(place)
                    prefetch(place + size - 1)
                a, b, c, d = places = _places(keys, _four(i, apart), origin, size)
                if a != b and a != c and a != d and b != c and b != d and c != d:
                    if not _add(family, arrays, _four(i, apart), places, is_first):
                        return False
                    continue
            for row in range(i, len(keys), apart):
                places = _places(keys, _four(row, 0), origin, size)
                if not _add(family, arrays, _four(row, 0), places, is_first):
                    return False
        return True

    return kernel(add_to_slots, (family, layout))


@kernel
def _share_out(keys: Codes, lowest: int, cursors: Integers, out: Codes) -> None:
    """Give each point a slot, moving a key on to the next whenever one is full.

    A key's cursor starts as its first slot times `PIECE`.
    """
    for i in range(len(keys)):
        key = np.uint64(keys[i] - lowest)
        out[i] = cursors[key] // PIECE
        cursors[key] += 1


@functools.cache
def _settler(family: Any) -> Callable[..., None]:
    def settle_slots(slots: Any, which: Integers, doubts: Array, out: int, pitch: int) -> None:
        """Write the states of some slots to `out`, and ready those in doubt for another attempt."""
        like, last = (family.no_sums(), family.no_pivots()), len(which) - 1
        for i in range(0, len(which), WIDTH):
            rows = i, min(i + 1, last), min(i + 2, last), min(i + 3, last)
            places = _places(which, rows, slots[0], slots[1])
            sums, pivots = read_slots(like, places)
            state, doubt = family.to_state(sums, pivots)
            if which[rows[3]] - which[i] == WIDTH - 1 and i + WIDTH <= len(which):
                store_record(state, out + 8 * which[i], pitch, WIDTH)
            else:
                scatter_record(state, out, pitch, lanes_of(_places(which, rows, 0, 8)))
            for lane in range(WIDTH):
                doubts[which[rows[lane]]] = any_lane(doubt & (lane_numbers() == lane))
            if any_lane(doubt):
                write_slots((like[0], family.better_pivots(pivots, sums, state)), places)

    return kernel(settle_slots, (family,))
