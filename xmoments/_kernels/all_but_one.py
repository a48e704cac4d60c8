"""The kernel of the jackknife. Each lane follows one cell through its parts, back and forth."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.codegen.lanes import PITCH, WIDTH, any_lane, lane_numbers, where
from xmoments._kernels.codegen.memory import (
    gather_record,
    load_record,
    read,
    read_points,
    shifted,
    stepped,
    store_record,
    with_layout,
    word,
)
from xmoments._kernels.layout import Axis, Layout, offsets, scratch_space, strided
from xmoments._kernels.stopping import watched
from xmoments._stats.arithmetic import Array, Floats, Integers, Results
from xmoments._stats.leaving_out import LeavingOut, Running, Step

#: The parts whose suffixes are held at once. It bounds the scratch space and the drift of sums.
PIECE = 1024


def all_but_one(
    scan: LeavingOut,
    arrays: Sequence[Array],
    cells: list[Axis],
    rows: Integers,
    edges: Integers,
    totals: Floats,
    min_count: int,
) -> Floats:
    """Return each estimate with its error and dof, and last the dof, as (result, group, cell).

    `rows` holds each part's offset in each array. Group i is the rows `edges[i]` to `edges[i + 1]`,
    and `totals`, as (field, group, cell), the states of whole cells.
    """
    totals, rows = np.ascontiguousarray(totals), np.ascontiguousarray(rows)
    out = np.ones((len(scan.layout[Results]), len(edges) - 1, math.prod(a.length for a in cells)))
    given, longest = strided(arrays, cells[-1].strides), int(np.diff(edges).max())
    tables = offsets(cells[:-1], len(arrays)), cells[-1].length, rows.ctypes.data, edges
    for own in scan, replace(scan, by_sums=False):
        size = len(own.layout[Step]) + len(own.layout[Running])
        scratch = scratch_space(PITCH * size * (min(longest, PIECE) + longest // PIECE + 2))
        run = _kernel_for(own, tuple((array.itemsize,) for array in arrays))
        run(
            given,
            *tables,
            totals.ctypes.data,
            float(min_count),
            scratch.ctypes.data,
            out.ctypes.data,
            watched.stop.flag.ctypes.data,
        )
        if not out[-1].any():
            break
    return out[:-1]


@functools.cache
def _kernel_for(scan: Any, layout: Layout) -> Callable[..., None]:
    doubt_row = len(scan.layout[Results]) - 1

    def leave_out(
        given: Any,
        planes: Integers,
        columns: int,
        rows: int,
        edges: Integers,
        totals: int,
        min_count: float,
        scratch: int,
        out: int,
        stop: int,
    ) -> None:
        """Write the results of the cells whose last row in `out` isn't zero, until told to stop."""
        arrays, none, like = with_layout(given, layout), scan.nothing(), scan.no_step()
        cells, row, entry = len(planes) * columns, 8 * len(arrays), PITCH * (len(none) + len(like))
        pitch = 8 * cells * (len(edges) - 1)
        for plane in range(len(planes)):
            for column in range(0, columns, WIDTH):
                own = stepped(shifted(arrays, planes.ctypes.data + plane * row), column)
                count = min(WIDTH, columns - column)
                lanes = where(lane_numbers() < count, lane_numbers() * 8, 0.0)
                for group in range(len(edges) - 1):
                    at = 8 * (group * cells + plane * columns + column)
                    if not any_lane(read((out + doubt_row * pitch + at, 8, 8), count) != 0):
                        continue
                    total = gather_record(scan.no_state(), totals + at, pitch, lanes)
                    pivots, first, last = scan.pivots_for(total), edges[group], edges[group + 1]
                    pieces = (last - first + PIECE - 1) // PIECE
                    suffixes = scratch + pieces * entry

                    # For each piece, all that comes after it.
                    after = none
                    for piece in range(pieces - 1, -1, -1):
                        if word(stop):
                            return
                        store_record(after, scratch + piece * entry, PITCH, WIDTH)
                        if piece:
                            lo, running = first + piece * PIECE, none
                            for i in range(lo, min(lo + PIECE, last)):
                                step = read_points(shifted(own, rows + i * row), count)
                                running = scan.added(running, step, pivots)
                            after = scan.joined(after, running)

                    before, scatter = none, scan.no_scatter(total)
                    for piece in range(pieces):
                        if word(stop):
                            return
                        lo, suffix = first + piece * PIECE, none
                        length = min(PIECE, last - lo)
                        for i in range(length - 1, -1, -1):
                            step = read_points(shifted(own, rows + (lo + i) * row), count)
                            store_record(suffix + step, suffixes + i * entry, PITCH, WIDTH)
                            suffix = scan.added(suffix, step, pivots)
                        prefix = scan.joined(
                            before, load_record(none, scratch + piece * entry, PITCH)
                        )
                        before = scan.joined(before, suffix)
                        for i in range(length):
                            rest = scan.joined(
                                prefix, load_record(none, suffixes + i * entry, PITCH)
                            )
                            step = load_record(
                                like, suffixes + i * entry + PITCH * len(none), PITCH
                            )
                            scatter = scan.tallied(scatter, rest, step, total, pivots)
                            prefix = scan.added(prefix, step, pivots)
                    store_record(scan.results(scatter, total, min_count), out + at, pitch, count)

    return kernel(leave_out, (scan, layout))
