"""The kernel for series whose points lie side by side: the lanes hold successive points."""

import functools
from collections.abc import Callable

from xmoments._families.arithmetic import Integers
from xmoments._families.moments import (
    ATTEMPTS,
    FRAME_BYTES,
    PITCH,
    SUMS_BYTES,
    Frame,
    Sums,
    add,
    better_frame,
    combine,
    frame_at,
    frame_for,
    no_sums,
    to_state,
    usable_weight,
)
from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.lanes import WIDTH, any_lane, lane_numbers, largest, spread, where
from xmoments._kernels.codegen.memory import (
    Source,
    gather_record,
    load_record,
    prefetch,
    read,
    store_record,
)
from xmoments._kernels.forms import Form, with_form

SCRATCH_BYTES = WIDTH * SUMS_BYTES + 2 * FRAME_BYTES
_AHEAD = 256


@inline
def _first_frame(x: Source, w: Source, x0: int, w0: int, runs: Integers) -> Frame:
    """Take the frame from the heaviest of the first few points that count."""
    for run in range(len(runs)):
        for i in range(0, runs[run, 2], WIDTH):
            left = runs[run, 2] - i
            values = read(x, x0 + runs[run, 0] + i * x.step, left)
            weights = usable_weight(values, read(w, w0 + runs[run, 1] + i * w.step, left))
            if any_lane(weights > 0):
                top = largest(weights)
                return frame_for(largest(where(weights == top, values, -1e308)), top)
    return Frame(spread(0.0), spread(1.0))


@inline
def _sum_runs(
    x: Source, w: Source, x0: int, w0: int, runs: Integers, frame: int, skipna: bool
) -> Sums:
    sums = no_sums()
    for run in range(len(runs)):
        at_x, at_w, left = x0 + runs[run, 0], w0 + runs[run, 1], runs[run, 2]
        while left >= WIDTH:
            prefetch(x.address + at_x + _AHEAD * x.step)
            prefetch(w.address + at_w + _AHEAD * w.step)
            sums = add(sums, read(x, at_x, WIDTH), read(w, at_w, WIDTH), frame_at(frame), skipna)
            at_x += WIDTH * x.step
            at_w += WIDTH * w.step
            left -= WIDTH
        if left:
            weights = where(lane_numbers() < left, read(w, at_w, left), 0.0)
            sums = add(sums, read(x, at_x, left), weights, frame_at(frame), skipna)
    return sums


@functools.cache
def kernel_for(form: Form) -> Callable[..., None]:
    """Return the kernel for one form of input."""

    def states_along(
        x: Source,
        w: Source,
        cells: Integers,
        runs: Integers,
        pieces: Integers,
        scratch: int,
        out: int,
    ) -> None:
        """Write states, laid out as (field, cell, piece), to `out`.

        A row of `cells` holds the byte offsets of a cell in x and w. A row of `runs` holds two
        further offsets and a number of points. Piece i is the runs `pieces[i]` to `pieces[i + 1]`.
        """
        x, w = with_form(form, x, w)
        per_cell = len(pieces) - 1
        jobs = len(cells) * per_cell
        frames = scratch + WIDTH * SUMS_BYTES
        current = frames + FRAME_BYTES
        for first in range(0, jobs, WIDTH):
            count = min(WIDTH, jobs - first)
            for attempt in range(ATTEMPTS):
                for lane in range(count):
                    cell, piece = divmod(first + lane, per_cell)
                    x0, w0 = cells[cell, 0], cells[cell, 1]
                    own = runs[pieces[piece] : pieces[piece + 1]]
                    if attempt == 0:
                        frame = _first_frame(x, w, x0, w0, own)
                        store_record(frame, frames + 8 * lane, PITCH, 1)
                    else:
                        frame = gather_record(Frame, frames + 8 * lane, PITCH, spread(0.0))
                    store_record(frame, current, PITCH, WIDTH)
                    sums = _sum_runs(x, w, x0, w0, own, current, form.skipna)
                    store_record(sums, scratch + lane * SUMS_BYTES, PITCH, WIDTH)

                # Turn the sums on their side, so that each lane now finishes one job.
                offsets = lane_numbers() * SUMS_BYTES
                sums = gather_record(Sums, scratch, PITCH, offsets)
                for lane in range(1, WIDTH):
                    sums = combine(sums, gather_record(Sums, scratch + 8 * lane, PITCH, offsets))
                frame = load_record(Frame, frames, PITCH)
                state, doubt = to_state(sums, frame)
                store_record(state, out + 8 * first, 8 * jobs, count)
                if not any_lane(doubt & (lane_numbers() < count)):
                    break
                store_record(better_frame(frame, sums, state), frames, PITCH, WIDTH)

    return kernel(states_along, form)
