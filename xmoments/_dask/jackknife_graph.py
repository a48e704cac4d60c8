"""Graphs whose tasks hold whole cells, and so fewer of them, as a jackknife needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from xmoments._dask import gather
from xmoments._dask.gather import AnyArray, Chunks, is_lazy, spans_of
from xmoments._dask.shuffle import take
from xmoments._families.arithmetic import Array, Floats
from xmoments._families.statistics import Request
from xmoments._kernels.layout import by_group
from xmoments._numpy import jackknife
from xmoments._numpy.even_runs import leave_out_runs_of_states
from xmoments._numpy.factors import Factor
from xmoments._numpy.reduction import Points

#: The most points in one cell, unless the data came in larger chunks.
MOST_POINTS = 2**25


def leave_out_states(
    request: Request, axes: Sequence[int], states: AnyArray, in_runs: bool = False
) -> AnyArray:
    """Return the rows of a jackknife over the states along some axes, as (result, *cells)."""
    leave_out = leave_out_runs_of_states if in_runs else jackknife.leave_out_states
    if not is_lazy(states):
        return leave_out(request, axes, states)
    chunks = _whole(states.shape, [states], [0, *axes], gather.INPUT_BYTES // 16)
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
    chunks = _whole(states.shape, [states], [0, 1], gather.INPUT_BYTES // 16)
    shape, meta = (*((n,) for n in lengths), *chunks[2:]), np.empty((0,) * states.ndim)
    return gather.regular(gather.chunked(states, chunks).map_blocks(work, chunks=shape, meta=meta))


def _whole(
    shape: Sequence[int],
    arrays: list[AnyArray],
    axes: Sequence[int],
    numbers: int,
    lengths: Any = None,
) -> Chunks:
    """Join the chunks along some axes, or into these lengths, and narrow the others to make up."""
    chunks = gather.common_chunks(shape, *arrays)
    numbers = max(numbers, math.prod(map(max, chunks)))
    for axis in axes:
        chunks[axis] = (lengths or {}).get(axis, (shape[axis],))
    others = [axis for axis in range(len(shape)) if axis not in axes]
    return gather.split(chunks, others, numbers // max(1, math.prod(max(chunks[a]) for a in axes)))


def of_whole_cells(work: Callable[..., Floats], request: Request, points: Points) -> da.Array:
    """Return what `work(request, points, threads)` gives, as (result, *groups, *cells)."""
    shape, kept, groups = points.shape, points.kept, math.prod(points.groups)
    given = gather.common_chunks(shape, *points.inputs.values())
    budget, most = gather.INPUT_BYTES // 16, max(MOST_POINTS, math.prod(map(max, given)))
    inputs = gather.aligned(points.inputs, given, [(1, n - 1) for n in shape])  # for any cuts
    codes = replace(points, factors=tuple(own.whole() for own in points.factors)).codes()
    varying = [axis for axis in points.axes if codes.shape[axis] > 1]
    steps = math.prod(shape[axis] for axis in points.axes)

    # A long table is sorted by group, and cut between groups.
    boxes, lengths = [slice(0, groups)], {}
    if len(varying) == 1 and steps > budget and len(order := by_group(codes.ravel())):
        (axis,), sizes = varying, np.bincount(codes.ravel()[order], minlength=groups)
        across = steps // shape[axis]
        lengths = {axis: gather.joined(sizes[sizes > 0].tolist(), budget // across)}
        steps, codes = across * max(lengths[axis]), codes.take(order, axis)
        firsts = codes.ravel()[np.cumsum(lengths[axis][:-1], dtype=int)]
        boxes = spans_of(np.diff([0, *firsts.tolist(), groups]).tolist())
        if steps <= most:
            inputs = {
                name: _sorted(own, axis, order, lengths[axis]) for name, own in inputs.items()
            }
    if steps > most:
        raise ValueError(
            f"a task would have to hold all {steps:,} points of a cell, as ranks, single points "
            "and phase weights need. A jackknife by blocks, such as blocks=20, works at any size"
        )

    shape = np.broadcast_shapes(codes.shape, *(own.shape for own in inputs.values()))
    chunks = _whole(shape, list(inputs.values()), points.axes, budget, lengths)
    arrays = [gather.declared(gather.chunked(own, chunks)) for own in (*inputs.values(), codes)]
    name, tasks = "wmoments-jackknife-" + tokenize(arrays, work, request, points.axes, boxes), []
    for index in np.ndindex(*map(len, chunks)):
        box = sum(index[axis] for axis in lengths)
        blocks = [
            TaskRef((a.name, *(i * (n > 1) for i, n in zip(index, a.numblocks, strict=True))))
            for a in arrays
        ]
        key = (name, 0, box, *(index[axis] for axis in kept))
        tasks.append(
            Task(
                key,
                partial(_on_block, work),
                request,
                tuple(inputs),
                points.axes,
                boxes[box],
                *blocks,
            )
        )
    result = [(len(request),), gather.lengths_of(boxes), *(chunks[axis] for axis in kept)]
    found = gather.new_array(name, tasks, result, *arrays)
    return gather.regular(found.reshape(len(request), *points.groups, *points.cells))


def _sorted(array: AnyArray, axis: int, order: Array, lengths: Sequence[int]) -> AnyArray:
    if array.shape[axis] == 1:
        return array
    return take(array, axis, order, lengths) if is_lazy(array) else array.take(order, axis)


def _on_block(
    work: Callable[..., Floats],
    request: Request,
    names: tuple[str, ...],
    axes: tuple[int, ...],
    box: slice,
    *blocks: Array,
) -> Floats:
    *inputs, codes = blocks
    factor = Factor(np.maximum(codes - np.int64(box.start), -1), box.stop - box.start)
    return work(request, Points(dict(zip(names, inputs, strict=True)), (factor,), axes), 1)
