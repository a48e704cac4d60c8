"""The kernel for fading windows. Each lane carries one series' state from step to step."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.codegen.lanes import WIDTH, lane_numbers, where
from xmoments._kernels.codegen.memory import (
    gather_record,
    moved,
    read_points,
    scatter_record,
    shifted,
    stepped,
    store_record,
    with_layout,
)
from xmoments._kernels.layout import Layout, fused_axes, offsets, strided
from xmoments._stats.arithmetic import Array, Floats, Integers
from xmoments._stats.fading import Fading


def fade(
    scan: Fading, arrays: Sequence[Array], before: Floats, min_count: int, out: Floats | None
) -> Floats:
    """Scan arrays of one shape along their last axis, from the summaries `before` to those after.

    Those are (row, *series). The results go to `out`, as (result, *series, step), if it is given.
    """
    after = np.array(before, float, order="C")
    *series, length = arrays[0].shape
    if math.prod(series) and length:
        every = [*arrays, arrays[0] if out is None else out[0]]
        cells = fused_axes(every, range(len(series)))
        steps = tuple(array.strides[-1] for array in every)
        into = (
            (0, 0, 0) if out is None else (out.ctypes.data, out.strides[0], cells[-1].strides[-1])
        )
        run = _kernel_for(scan, tuple((array.itemsize,) for array in arrays))
        tables = offsets(cells[:-1], len(every)), cells[-1].length, steps, length
        run(strided(arrays, cells[-1].strides), *tables, after.ctypes.data, float(min_count), into)
    return after


@functools.cache
def _kernel_for(scan: Any, layout: Layout) -> Callable[..., None]:
    def fade_series(
        given: Any,
        planes: Integers,
        columns: int,
        steps: Any,
        length: int,
        states: int,
        min_count: float,
        into: Any,
    ) -> None:
        """`planes` and `steps` hold byte offsets in each array, and last in the results."""
        arrays, (out, pitch, stride) = with_layout(given, layout), into
        for plane in range(len(planes)):
            for column in range(0, columns, WIDTH):
                own = stepped(shifted(arrays, planes[plane].ctypes.data), column)
                count, at = min(WIDTH, columns - column), states + 8 * (plane * columns + column)
                # Spare lanes repeat the first, and so store what it does.
                lanes = where(lane_numbers() < count, lane_numbers(), 0.0)
                state = gather_record(scan.nothing(), at, 8 * len(planes) * columns, lanes * 8)
                start = out + planes[plane, len(arrays)] + column * stride
                for i in range(length):
                    state = scan.advanced(state, read_points(moved(own, steps, i), count))
                    if out:
                        found = scan.results(state, min_count)
                        scatter_record(found, start + i * steps[len(arrays)], pitch, lanes * stride)
                store_record(state, at, 8 * len(planes) * columns, count)

    return kernel(fade_series, (scan, layout))
