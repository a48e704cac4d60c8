"""The kernel for series that lie side by side: each lane follows one series down the rows.

Where the columns have the same weights, as on a grid, the sums of those are taken once, and the
values without masks. Only four columns that hold both missing values and others go on with masks.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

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
    word,
)
from xmoments._kernels.layout import (
    Allocator,
    Axis,
    Layout,
    Route,
    borrowed,
    by_group,
    fixed_layout,
    offsets,
    pieces_of,
    strided,
)
from xmoments._stats.arithmetic import Array, Floats, Integers, Pivots, Sums
from xmoments._stats.family import ATTEMPTS, Family, Unmasked

#: The most rows that are summed before a merge.
PIECE = 1024
#: Rows added while a slot's sums stay in registers.
_STEP = 12


def route_across(
    family: Family, cells: list[Axis], steps: list[Axis], codes: Array, strip: int
) -> Route:
    """Plan the sums of these cells, with a code for each row, to read `strip` columns at a time."""
    order, inputs, column = by_group(codes), len(family.inputs), cells[-1]
    # The table ends with spare rows, for the kernel to look ahead into.
    rows = np.concatenate([offsets(steps, inputs)[order], np.zeros((_STEP, inputs), np.int64)])
    pieces = pieces_of(owners := codes[order], np.arange(len(order)), PIECE)
    shape = len(family.fields), len(pieces) - 1, math.prod(axis.length for axis in cells)
    slot = 1 + sum(len(family.layout[record]) for record in (Sums, Pivots, Unmasked))
    planes, owners = offsets(cells[:-1], inputs), owners[pieces[:-1]]

    def route(arrays: Sequence[Array], room: Allocator) -> tuple[Array, Floats]:
        given, states = strided(arrays, column.strides), room(shape)
        run, scratch = (
            _kernel_for(
                family, fixed_layout(given, arrays[0].size) if column.length >= WIDTH else ()
            ),
            borrowed("sums", (strip * slot,)),
        )
        tables = planes, column.length, strip, rows.ctypes.data, pieces
        run(given, *tables, scratch.ctypes.data, states.ctypes.data)
        return owners, states

    return route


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


@inline
def _add_masked(family: Any, arrays: Any, lo: int, hi: int, count: int, at: int, sums: Any) -> Any:
    """Add rows, once the lanes that have no point yet have taken their pivots from them."""
    if any_lane(family.is_empty(sums)):
        found = family.pivots_at(_heaviest(family, arrays, lo, hi, count))
        pivots = where(family.is_empty(sums), found, load_record(found, at, PITCH))
        store_record(pivots, at, PITCH, WIDTH)
    return _add_rows(family, arrays, lo, hi, count, at, sums)


@inline
def _add_shared(family: Any, arrays: Any, lo: int, hi: int, pivots: Any, sums: Any) -> Any:
    """Return the sums that all columns share, and the heaviest row: zero if some don't count."""
    top, heaviest = spread(0.0), lo
    for row in range(lo, hi, 8 * len(arrays)):
        point = family.without_value(read_points(shifted(arrays, row), WIDTH))
        weight = family.usable_weight(point)
        if any_lane(weight == 0):
            return sums, 0
        if any_lane(weight > top):
            top, heaviest = weight, row
        sums = family.add(sums, point, pivots)
    return sums, heaviest


@inline
def _slot(family: Any, scratch: int, index: int) -> tuple[int, int, int, int]:
    """Return where four columns keep whether they are masked, their pivots, and both sums."""
    pivots, unmasked = PITCH * len(family.no_pivots()), PITCH * len(family.no_unmasked())
    start = scratch + index * (PITCH + pivots + unmasked + PITCH * len(family.no_sums()))
    return start, start + PITCH, start + PITCH + pivots, start + PITCH + pivots + unmasked


@inline
def _keep_unmasked(family: Any, slot: Any, new: Any, before: Any, is_shared: bool) -> int:
    """Store a slot's new sums, or else go back to the old ones and return 1: it needs masks."""
    is_masked, _, unmasked, sums = slot
    if word(is_masked):
        return 0
    if is_shared and not any_lane(family.is_mixed(new)):
        store_record(new, unmasked, PITCH, WIDTH)
        return 0
    store_record(family.with_shared(load_record(new, unmasked, PITCH), before), sums, PITCH, WIDTH)
    store_record((spread(1.0),), is_masked, PITCH, WIDTH)
    return 1


@inline
def _add_unmasked(family: Any, arrays: Any, apart: int, lo: int, hi: int, slots: Any) -> Any:
    """Return the sums of two slots, `apart` columns from each other, which share each weight."""
    like, bare, row = family.no_pivots(), family.no_unmasked(), lo
    pivots, theirs = load_record(like, slots[0][1], PITCH), load_record(like, slots[1][1], PITCH)
    first, second = load_record(bare, slots[0][2], PITCH), load_record(bare, slots[1][2], PITCH)
    theirs = family.with_scale(theirs, pivots)
    while row < hi:
        prefetch(shifted(arrays, row + _STEP * 8 * len(arrays)))
        own = shifted(arrays, row)
        first = family.add_unmasked(first, read_points(own, WIDTH), pivots)
        second = family.add_unmasked(second, read_points(stepped(own, apart), WIDTH), theirs)
        row += 8 * len(arrays)
    return first, second


@functools.cache
def _kernel_for(family: Any, layout: Layout) -> Callable[..., None]:
    """A fixed layout needs `WIDTH` columns or more."""
    can_share = bool(layout) and not any(step for _, step in layout[1:])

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
        # The last lanes step back and repeat columns, to stay inside.
        pitch, rightmost = 8 * cells * (len(pieces) - 1), columns - count
        for plane in range(len(planes)):
            in_plane = shifted(arrays, planes.ctypes.data + plane * row)
            for left in range(0, columns, strip):
                slots = (min(strip, columns - left) + 2 * WIDTH - 1) // (2 * WIDTH) * 2
                for piece in range(len(pieces) - 1):
                    first, last = rows + pieces[piece] * row, rows + pieces[piece + 1] * row
                    shared, common, heaviest, masked = none, like, 0, slots
                    if can_share:
                        hi = min(first + _STEP * row, last)
                        heaviest = _add_shared(family, in_plane, first, hi, like, none)[1]
                    if can_share and heaviest:
                        point = read_points(shifted(in_plane, heaviest), WIDTH)
                        common, masked = family.pivots_at(family.without_value(point)), 0
                    for index in range(slots):
                        is_masked, at, unmasked, slot = _slot(family, scratch, index)
                        store_record((spread(masked),), is_masked, PITCH, WIDTH)
                        if not can_share or masked:
                            store_record(none, slot, PITCH, WIDTH)
                            continue
                        own = stepped(in_plane, min(left + index * WIDTH, rightmost))
                        pivots = family.pivots_at(read_points(shifted(own, heaviest), WIDTH))
                        store_record(family.with_scale(pivots, common), at, PITCH, WIDTH)
                        store_record(family.no_unmasked(), unmasked, PITCH, WIDTH)

                    for lo in range(first, last, _STEP * row):
                        hi, before = min(lo + _STEP * row, last), shared
                        if can_share and masked < slots:
                            shared, heaviest = _add_shared(family, in_plane, lo, hi, common, shared)
                            for index in range(0, slots, 2):
                                two = (
                                    _slot(family, scratch, index),
                                    _slot(family, scratch, index + 1),
                                )
                                if word(two[0][0]) and word(two[1][0]):
                                    continue
                                column = min(left + index * WIDTH, rightmost)
                                own, apart = (
                                    stepped(in_plane, column),
                                    min(WIDTH, rightmost - column),
                                )
                                a, b = _add_unmasked(family, own, apart, lo, hi, two)
                                masked += _keep_unmasked(family, two[0], a, before, heaviest != 0)
                                masked += _keep_unmasked(family, two[1], b, before, heaviest != 0)
                        for index in range(slots if masked else 0):
                            is_masked, at, _, slot = _slot(family, scratch, index)
                            if word(is_masked):
                                own = stepped(in_plane, min(left + index * WIDTH, rightmost))
                                sums = load_record(none, slot, PITCH)
                                sums = _add_masked(family, own, lo, hi, count, at, sums)
                                store_record(sums, slot, PITCH, WIDTH)

                    for index in range(slots):
                        is_masked, at, unmasked, slot = _slot(family, scratch, index)
                        if can_share and not word(is_masked):
                            sums = family.with_shared(
                                load_record(family.no_unmasked(), unmasked, PITCH), shared
                            )
                        else:
                            sums = load_record(none, slot, PITCH)
                        column = min(left + index * WIDTH, rightmost)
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
                            own = stepped(in_plane, column)
                            sums = _add_rows(family, own, first, last, count, at, none)

    return kernel(across, (family, layout))
