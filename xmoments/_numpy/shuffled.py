"""Takes a shuffled table of points to states."""

import numpy as np

from xmoments._families.arithmetic import FIELDS, Floats
from xmoments._families.moments import ATTEMPTS
from xmoments._kernels import scatter
from xmoments._kernels.codegen.memory import source
from xmoments._kernels.codes import counts_of, number
from xmoments._kernels.layout import frozen, scratch_space
from xmoments._numpy.checks import Array


def table_states(x: Array, w: Array, codes: Array, skipna: bool) -> tuple[Array, Floats]:
    """Return the group of each piece of the table, in order, and the states as (field, piece)."""
    lowest, highest = int(codes.min()), int(codes.max())
    if highest - lowest < codes.size and highest < 2**31:
        groups = np.arange(lowest, highest + 1)
    else:
        (groups, codes), lowest = number(codes), 0
    x, w, keys = x.reshape(-1), w.reshape(-1), frozen(codes, np.int32)

    states = _in_slots(x, w, keys, lowest, len(groups), skipna)
    while states is None:  # some group needs several slots
        pieces = -(-counts_of(keys, lowest, lowest + len(groups) - 1) // scatter.CAPACITY)
        slots = np.empty(len(keys), np.int32)
        scatter.share_out(keys, lowest, (np.cumsum(pieces) - pieces) * scatter.CAPACITY, slots)
        groups, keys, lowest = np.repeat(groups, pieces), frozen(slots, np.int32), 0
        states = _in_slots(x, w, keys, lowest, len(groups), skipna)
    unowned = np.searchsorted(groups, 0)
    return groups[unowned:], states[:, unowned:]


def _in_slots(
    x: Array, w: Array, keys: Array, lowest: int, count: int, skipna: bool
) -> Floats | None:
    """Return the state of each key, or None if one has too many points."""
    slots = scratch_space(count * scatter.EMPTY_SLOT.nbytes).view(float)
    slots.reshape(count, -1)[...] = scatter.EMPTY_SLOT
    states, doubts, which = (
        np.empty((FIELDS, count)),
        np.zeros(count),
        np.arange(count, dtype=float),
    )
    points = source(x, x.strides[0]), source(w, w.strides[0]), keys, lowest
    for attempt in range(ATTEMPTS):
        if not scatter.kernel_for(attempt > 0, skipna)(*points, slots.ctypes.data, doubts > 0):
            return None
        out = doubts.ctypes.data, states.ctypes.data, states.strides[0]
        scatter.settle_slots(slots.ctypes.data, which, *out)
        if not len(which := np.flatnonzero(doubts).astype(float)):
            break
    return states
