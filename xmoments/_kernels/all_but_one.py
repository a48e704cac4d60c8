"""The kernel of the jackknife. Each lane follows one cell through its parts, back and forth.

Lanes beyond the last cell repeat the first, and write what that does.
"""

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
    read,
    read_points,
    scatter_record,
    stepped,
    store_record,
    with_layout,
)
from xmoments._kernels.layout import borrowed, strided
from xmoments._kernels.recycling import recycled
from xmoments._stats.arithmetic import Array, Floats, Results
from xmoments._stats.leaving_out import LeavingOut, Running

#: The most parts of a cell. It bounds the scratch space and the drift of sums.
MOST_PARTS = 1024


def all_but_one(
    scan: LeavingOut, arrays: Sequence[Array], totals: Floats, more: Floats, origins: Floats
) -> tuple[Floats, Array]:
    """Return the results without each part, as (result, part, cell), and the cells in doubt.

    The arrays, inputs or fields, are (part, cell). `totals` are the states of all the parts, and
    `more` those of the points besides.
    """
    (parts, cells), of_cells = arrays[0].shape, np.vstack([totals, more, origins])
    of_cells = np.ascontiguousarray(of_cells)
    out, doubts = recycled((len(scan.layout[Results]), cells, parts)), np.empty(cells)
    suffixes = borrowed("suffixes", (parts, len(scan.layout[Running]), WIDTH))
    given = strided(arrays, [array.strides[1] for array in arrays])
    pitches = tuple(array.strides[0] for array in arrays)
    places = (array.ctypes.data for array in (of_cells, suffixes, out, doubts))
    _kernel_for(scan)(given, pitches, parts, cells, *places)
    return out.mT, doubts > 0


@functools.cache
def _kernel_for(scan: Any) -> Callable[..., None]:
    layout = ((8,),) * len(scan.family.fields) if scan.of_states else ()

    def leave_out(
        given: Any,
        pitches: Any,
        parts: int,
        cells: int,
        of_cells: int,
        suffixes: int,
        out: int,
        doubts: int,
    ) -> None:
        none, like = scan.nothing(), scan.no_state()
        entry, size = PITCH * len(none), 8 * cells * len(like)
        for cell in range(0, cells, WIDTH):
            arrays, count = stepped(with_layout(given, layout), cell), cells - cell
            lanes = where(lane_numbers() < count, lane_numbers() * 8, 0.0)
            total = gather_record(like, of_cells + 8 * cell, 8 * cells, lanes)
            more = gather_record(like, of_cells + size + 8 * cell, 8 * cells, lanes)
            origin = read((of_cells + 2 * size + 8 * cell, 8, 8), count)
            pivots, suffix = scan.pivots_for(total), none
            for i in range(parts - 1, -1, -1):
                store_record(suffix, suffixes + i * entry, PITCH, WIDTH)
                suffix = scan.added(suffix, read_points(moved(arrays, pitches, i), count), pivots)

            prefix, in_doubt = none, lanes * 0
            for i in range(parts):
                suffix = load_record(none, suffixes + i * entry, PITCH)
                state, doubt = scan.joined(prefix, suffix, total, pivots)
                results = scan.results(state, more, origin)
                scatter_record(
                    results, out + 8 * (cell * parts + i), 8 * parts * cells, lanes * parts
                )
                in_doubt = where(doubt, 1.0, in_doubt)
                prefix = scan.added(prefix, read_points(moved(arrays, pitches, i), count), pivots)
            store_record((in_doubt,), doubts + 8 * cell, 0, count)

    return kernel(leave_out, (scan,))
