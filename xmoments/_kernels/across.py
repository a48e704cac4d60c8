"""The kernel for series that lie side by side: each lane follows one series down the rows."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xmoments._families.arithmetic import Array, Floats, Integers, Pivots, Sums
from xmoments._families.family import ATTEMPTS, Family
from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.lanes import PITCH, WIDTH, Lanes, any_lane, spread, where
from xmoments._kernels.codegen.memory import (
    load_record,
    prefetch,
    read_points,
    shifted,
    stepped,
    store_record,
    with_layout,
)
from xmoments._kernels.layout import (
    Axis,
    Layout,
    by_group,
    fixed_layout,
    offsets,
    pieces_of,
    scratch_space,
    strided,
)

#: The most rows that are summed before a merge.
PIECE = 512
#: Rows added while a slot's sums stay in registers.
_STEP = 8


def states_across(
    family: Family,
    arrays: Sequence[Array],
    cells: list[Axis],
    steps: list[Axis],
    codes: Array,
    strip: int,
) -> tuple[Array, Floats]:
    """Return the group of each piece, in order, and the states as (field, piece, cell).

    There is a code for each row. Columns are read `strip` at a time.
    """
    order, inputs, column = by_group(codes), len(arrays), cells[-1]
    # The table ends with spare rows, for the kernel to look ahead into.
    rows = np.concatenate([offsets(steps, inputs)[order], np.zeros((_STEP, inputs), np.int64)])
    pieces = pieces_of(owners := codes[order], np.arange(len(order)), PIECE)
    states = np.empty((len(family.fields), len(pieces) - 1, math.prod(a.length for a in cells)))
    scratch = scratch_space(8 * strip * (len(family.layout[Sums]) + len(family.layout[Pivots])))
    given = strided(arrays, column.strides)
    run = _kernel_for(family, fixed_layout(given) if column.length >= WIDTH else ())
    tables = offsets(cells[:-1], inputs), column.length, strip, rows.ctypes.data, pieces
    run(given, *tables, scratch.ctypes.data, states.ctypes.data)
    return owners[pieces[:-1]], states


@inline
def _heaviest(family: Any, arrays: Any, lo: int, hi: int, count: int) -> Any:
    """Return each lane's heaviest point in the rows whose offsets lie from address `lo` to `hi`."""
    best, top, row = family.no_point(), spread(0.0), lo
    while row < hi:
        points = read_points(shifted(arrays, row), count)
        weights: Lanes = family.usable_weight(points)
        best, top = where(weights > top, points, best), where(weights > top, weights, top)
        row += 8 * len(arrays)
    return best


@inline
def _add_rows(
    family: Any, arrays: Any, lo: int, hi: int, count: int, pivots: int, sums: Any
) -> Any:
    row, like = lo, family.no_pivots()
    while row < hi:
        prefetch(shifted(arrays, row + _STEP * 8 * len(arrays)))
        points = read_points(shifted(arrays, row), count)
        sums = family.add(sums, points, load_record(like, pivots, PITCH))
        row += 8 * len(arrays)
    return sums


@functools.cache
def _kernel_for(family: Any, layout: Layout) -> Callable[..., None]:
    """A fixed layout needs `WIDTH` columns or more."""

    def across(
        given: Any,
        planes: Integers,
        columns: int,
        strip: int,
        rows: int,
        pieces: Integers,
        scratch: int,
        out: int,
    ) -> None:
        """Write states, laid out as (field, piece, plane, column), to `out`.

        `planes` and the table at `rows` hold offsets in each input, which add up to those of a
        first column. Piece i is the rows `pieces[i]` to `pieces[i + 1]`.
        """
        arrays, none, like = with_layout(given, layout), family.no_sums(), family.no_pivots()
        count = WIDTH if len(layout) else min(WIDTH, columns)
        cells, row = len(planes) * columns, 8 * len(arrays)
        pitch = 8 * cells * (len(pieces) - 1)
        for plane in range(len(planes)):
            in_plane = shifted(arrays, planes.ctypes.data + plane * row)
            for left in range(0, columns, strip):
                slots = (min(strip, columns - left) + WIDTH - 1) // WIDTH
                for piece in range(len(pieces) - 1):
                    first, last = rows + pieces[piece] * row, rows + pieces[piece + 1] * row
                    for lo in range(first, last, _STEP * row):
                        hi = min(lo + _STEP * row, last)
                        for index in range(slots):
                            # The last lanes step back and repeat columns, to stay inside.
                            column = min(left + index * WIDTH, columns - count)
                            own = stepped(in_plane, column)
                            slot = scratch + index * PITCH * (len(none) + len(like))
                            at = slot + PITCH * len(none)
                            sums = none if lo == first else load_record(none, slot, PITCH)
                            if any_lane(family.is_empty(sums)):
                                found = family.pivots_at(_heaviest(family, own, lo, hi, count))
                                pivots = where(
                                    family.is_empty(sums), found, load_record(like, at, PITCH)
                                )
                                store_record(pivots, at, PITCH, WIDTH)

                            sums = _add_rows(family, own, lo, hi, count, at, sums)
                            if hi < last:
                                store_record(sums, slot, PITCH, WIDTH)
                                continue
                            into = out + 8 * (piece * cells + plane * columns + column)
                            for _ in range(ATTEMPTS):
                                pivots = load_record(like, at, PITCH)
                                state, doubt = family.to_state(sums, pivots)
                                store_record(state, into, pitch, count)
                                if not any_lane(doubt):
                                    break
                                store_record(
                                    family.better_pivots(pivots, sums, state), at, PITCH, WIDTH
                                )
                                sums = _add_rows(family, own, first, hi, count, at, none)

    return kernel(across, (family, layout))
