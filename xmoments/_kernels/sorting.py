"""Sorts the rows of an array, and tells where each entry came from, at the speed of `np.sort`.

That is several times as fast as `np.argsort` or any loop of ours, and no data slows it. So each
float becomes an integer that sorts as it does, with its place in the lowest bits. One pass of
insertion then mends what the loss of those bits has left out of order.
"""

import numpy as np

from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.layout import frozen_rows
from xmoments._stats.arithmetic import Array, Floats, Integers

_MAGNITUDE, _INFINITY = 2**63 - 1, 0x7FF << 52
#: The moves for each entry after which insertion gives a row up.
_PATIENCE = 4


def sorted_rows(keys: Array) -> tuple[Floats, Integers]:
    """Return each row sorted, with NaN last, and the stable order that sorts it."""
    keys = frozen_rows(keys, np.float64)
    mask = (1 << (keys.shape[1] - 1).bit_length()) - 1
    order, ordered = np.empty(keys.shape, np.int64), np.empty(keys.shape)
    _pack(keys.view(np.int64), mask, order)
    order.sort()
    is_left = np.zeros(len(keys), bool)
    _unpack(keys, mask, order, ordered, is_left)
    if is_left.any():  # these differ mostly in the bits that were lost
        order[is_left] = keys[is_left].argsort(kind="stable")
        ordered[is_left] = np.take_along_axis(keys[is_left], order[is_left], 1)
    return ordered, order


@kernel
def _pack(bits: Integers, mask: int, packed: Integers) -> None:
    for row in range(len(bits)):
        for i in range(bits.shape[1]):
            key = bits[row, i] ^ (bits[row, i] >> 63 & _MAGNITUDE)
            is_nan = bits[row, i] & _MAGNITUDE > _INFINITY
            packed[row, i] = (_MAGNITUDE if is_nan else key) & ~mask | i


@kernel
def _unpack(keys: Floats, mask: int, order: Integers, ordered: Floats, is_left: Array) -> None:
    for row in range(len(keys)):
        places, values, moves, highest = order[row], ordered[row], 0, -np.inf
        for i in range(len(places)):
            place = places[i] & mask
            value = keys[row, np.uint64(place)]
            places[i], values[i] = place, value
            if not value < highest:
                highest = value
                continue
            j = i
            while j and values[j - 1] > value:
                places[j], values[j] = places[j - 1], values[j - 1]
                j -= 1
            places[j], values[j] = place, value
            moves += i - j
            if moves > _PATIENCE * len(places):
                is_left[row] = True
                break
