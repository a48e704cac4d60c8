"""Turns arrays of states, as (field, *cells), into what was requested of them."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.codegen.lanes import WIDTH, lane_numbers, where
from xmoments._kernels.codegen.memory import gather_record, load_record, store_record
from xmoments._kernels.layout import borrowed, frozen, outermost_first
from xmoments._stats.arithmetic import Floats
from xmoments._stats.request import Request

#: For fewer cells NumPy runs the formulas in well under a millisecond, and nothing is compiled.
FEW_CELLS = 2048


def finished(request: Request, states: Floats, out: Floats | None = None) -> Floats:
    """Return the statistics, or the states themselves, as (result, *cells)."""
    if out is None:
        out = np.empty((len(request), *states.shape[1:]))
    if not request.statistics:
        out[...] = states
    elif out[0].size < FEW_CELLS:
        _by_numpy(request, states, out)
    else:
        order = [0, *outermost_first(states, range(1, states.ndim))]
        _by_kernel(request, states.transpose(order), out.transpose(order))
    return out


def finish_groups(request: Request, groups: Any, states: Floats, out: Floats) -> None:
    """Fill `out`, as (result, group, *cells). Groups that have no state count as empty."""
    if len(groups) == out.shape[1]:
        finished(request, states, out)
    else:
        out[...] = finished(request, np.zeros((len(states), *[1] * (out.ndim - 1))))
        out[:, groups] = finished(request, states)


def _by_numpy(request: Request, states: Floats, out: Floats) -> None:
    # NumPy's scalars take a fraction of the time of its arrays of one.
    fields = states.ravel() if out[0].size == 1 else states.reshape(len(states), out[0].size)
    state = request.family.state_of(fields)
    with np.errstate(all="ignore"):
        for row, estimator in enumerate(request.estimators.each):
            out[row] = np.reshape(estimator.value(state, request.min_count), out.shape[1:])


def _by_kernel(request: Request, states: Floats, out: Floats) -> None:
    fields = frozen(states, np.float64)
    rows = out if out[0].flags.c_contiguous else borrowed("estimates", out.shape)
    run = _kernel_for(replace(request.estimators, family=request.family.of_states))
    run(
        fields.ctypes.data, out[0].size, float(request.min_count), rows.ctypes.data, rows.strides[0]
    )
    if rows is not out:
        out[...] = rows


@functools.cache
def _kernel_for(estimators: Any) -> Callable[..., None]:
    def estimate(states: int, cells: int, min_count: float, out: int, pitch: int) -> None:
        like, whole = estimators.no_state(), cells - cells % WIDTH
        for i in range(0, whole, WIDTH):
            state = load_record(like, states + 8 * i, 8 * cells)
            store_record(estimators.of_state(state, min_count), out + 8 * i, pitch, WIDTH)
        if whole < cells:
            lanes = where(lane_numbers() < cells - whole, lane_numbers() * 8, 0.0)
            state = gather_record(like, states + 8 * whole, 8 * cells, lanes)
            results = estimators.of_state(state, min_count)
            store_record(results, out + 8 * whole, pitch, cells - whole)

    return kernel(estimate, (estimators,))
