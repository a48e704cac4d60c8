"""The kernel for short runs of adjacent points: each lane takes a run, so four finish at once."""

import functools
from collections.abc import Callable
from typing import Any

from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.lanes import PITCH, WIDTH, Lanes, any_lane, spread, where
from xmoments._kernels.codegen.memory import (
    load_record,
    prefetch_far,
    stepped,
    store_record,
    with_layout,
)
from xmoments._kernels.codegen.transposing import read_two, read_within, stretches_at
from xmoments._kernels.layout import Layout
from xmoments._stats.arithmetic import Integers
from xmoments._stats.family import ATTEMPTS

_AHEAD = 256


@inline
def _heavier(family: Any, point: Any, best: Any, top: Lanes) -> tuple[Any, Lanes]:
    weight = family.usable_weight(point)
    return where(weight > top, point, best), where(weight > top, weight, top)


@inline
def _first_pivots(family: Any, arrays: Any, table: int, shortest: int, longest: int) -> Any:
    """Take the pivots from the heavier of the first two points, or else the first that counts."""
    best, top, i = family.no_point(), spread(0.0), 0
    if shortest >= 2:
        first, second = read_two(stretches_at(arrays, table), 0)
        best, top = _heavier(family, first, best, top)
        best, top = _heavier(family, second, best, top)
        i = 2
    while i < longest and any_lane(top == 0):
        best, top = _heavier(family, read_within(stretches_at(arrays, table), i)[0], best, top)
        i += 1
    return family.pivots_at(best)


@functools.cache
def kernel_for(family: Any, layout: Layout) -> Callable[..., None]:
    """Return the kernel, which takes its jobs as that of `along` does, if each piece is one run."""

    def abreast(
        given: Any, cells: Integers, runs: Integers, table: Integers, scratch: int, out: int
    ) -> None:
        arrays, like, rows = with_layout(given, layout), family.no_pivots(), table.ctypes.data
        inputs, jobs, cell, run = len(arrays), len(cells) * len(runs), 0, 0
        for job in range(0, jobs, WIDTH):
            shortest, longest = runs[run, inputs], 0
            for lane in range(WIDTH):
                for i in range(inputs):
                    table[lane, i] = cells[cell, i] + runs[run, i]
                length = table[lane, inputs + 1] = runs[run, inputs]
                shortest, longest = min(shortest, length), max(longest, length)
                if job + lane + 1 < jobs:  # the lanes beyond the last job repeat it
                    cell, run = (cell + 1, 0) if run + 1 == len(runs) else (cell, run + 1)

            pivots = _first_pivots(family, arrays, rows, shortest, longest)
            lanes, paired, state = stretches_at(arrays, rows), shortest & -2, family.no_state()
            for _ in range(ATTEMPTS):
                # Reloading the pivots leaves the registers to the sums.
                store_record(pivots, scratch, PITCH, WIDTH)
                sums = family.no_sums()
                for i in range(0, paired, 2):
                    prefetch_far(stepped(lanes[WIDTH - 1][0], WIDTH * i + _AHEAD))
                    first, second = read_two(lanes, i)
                    sums = family.add(sums, first, load_record(like, scratch, PITCH))
                    sums = family.add(sums, second, load_record(like, scratch, PITCH))
                for i in range(paired, longest):
                    # Reading the table again keeps LLVM from setting up a loop that seldom runs.
                    point, inside = read_within(stretches_at(arrays, rows), i)
                    sums = family.add(sums, family.only_if(inside, point), pivots)
                state, doubt = family.to_state(sums, pivots)
                if not any_lane(doubt):
                    break
                pivots = family.better_pivots(pivots, sums, state)
            store_record(state, out + 8 * job, 8 * jobs, jobs - job)

    return kernel(abreast, (family, layout))
