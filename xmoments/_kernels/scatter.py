"""The kernels for a shuffled table: each point is added to the sums in its group's slot.

A slot is sums, of which the tally comes first in every family, and then pivots.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xmoments._families.arithmetic import ZERO_TALLY, Array, Floats, Integers
from xmoments._families.family import ATTEMPTS, Family
from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.codegen.lanes import WIDTH, any_lane, spread, where
from xmoments._kernels.codegen.memory import (
    gather_record,
    prefetch,
    read,
    read_point,
    scatter_record,
    stepped,
    store_record,
    word,
)
from xmoments._kernels.layout import frozen, scratch_space, strided
from xmoments._kernels.numbering import Codes, counts_of, number

#: The most points in one slot, which bounds the drift of its sums.
PIECE = 1024
_NO_POINTS = int(np.float64(ZERO_TALLY).view(np.int64))
_AHEAD = 16


def states_scattered(family: Family, arrays: Sequence[Array], codes: Array) -> tuple[Array, Floats]:
    """Return the group of each piece of the table, in order, and the states as (field, piece)."""
    lowest, highest = int(codes.min()), int(codes.max())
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
    empty = [*vars(family.no_sums()).values(), *vars(family.no_pivots()).values()]
    slots = scratch_space(8 * count * len(empty)).view(float)
    slots.reshape(count, -1)[...] = empty
    states, doubts = np.empty((len(family.fields), count)), np.zeros(count)
    given, which = strided(columns, [c.strides[0] for c in columns]), np.arange(count, dtype=float)
    rows = np.empty(0, np.int64)
    for attempt in range(ATTEMPTS):
        if not _adder(family, attempt > 0)(given, keys, rows, lowest, slots.ctypes.data):
            return None
        _settler(family)(
            slots.ctypes.data, which, doubts.ctypes.data, states.ctypes.data, 8 * count
        )
        if not len(which := np.flatnonzero(is_doubted := doubts > 0).astype(float)):
            break
        rows = np.empty(len(keys) + 1, np.int64)
        rows = rows[: _rows_of(keys, lowest, is_doubted, rows)]
    return states


@kernel
def _rows_of(keys: Codes, lowest: int, wanted: Array, out: Integers) -> int:
    """List the rows whose slots are wanted, and return their number."""
    count = 0
    for i in range(len(keys)):
        out[np.uint64(count)] = i
        count += wanted[np.uint64(keys[i] - lowest)]
    return count


@functools.cache
def _adder(family: Any, again: bool) -> Callable[..., bool]:
    """Return the kernel for the first attempt, or for a further one at only some rows."""

    def add_to_slots(arrays: Any, keys: Codes, rows: Integers, lowest: int, slots: int) -> bool:
        """Add each point to slot `key - lowest`; stop and return False if one overflows."""
        none, like = family.no_sums(), family.no_pivots()
        size, count = 8 * (len(none) + len(like)), len(rows) if again else len(keys)
        for i in range(count):
            row, later = i, min(i + _AHEAD, count - 1)
            if again:
                row, later = rows[np.uint64(i)], rows[np.uint64(later)]
                prefetch(stepped(arrays, later))
            soon = slots + (keys[np.uint64(later)] - lowest) * size
            prefetch(soon)
            prefetch(soon + size - 1)

            # Every lane holds the same point, and one of them is stored.
            slot, point = slots + (keys[np.uint64(row)] - lowest) * size, read_point(arrays, row)
            if not again and word(slot) == _NO_POINTS:
                store_record(family.pivots_at(point), slot + 8 * len(none), 8, 1)
            elif word(slot) > _NO_POINTS + PIECE:
                return False
            sums = gather_record(none, slot, 8, spread(0.0))
            pivots = gather_record(like, slot + 8 * len(none), 8, spread(0.0))
            store_record(family.add(sums, point, pivots), slot, 8, 1)
        return True

    return kernel(add_to_slots, (family, again))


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
    def settle_slots(slots: int, which: Floats, doubts: int, out: int, pitch: int) -> None:
        """Write the states of some slots to `out`, and make them ready for another attempt.

        The float64 at `doubts` for each slot becomes 1 if it needs one.
        """
        none, like = family.no_sums(), family.no_pivots()
        for first in range(0, len(which), WIDTH):
            index = read((which.ctypes.data + 8 * first, 8, 8), len(which) - first)
            places, at = index * (8 * (len(none) + len(like))), slots + 8 * len(none)
            sums, pivots = gather_record(none, slots, 8, places), gather_record(like, at, 8, places)
            state, doubt = family.to_state(sums, pivots)
            scatter_record(state, out, pitch, index * 8)
            scatter_record((where(doubt, 1.0, 0.0),), doubts, 0, index * 8)
            if any_lane(doubt):
                scatter_record(none, slots, 8, places)
                scatter_record(family.better_pivots(pivots, sums, state), at, 8, places)

    return kernel(settle_slots, (family,))
