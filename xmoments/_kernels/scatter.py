"""The kernels for a shuffled table: each point is added to the sums in its group's slot."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from xmoments._families.arithmetic import Floats, Integers
from xmoments._families.moments import (
    NONE,
    Frame,
    Sums,
    add,
    better_frame,
    frame_for,
    no_sums,
    to_state,
    usable_weight,
)
from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.codegen.lanes import WIDTH, any_lane, spread, where
from xmoments._kernels.codegen.memory import (
    Source,
    gather_record,
    prefetch,
    read,
    scatter_record,
    store_record,
    word,
)
from xmoments._kernels.numbering import Codes

#: The most points in one slot, which bounds the drift of its sums.
CAPACITY = 1024
#: A slot is sums and then a frame, here without points.
EMPTY_SLOT = np.array([NONE, *[0.0] * (len(Sums._fields) - 1), 0.0, 1.0])

_SLOT_BYTES, _FRAME = EMPTY_SLOT.nbytes, 8 * len(Sums._fields)
_NO_POINTS = int(np.float64(NONE).view(np.int64))
_AHEAD = 16


@functools.cache
def kernel_for(again: bool, skipna: bool) -> Callable[..., bool]:
    """Return the kernel for the first attempt, or for a further one at the slots in doubt."""

    def add_to_slots(
        x: Source, w: Source, keys: Codes, lowest: int, slots: int, doubted: NDArray[np.bool_]
    ) -> bool:
        """Add each point to slot `key - lowest`; stop and return False if one overflows."""
        for i in range(len(keys)):
            key = keys[i] - lowest
            if again and not doubted[np.uint64(key)]:
                continue
            if not again and i + _AHEAD < len(keys):
                soon = slots + (keys[np.uint64(i + _AHEAD)] - lowest) * _SLOT_BYTES
                prefetch(soon)
                prefetch(soon + _SLOT_BYTES - 1)

            # Every lane holds the same point, and one of them is stored.
            slot = slots + key * _SLOT_BYTES
            value = read(Source(x.address, x.itemsize, 0), i * x.step, 1)
            weight = read(Source(w.address, w.itemsize, 0), i * w.step, 1)
            if not again and word(slot) == _NO_POINTS:
                store_record(frame_for(value, usable_weight(value, weight)), slot + _FRAME, 8, 1)
            elif word(slot) > _NO_POINTS + CAPACITY:
                return False
            sums = gather_record(Sums, slot, 8, spread(0.0))
            frame = gather_record(Frame, slot + _FRAME, 8, spread(0.0))
            store_record(add(sums, value, weight, frame, skipna), slot, 8, 1)
        return True

    return kernel(add_to_slots, (again, skipna))


@kernel
def share_out(keys: Codes, lowest: int, cursors: Integers, out: Codes) -> None:
    """Give each point a slot, moving a key on to the next whenever one is full.

    A key's cursor starts as its first slot times `CAPACITY`.
    """
    for i in range(len(keys)):
        key = np.uint64(keys[i] - lowest)
        out[i] = cursors[key] // CAPACITY
        cursors[key] += 1


@kernel
def settle_slots(slots: int, which: Floats, doubts: int, out: int, pitch: int) -> None:
    """Write the states of some slots to `out`, and make them ready for another attempt.

    The float64 at `doubts` for each slot becomes 1 if it needs one.
    """
    for first in range(0, len(which), WIDTH):
        index = read(Source(which.ctypes.data, 8, 8), 8 * first, len(which) - first)
        sums = gather_record(Sums, slots, 8, index * _SLOT_BYTES)
        frame = gather_record(Frame, slots + _FRAME, 8, index * _SLOT_BYTES)
        state, doubt = to_state(sums, frame)
        scatter_record(state, out, pitch, index * 8)
        scatter_record((where(doubt, 1.0, 0.0),), doubts, 0, index * 8)
        if any_lane(doubt):
            scatter_record(no_sums(), slots, 8, index * _SLOT_BYTES)
            scatter_record(better_frame(frame, sums, state), slots + _FRAME, 8, index * _SLOT_BYTES)
