"""The kernel for series whose points lie side by side: the lanes hold successive points.

For the four moments, the inner loop of `along` and `across` has just enough registers on AVX2. One
more running sum, or an unrolled loop, spills them and costs half as much time again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xmoments._kernels import abreast
from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.lanes import (
    PITCH,
    WIDTH,
    any_lane,
    lane_numbers,
    largest,
    largest_where,
    spread,
)
from xmoments._kernels.codegen.memory import (
    gather_record,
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
from xmoments._stats.family import ATTEMPTS, Family

#: A series is summed in pieces, which are then merged: rounding errors can't pile up, and a piece
#: that must be summed again is still in cache.
PIECE = 2048
_AHEAD = 256
#: A piece is tried without masks first. After one with gaps, so many go straight to the masks.
_PATIENCE = 128
#: Runs that are shorter on average each get one lane, since adding up four would take as long.
_SHORT = 128


def route_along(
    family: Family, cells: list[Axis], steps: list[Axis], starts: Integers, owners: Array
) -> Route:
    """Plan the sums of these cells, given where each run of steps starts, and its group.

    No run goes on from one line of points, along the last of the steps' axes, into the next.
    """
    line, inputs = steps[-1], len(family.inputs)
    row, position = (0, starts) if len(steps) == 1 else np.divmod(starts, line.length)
    # A run is a stretch of adjacent points of one group: an offset in each input, and a length.
    runs, lines = np.empty((len(starts), inputs + 1), np.int64), offsets(steps[:-1], inputs)
    for i in range(inputs):
        runs[:, i] = lines[row, i] + position * line.strides[i]
    runs[:-1, -1], runs[-1, -1] = starts[1:] - starts[:-1], len(lines) * line.length - starts[-1]
    order = by_group(owners)
    runs, owners = runs.take(order, 0), owners[order]
    if runs[:, -1].max(initial=0) > PIECE:
        parts = -(-runs[:, -1] // PIECE)
        done = (np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)) * PIECE
        runs, owners = np.repeat(runs, parts, axis=0), np.repeat(owners, parts)
        runs[:, :-1] += done[:, None] * line.strides[:inputs]
        runs[:, -1] = np.minimum(runs[:, -1] - done, PIECE)

    ends, firsts = runs[:, -1].cumsum(), offsets(cells, inputs)
    pieces = pieces_of(owners, ends - runs[:, -1], PIECE)
    shape, owners = (len(family.fields), len(firsts), len(pieces) - 1), owners[pieces[:-1]]
    size = WIDTH * (WIDTH * len(family.layout[Sums]) + 2 * len(family.layout[Pivots]))
    is_short = (
        len(owners) == len(runs)
        and len(firsts) * len(runs) >= WIDTH
        and ends[-1] < _SHORT * len(runs)
    )

    def route(arrays: Sequence[Array], room: Allocator) -> tuple[Array, Floats]:
        given, states = strided(arrays, line.strides), room(shape)
        layout = fixed_layout(given, arrays[0].size)
        places = borrowed("sums", (size,)).ctypes.data, states.ctypes.data
        if is_short:
            table = np.zeros((WIDTH, inputs + 2), np.int64)
            abreast.kernel_for(family, layout)(given, firsts, runs, table, *places)
        else:
            _kernel_for(family, layout)(given, firsts, runs.ctypes.data, pieces, *places)
        return owners, states.transpose(0, 2, 1)

    return route


@inline
def _first_pivots(family: Any, arrays: Any, first: int, last: int) -> Any:
    """Take the pivots from the heaviest of the first few points that count."""
    run = first
    while run < last:
        length = word(run + 8 * len(arrays))
        for i in range(0, length, WIDTH):
            points = read_points(stepped(shifted(arrays, run), i), length - i)
            weights = family.usable_weight(points)
            if any_lane(weights > 0):
                return family.pivots_at(largest_where(weights == largest(weights), points))
        run += 8 * len(arrays) + 8
    return family.no_pivots()


@inline
def _sum_runs(family: Any, arrays: Any, first: int, last: int, pivots: int, masks: bool) -> Any:
    """Sum the runs between two addresses, and tell whether that needed masks that it didn't have.

    Reloading the pivots leaves the registers to the sums.
    """
    sums, like, run, least = family.no_sums(), family.no_pivots(), first, spread(1.0)
    while run < last:
        at, left = shifted(arrays, run), word(run + 8 * len(arrays))
        while not masks and left >= WIDTH:
            prefetch(stepped(at, _AHEAD))
            points = read_points(at, WIDTH)
            least = family.lighter(least, points)
            sums = family.add_as_used(sums, points, load_record(like, pivots, PITCH))
            at, left = stepped(at, WIDTH), left - WIDTH
        while left >= WIDTH:
            prefetch(stepped(at, _AHEAD))
            sums = family.add(sums, read_points(at, WIDTH), load_record(like, pivots, PITCH))
            at, left = stepped(at, WIDTH), left - WIDTH
        if left:
            points = family.only_if(lane_numbers() < left, read_points(at, left))
            sums = family.add(sums, points, load_record(like, pivots, PITCH))
        run += 8 * len(arrays) + 8
    return sums, not masks and any_lane(family.needed_masks(sums, least))


@functools.cache
def _kernel_for(family: Any, layout: Layout) -> Callable[..., None]:
    is_plain = family.inputs == ("values", "weights")

    def along(
        given: Any, cells: Integers, runs: int, pieces: Integers, scratch: int, out: int
    ) -> None:
        """Write states, laid out as (field, cell, piece), to `out`.

        A row of `cells` holds a cell's offset in each input. Piece i is the rows `pieces[i]` to
        `pieces[i + 1]` of the table at `runs`.
        """
        arrays, sums, pivots = with_layout(given, layout), family.no_sums(), family.no_pivots()
        per_cell, row, size = len(pieces) - 1, 8 * len(arrays), PITCH * len(sums)
        jobs, chosen = len(cells) * per_cell, scratch + WIDTH * size
        current, patience = chosen + PITCH * len(pivots), 0
        for job in range(0, jobs, WIDTH):
            count = min(WIDTH, jobs - job)
            for attempt in range(ATTEMPTS):
                for lane in range(count):
                    cell, piece = divmod(job + lane, per_cell)
                    own = shifted(arrays, cells.ctypes.data + cell * row)
                    first, last = (
                        runs + pieces[piece] * (row + 8),
                        runs + pieces[piece + 1] * (row + 8),
                    )
                    if attempt == 0:
                        pivots = _first_pivots(family, own, first, last)
                        store_record(pivots, chosen + 8 * lane, PITCH, 1)
                    else:
                        pivots = gather_record(pivots, chosen + 8 * lane, PITCH, spread(0.0))
                    store_record(pivots, current, PITCH, WIDTH)
                    while True:
                        masks = not is_plain or patience > 0
                        sums, has_gaps = _sum_runs(family, own, first, last, current, masks)
                        patience = _PATIENCE if has_gaps else patience - 1
                        if not has_gaps:
                            break
                    store_record(sums, scratch + lane * size, PITCH, WIDTH)

                # Turn the sums on their side, so that each lane now finishes one job.
                places = lane_numbers() * size
                sums = gather_record(sums, scratch, PITCH, places)
                for lane in range(1, WIDTH):
                    sums = family.combine(
                        sums, gather_record(sums, scratch + 8 * lane, PITCH, places)
                    )
                pivots = load_record(pivots, chosen, PITCH)
                state, doubt = family.to_state(sums, pivots)
                store_record(state, out + 8 * job, 8 * jobs, count)
                if not any_lane(doubt & (lane_numbers() < count)):
                    break
                store_record(family.better_pivots(pivots, sums, state), chosen, PITCH, WIDTH)

    return kernel(along, (family, layout))
