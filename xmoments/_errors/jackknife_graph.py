"""Graphs whose tasks hold all the states of some cells, as a jackknife needs."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import dask.array as da
import numpy as np

from xmoments._engine.graphs import gather
from xmoments._engine.graphs.gather import AnyArray, Chunks, is_lazy
from xmoments._errors import jackknife
from xmoments._errors.even_runs import leave_out_runs_of_states
from xmoments._stats.arithmetic import Floats
from xmoments._stats.statistics import Request


def leave_out_states(
    request: Request, axes: Sequence[int], states: AnyArray, in_runs: bool = False
) -> AnyArray:
    """Return the rows of a jackknife over the states along some axes, as (result, *cells)."""
    leave_out = leave_out_runs_of_states if in_runs else jackknife.leave_out_states
    if not is_lazy(states):
        return leave_out(request, axes, states)
    chunks = _whole(states, [0, *axes])
    kept = [axis for axis in range(1, states.ndim) if axis not in axes]
    work, meta = partial(leave_out, request, axes, threads=1), np.empty((0,) * (1 + len(kept)))
    shape = ((len(request),), *(chunks[axis] for axis in kept))
    whole = gather.chunked(states, chunks)
    return gather.regular(whole.map_blocks(work, drop_axis=list(axes), chunks=shape, meta=meta))


def along_whole_axis(
    work: Callable[[Floats], Floats], lengths: tuple[int, int], states: AnyArray
) -> AnyArray:
    """Apply a function that gives other lengths to the fields and the first axis of the cells."""
    if not is_lazy(states):
        return work(states)
    chunks = _whole(states, [0, 1])
    shape, meta = (*((n,) for n in lengths), *chunks[2:]), np.empty((0,) * states.ndim)
    return gather.regular(gather.chunked(states, chunks).map_blocks(work, chunks=shape, meta=meta))


def _whole(states: da.Array, axes: Sequence[int]) -> Chunks:
    """Join the chunks along some axes, and narrow the others to make up."""
    shape = states.shape
    chunks = gather.common_chunks(shape, states)
    numbers = max(gather.INPUT_BYTES // 16, math.prod(map(max, chunks)))
    for axis in axes:
        chunks[axis] = (shape[axis],)
    others = [axis for axis in range(len(shape)) if axis not in axes]
    return gather.split(chunks, others, numbers // max(1, math.prod(max(chunks[a]) for a in axes)))
