"""The kernel for short windows that move a step at a time: from points straight to statistics.

Each lane follows a stretch of its own, in blocks as long as the window. A window is a suffix of one
block joined to a prefix of the next, so nothing is subtracted. Blocks whose sums can't be trusted
at a second attempt are only marked, and left to the merges of `scans`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.lanes import PITCH, WIDTH, any_lane, lane_numbers, spread, where
from xmoments._kernels.codegen.memory import (
    load_record,
    prefetch_far,
    scatter_record,
    stepped,
    store_record,
    with_layout,
)
from xmoments._kernels.codegen.transposing import read_two, read_within, stretches_at
from xmoments._kernels.layout import Layout, borrowed, fixed_layout, fused_axes, offsets, strided
from xmoments._stats.arithmetic import Array, Floats, Integers, Sums
from xmoments._stats.request import Request

#: The longest window, which bounds the scratch space and the drift of the sums.
LONGEST = 512
#: A block is summed about one of its points, and if that was an outlier, about its mean.
_ATTEMPTS = 2


def slide(
    request: Request, arrays: Sequence[Array], lo: int, width: int, out: Floats
) -> tuple[Integers, Integers]:
    """Write the statistics of the windows `lo + i : lo + i + width`, as (result, *series, i).

    Returns the series and the first i of each block of `width` windows that must still be found.
    """
    family, length, count = request.family, arrays[0].shape[-1], out.shape[-1]
    series = offsets(fused_axes([*arrays, out[0]], range(out.ndim - 2)), len(arrays) + 1)
    # A few series are cut, to fill the lanes. The last stretch steps back to be as long.
    cuts = 1 if len(series) >= 4 * WIDTH else WIDTH // math.gcd(len(series), WIDTH)
    each = -(-count // cuts)
    starts = np.tile(np.minimum(np.arange(cuts) * each, count - each), len(series))
    jobs = np.resize(np.arange(len(starts)), -(-len(starts) // WIDTH) * WIDTH)
    series, starts = series[jobs // cuts], starts[jobs]
    steps, first = [array.strides[-1] for array in arrays], (lo + starts)[:, None]
    table = np.hstack([series[:, :-1] + first * steps, -first, length - first])
    places = (series[:, -1] + 8 * starts).astype(float)

    given, doubts = strided(arrays, steps), np.zeros((len(jobs), -(-each // width)))
    size = WIDTH * width * (2 * len(arrays) + len(family.layout[Sums])) + 64
    _kernel_for(family, request.estimators, fixed_layout(given, arrays[0].size))(
        given,
        table,
        (width, each, float(request.min_count)),
        borrowed("slide", (size,)).ctypes.data,
        (out.ctypes.data, out.strides[0], places.ctypes.data),
        doubts.ctypes.data,
    )
    job, block = np.divmod(np.flatnonzero(doubts > 0), doubts.shape[1])
    return jobs[job] // cuts, starts[job] + block * width


@inline
def _stage(family: Any, lanes: Any, inside: Any, start: int, count: int, into: int) -> None:
    """Copy a block of each lane's points. Steps beyond its series get no weight."""
    size = PITCH * len(lanes[0][0])
    paired = count & -2 if inside[0] <= start and start + count <= inside[1] else 0
    for i in range(0, paired, 2):
        first, second = read_two(lanes, start + i)
        store_record(first, into + i * size, PITCH, WIDTH)
        store_record(second, into + (i + 1) * size, PITCH, WIDTH)
    for i in range(paired, count):
        point, is_inside = read_within(lanes, start + i)
        store_record(family.only_if(is_inside, point), into + i * size, PITCH, WIDTH)


@inline
def _pivots_for(family: Any, behind: int, ahead: int, width: int) -> Any:
    """Take them from the last point of the first block, which every window holds, if it counts."""
    point, size = family.no_point(), PITCH * len(family.no_point())
    for i in range(2 * width):
        place = behind + (width - 1 - i) * size if i < width else ahead + (i - width) * size
        point = where(family.usable_weight(point) > 0, point, load_record(point, place, PITCH))
        if not any_lane(family.usable_weight(point) == 0):
            break
    return family.pivots_at(point)


@inline
def _suffixes(family: Any, pivots: Any, behind: int, width: int, into: int) -> Any:
    """Store the sums from each point of a block to its end, and return those of all."""
    sums, like = family.no_sums(), family.no_point()
    for i in range(width - 1, -1, -1):
        sums = family.add(sums, load_record(like, behind + i * PITCH * len(like), PITCH), pivots)
        store_record(sums, into + i * PITCH * len(sums), PITCH, WIDTH)
    return sums


@inline
def _finish(family: Any, estimators: Any, pivots: Any, block: Any, to: Any, soon: Any) -> Any:
    """Write the windows that start in a block, and return the lanes that need care or a check."""
    (suffixes, ahead, count), (out, pitch, into, min_count), (lanes, step) = block, to, soon
    sums, like, doubt = family.no_sums(), family.no_point(), spread(0.0) > 0
    for i in range(count):
        if not i & 7:  # the next block, a cache line at a time
            for lane in range(WIDTH):
                prefetch_far(stepped(lanes[lane][0], step + i + 4))
        suffix = load_record(sums, suffixes + i * PITCH * len(sums), PITCH)
        values, is_doubted = estimators.of_sums(family.combine(suffix, sums), pivots, min_count)
        scatter_record(values, out + 8 * i, pitch, into)
        sums = family.add(sums, load_record(like, ahead + i * PITCH * len(like), PITCH), pivots)
        doubt = doubt | is_doubted
    return doubt | family.has_refused(family.combine(load_record(sums, suffixes, PITCH), sums))


@functools.cache
def _kernel_for(family: Any, estimators: Any, layout: Layout) -> Callable[..., None]:
    def slide_windows(
        given: Any, table: Integers, sizes: Any, scratch: int, results: Any, doubts: int
    ) -> None:
        arrays = with_layout(given, layout)
        (width, each, min_count), (out, pitch, places) = sizes, results
        size, blocks = width * PITCH * len(family.no_point()), (each + width - 1) // width
        suffixes = scratch + 2 * size
        for job in range(0, len(table), WIDTH):
            lanes, inside = stretches_at(arrays, table[job].ctypes.data), (-(2**62), 2**62)
            for lane in range(job, job + WIDTH):
                inside = max(inside[0], table[lane, -2]), min(inside[1], table[lane, -1])
            into = load_record((spread(0.0),), places + 8 * job, 0)[0]
            behind, ahead = scratch, scratch + size
            for start in range(-width, each, width):
                behind, ahead = ahead, behind
                _stage(family, lanes, inside, start + width, width, ahead)
                if start < 0:
                    continue
                to, soon = (out + 8 * start, pitch, into, min_count), (lanes, start + 2 * width)
                pivots, count = _pivots_for(family, behind, ahead, width), min(width, each - start)
                for _ in range(_ATTEMPTS):
                    sums = _suffixes(family, pivots, behind, width, suffixes)
                    doubt = _finish(family, estimators, pivots, (suffixes, ahead, count), to, soon)
                    if not any_lane(doubt):
                        break
                    better = family.better_pivots(pivots, sums, family.to_state(sums, pivots)[0])
                    pivots = where(doubt, better, pivots)
                rows = (lane_numbers() + job) * (8 * blocks)
                scatter_record((where(doubt, 1.0, 0.0),), doubts + 8 * (start // width), 0, rows)

    return kernel(slide_windows, (estimators, layout))
