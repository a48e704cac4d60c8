"""Works on arrays of states, as (field, *cells), that may be lazy."""

import math
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task

from xmoments._engine.factors import Runs
from xmoments._engine.graphs.gather import (
    INPUT_BYTES,
    MOST_CHUNKS,
    AnyArray,
    chunked,
    common_chunks,
    declared,
    gatherer,
    is_lazy,
    joined,
    new_array,
    regular,
    spans_of,
    split,
)
from xmoments._engine.tiles import Tile, part
from xmoments._kernels import merge
from xmoments._stats.arithmetic import Floats
from xmoments._stats.family import Family

#: Thin chunks are gathered until a block has so many points.
_GATHERED = 2**22


def by_cell(work: Callable[..., Floats], rows: int, *arrays: AnyArray) -> AnyArray:
    """Apply a function that takes whole states, and gives so many rows for each cell."""
    if not is_lazy(*arrays):
        return work(*arrays)
    shape = arrays[0].shape
    cells = common_chunks(shape, *arrays)[1:]
    whole = (declared(chunked(array, [array.shape[:1], *cells])) for array in arrays)
    return regular(
        da.map_blocks(work, *whole, chunks=((rows,), *cells), meta=np.empty((0,) * len(shape)))
    )


def of_whole_axis(
    work: Callable[..., Floats], lengths: tuple[int, int], states: AnyArray, *more: AnyArray
) -> AnyArray:
    """Apply a function that gives other lengths to the fields and to the first axis of the cells.

    It gets the matching parts of `more` too, and in a task `threads=1`.
    """
    if not is_lazy(states):
        return work(states, *more)
    shape = states.shape
    chunks = common_chunks(shape, states)
    # The other axes get narrower, to make up for the chunks that are joined.
    numbers = max(INPUT_BYTES // 16, math.prod(map(max, chunks)))
    most = numbers // max(1, shape[0] * shape[1])
    chunks = split([shape[:1], shape[1:2], *chunks[2:]], range(2, len(shape)), most)
    arrays = (chunked(array, chunks) for array in (states, *more))
    result, meta = (*((n,) for n in lengths), *chunks[2:]), np.empty((0,) * len(shape))
    return regular(da.map_blocks(partial(work, threads=1), *arrays, chunks=result, meta=meta))


def pooled(family: Family, axes: Sequence[int], states: AnyArray) -> AnyArray:
    """Merge the cells along some axes."""
    if not axes or not is_lazy(states):
        return merge.pooled(family, states, axes) if axes else states
    whole = chunked(states, [states.shape[:1], *common_chunks(states.shape, states)[1:]])
    pool, meta = partial(merge.pooled, family), np.empty((0,) * (states.ndim - len(axes)))
    return da.reduction(whole, pool, pool, tuple(axes), dtype=float, split_every=4, meta=meta)


def pooled_by_blocks(
    of_block: Callable[..., Floats],
    of_summaries: Callable[..., Floats],
    rows: tuple[int, int],
    axes: Sequence[int],
    states: da.Array,
) -> da.Array:
    """Summarise each block along some axes, and pool those in a tree, whose root finishes.

    The functions take the axes and an array. `rows` are those of a summary and of the result.
    """
    axes = tuple(axes)
    whole = chunked(states, [states.shape[:1], *common_chunks(states.shape, states)[1:]])
    ones = [(1,) * len(own) if axis in axes else own for axis, own in enumerate(whole.chunks)]
    meta = np.empty((0,) * states.ndim)
    each = partial(_keeping, of_block, axes)
    level = declared(whole).map_blocks(each, chunks=(rows[:1], *ones[1:]), meta=meta)
    join = partial(_keeping, partial(of_summaries, finishes=False), axes)
    for axis in axes:
        while level.shape[axis] > 1:
            level = level.rechunk({axis: 16})
            lengths = [(1,) * len(own) if a in axes else own for a, own in enumerate(level.chunks)]
            level = level.map_blocks(join, chunks=lengths, meta=meta)
    finish = partial(_keeping, partial(of_summaries, finishes=True), axes)
    return regular(
        level.map_blocks(finish, chunks=(rows[1:], *level.chunks[1:]), meta=meta).squeeze(axes)
    )


def _keeping(work: Callable[..., Floats], axes: tuple[int, ...], block: Floats) -> Floats:
    return np.expand_dims(work(axes, block), axes)


def folded(
    job: Any,
    arrays: Sequence[Any],
    of_block: Callable[..., Any],
    join: Callable[..., Any],
    finish: Callable[..., Any],
    shape: tuple[int, ...],
) -> da.Array:
    """Return the int64 of `finish(job, total)`, where the total joins what each block gives.

    `of_block` takes the job, the block's place, and its part of each array.
    """
    name, whole = f"wmoments-fold-{uuid.uuid4().hex}", arrays[0].shape
    rows, *others = common_chunks(whole, *arrays)
    most = min(_GATHERED // math.prod(map(max, others)), MOST_CHUNKS * max(rows))
    spans = [spans_of(lengths) for lengths in (joined(rows, most), *others)]
    lazy = {i: gatherer(array, spans) for i, array in enumerate(arrays) if is_lazy(array)}
    tasks: list[Any] = [shared := DataNode((f"{name}-job", 0), job)]
    level = []
    for index in np.ndindex(*map(len, spans)):
        tile = tuple(own[i] for own, i in zip(spans, index, strict=True))
        parts = [lazy[i](index) if i in lazy else _within(a, tile) for i, a in enumerate(arrays)]
        level.append(Task((f"{name}-block", *index), of_block, shared.ref(), tile, *parts))
    while len(level) > 1:
        tasks += level
        level = [
            Task((f"{name}-join", len(tasks), i), join, *(own.ref() for own in level[i : i + 16]))
            for i in range(0, len(level), 16)
        ]
    tasks += [*level, Task((name, *[0] * len(shape)), finish, shared.ref(), level[0].ref())]
    sources = [arrays[i] for i in lazy]
    return new_array(name, tasks, [(length,) for length in shape], *sources, dtype=np.int64)


def _within(array: Any, tile: Tile) -> Any:
    return array.within(tile) if isinstance(array, Runs) else part(array, tile)
