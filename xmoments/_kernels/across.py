"""The kernel for series that lie side by side: each lane follows one series down the rows."""

import functools
from collections.abc import Callable

import numpy as np

from xmoments._families.arithmetic import Integers
from xmoments._families.moments import (
    ATTEMPTS,
    FRAME_BYTES,
    NONE,
    PITCH,
    SUMS_BYTES,
    Frame,
    Sums,
    add,
    better_frame,
    frame_at,
    frame_for,
    no_sums,
    to_state,
    usable_weight,
)
from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.lanes import WIDTH, Mask, any_lane, where
from xmoments._kernels.codegen.memory import (
    Source,
    load_record,
    moved,
    prefetch,
    read,
    store_record,
    word,
)
from xmoments._kernels.forms import Form, with_form

#: Scratch space for each `WIDTH` columns of a strip.
SLOT_BYTES = SUMS_BYTES + FRAME_BYTES
#: Rows added while a slot's sums stay in registers.
STEP = 8
_ROW_BYTES = 16


@inline
def _fill_frame(x: Source, w: Source, lo: int, hi: int, count: int, at: int, empty: Mask) -> None:
    """Give each lane that has no point yet the frame of its heaviest in these rows."""
    frame = frame_at(at)
    pivot, top = frame.pivot, where(empty, 0.0, np.inf)
    row = lo
    while row < hi:
        values = read(x, word(row), count)
        weights = usable_weight(values, read(w, word(row + 8), count))
        pivot, top = where(weights > top, values, pivot), where(weights > top, weights, top)
        row += _ROW_BYTES
    found = frame_for(pivot, top)
    store_record(Frame(found.pivot, where(empty, found.scale, frame.scale)), at, PITCH, WIDTH)


@inline
def _add_rows(
    x: Source, w: Source, lo: int, hi: int, count: int, frame: int, sums: Sums, skipna: bool
) -> Sums:
    """Add the rows whose entries in the table lie from address `lo` to `hi`."""
    row = lo
    while row < hi:
        prefetch(x.address + word(row + STEP * _ROW_BYTES))
        prefetch(w.address + word(row + STEP * _ROW_BYTES + 8))
        sums = add(
            sums, read(x, word(row), count), read(w, word(row + 8), count), frame_at(frame), skipna
        )
        row += _ROW_BYTES
    return sums


@functools.cache
def kernel_for(form: Form) -> Callable[..., None]:
    """Return the kernel for one form of input. A fixed layout needs `WIDTH` columns or more."""

    def states_across(
        x: Source,
        w: Source,
        planes: Integers,
        columns: int,
        strip: int,
        rows: int,
        pieces: Integers,
        scratch: int,
        out: int,
    ) -> None:
        """Write states, laid out as (field, piece, plane, column), to `out`.

        `planes` and the table at `rows` hold byte offsets in x and w, which add up to those of a
        first column; the table ends with `STEP` spare rows. Piece i is the rows `pieces[i]` to
        `pieces[i + 1]`. Columns are read `strip` at a time.
        """
        x, w = with_form(form, x, w)
        count = WIDTH if form.x_itemsize else min(WIDTH, columns)
        cells = len(planes) * columns
        pitch = 8 * cells * (len(pieces) - 1)
        for plane in range(len(planes)):
            for left in range(0, columns, strip):
                slots = (min(strip, columns - left) + WIDTH - 1) // WIDTH
                for piece in range(len(pieces) - 1):
                    first = rows + pieces[piece] * _ROW_BYTES
                    last = rows + pieces[piece + 1] * _ROW_BYTES
                    for lo in range(first, last, STEP * _ROW_BYTES):
                        hi = min(lo + STEP * _ROW_BYTES, last)
                        for index in range(slots):
                            # The last lanes step back and repeat columns, to stay inside.
                            column = min(left + index * WIDTH, columns - count)
                            xs = moved(x, planes[plane, 0] + column * x.step)
                            ws = moved(w, planes[plane, 1] + column * w.step)
                            slot = scratch + index * SLOT_BYTES
                            frame = slot + SUMS_BYTES
                            sums = no_sums() if lo == first else load_record(Sums, slot, PITCH)
                            if any_lane(sums.tally == NONE):
                                _fill_frame(xs, ws, lo, hi, count, frame, sums.tally == NONE)

                            sums = _add_rows(xs, ws, lo, hi, count, frame, sums, form.skipna)
                            if hi < last:
                                store_record(sums, slot, PITCH, WIDTH)
                                continue
                            into = out + 8 * (piece * cells + plane * columns + column)
                            for _ in range(ATTEMPTS):
                                state, doubt = to_state(sums, frame_at(frame))
                                store_record(state, into, pitch, count)
                                if not any_lane(doubt):
                                    break
                                better = better_frame(frame_at(frame), sums, state)
                                store_record(better, frame, PITCH, WIDTH)
                                sums = no_sums()
                                sums = _add_rows(xs, ws, first, hi, count, frame, sums, form.skipna)

    return kernel(states_across, form)
