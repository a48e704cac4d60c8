"""The kernel of the jackknife. Each lane follows one cell through its parts, back and forth."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.codegen.lanes import PITCH, WIDTH, lane_numbers, where
from xmoments._kernels.codegen.memory import (
    gather_record,
    load_record,
    moved,
    read_points,
    stepped,
    store_record,
    with_layout,
)
from xmoments._kernels.layout import borrowed, strided
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.leaving_out import LeavingOut, Running

#: The most parts of a cell. It bounds the scratch space and the drift of sums.
MOST_PARTS = 1024


def all_but_one(scan: LeavingOut, arrays: Sequence[Array], totals: Floats) -> tuple[Floats, Array]:
    """Return the state without each part, as (field, part, cell), and which cells are in doubt.

    The arrays, inputs or fields, are (part, cell). `totals` are the states of the whole cells. The
    result lies in borrowed memory.
    """
    totals, (parts, cells) = np.ascontiguousarray(totals), arrays[0].shape
    out, doubts = borrowed("all but one", (len(totals), parts, cells)), np.empty(cells)
    suffixes = borrowed("suffixes", (parts, len(scan.layout[Running]), WIDTH))
    given = strided(arrays, [array.strides[1] for array in arrays])
    pitches = tuple(array.strides[0] for array in arrays)
    places = (array.ctypes.data for array in (totals, suffixes, out, doubts))
    _kernel_for(scan)(given, pitches, parts, cells, *places)
    return out, doubts > 0


@functools.cache
def _kernel_for(scan: Any) -> Callable[..., None]:
    layout = ((8,),) * len(scan.family.fields) if scan.of_states else ()

    def leave_out(
        given: Any,
        pitches: Any,
        parts: int,
        cells: int,
        totals: int,
        suffixes: int,
        out: int,
        doubts: int,
    ) -> None:
        none = scan.nothing()
        entry = PITCH * len(none)
        for cell in range(0, cells, WIDTH):
            arrays, count = stepped(with_layout(given, layout), cell), cells - cell
            lanes = where(lane_numbers() < count, lane_numbers() * 8, 0.0)
            total = gather_record(scan.no_state(), totals + 8 * cell, 8 * cells, lanes)
            pivots, suffix = scan.pivots_for(total), none
            for i in range(parts - 1, -1, -1):
                store_record(suffix, suffixes + i * entry, PITCH, WIDTH)
                suffix = scan.added(suffix, read_points(moved(arrays, pitches, i), count), pivots)

            prefix, in_doubt = none, lanes * 0
            for i in range(parts):
                suffix = load_record(none, suffixes + i * entry, PITCH)
                state, doubt = scan.joined(prefix, suffix, total, pivots)
                store_record(state, out + 8 * (i * cells + cell), 8 * parts * cells, count)
                in_doubt = where(doubt, 1.0, in_doubt)
                prefix = scan.added(prefix, read_points(moved(arrays, pitches, i), count), pivots)
            store_record((in_doubt,), doubts + 8 * cell, 0, count)

    return kernel(leave_out, (scan,))
