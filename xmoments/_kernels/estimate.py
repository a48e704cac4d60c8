"""Turns arrays of states, as (field, *cells), into what was requested of them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from xmoments._families.arithmetic import Floats
from xmoments._families.statistics import Request
from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.codegen.lanes import WIDTH, lane_numbers, where
from xmoments._kernels.codegen.memory import gather_record, load_record, store_record
from xmoments._kernels.layout import borrowed, frozen, outermost_first


def finished(request: Request, states: Floats, out: Floats | None = None) -> Floats:
    """Return the statistics, or the states themselves, as (result, *cells)."""
    found = out = np.empty((len(request), *states.shape[1:])) if out is None else out
    if request.statistics is None:
        out[...] = states
        return out
    if request.has_derived:
        out[...] = request.derived(lambda own: finished(own, states))
        return out
    if not states.flags.c_contiguous:
        order = [0, *outermost_first(states, range(1, states.ndim))]
        states, out = states.transpose(order), out.transpose(order)
    fields = frozen(states, np.float64).reshape(len(request.family.fields), out[0].size)
    for row, name in enumerate(request.statistics):
        into = out[row, ...]
        values = into if into.flags.c_contiguous else borrowed("estimates", into.shape)
        run = _kernel_for(request.estimator(name))
        run(fields.ctypes.data, into.size, float(request.min_count), values.ctypes.data)
        if values is not into:
            into[...] = values
    return found


def finish_groups(request: Request, groups: Any, states: Floats, out: Floats) -> None:
    """Fill `out`, as (result, group, *cells). Groups that have no state count as empty."""
    if len(groups) == out.shape[1]:
        finished(request, states, out)
    else:
        out[...] = finished(request, np.zeros((len(states), *[1] * (out.ndim - 1))))
        out[:, groups] = finished(request, states)


@functools.cache
def _kernel_for(estimator: Any) -> Callable[..., None]:
    def estimate(states: int, cells: int, min_count: float, out: int) -> None:
        like, whole = estimator.no_state(), cells - cells % WIDTH
        for i in range(0, whole, WIDTH):
            state = load_record(like, states + 8 * i, 8 * cells)
            store_record((estimator.value(state, min_count),), out + 8 * i, 0, WIDTH)
        if whole < cells:
            lanes = where(lane_numbers() < cells - whole, lane_numbers() * 8, 0.0)
            state = gather_record(like, states + 8 * whole, 8 * cells, lanes)
            store_record((estimator.value(state, min_count),), out + 8 * whole, 0, cells - whole)

    return kernel(estimate, (estimator,))
