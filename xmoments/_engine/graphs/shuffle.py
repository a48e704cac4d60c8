"""Puts the steps of a lazy array in another order.

Dask's own indexing makes a task for each pair of an old and a new chunk. Here steps that must
travel far do so in stages, as in a butterfly network, and each task draws on a few chunks.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from xmoments._engine.graphs.gather import declared, new_array, spans_of
from xmoments._stats.arithmetic import Array, Integers

#: The most chunks that one task draws on.
_SOURCES = 12


def take(
    array: da.Array, axis: int, places: Integers, lengths: Sequence[int] | None = None
) -> da.Array:
    """Return the steps at these places along an axis, in chunks of these lengths."""
    array = declared(array)
    if not len(places):
        return array[(slice(None),) * axis + (slice(0),)]
    if lengths is None:
        lengths = da.core.normalize_chunks(max(array.chunks[axis]), (len(places),))[0]
    source = _chunk_of(places, array.chunks[axis])
    target = np.repeat(np.arange(len(lengths)), lengths)
    count = max(len(lengths), len(array.chunks[axis]))
    links = np.unique(target * count + source) // count
    stages = math.ceil(math.log(count, _SOURCES)) if np.bincount(links).max() > _SOURCES else 1
    base = math.ceil(count ** (1 / stages))
    # Each stage moves a step to the chunk whose number has one more of its target's digits.
    for digits in range(stages - 1, 0, -1):
        holder = target // base**digits * base**digits + source % base**digits
        order = np.argsort(holder, kind="stable")
        held = np.bincount(holder)
        array = _picked(array, axis, places[order], held[held > 0].tolist())
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
    return _picked(array, axis, places, lengths)


def _chunk_of(places: Integers, lengths: Sequence[int]) -> Integers:
    return np.searchsorted(np.cumsum(lengths), places, "right")


def _picked(array: da.Array, axis: int, places: Integers, lengths: Sequence[int]) -> da.Array:
    name = "wmoments-take-" + tokenize(array, axis, places, lengths)
    starts = np.cumsum([0, *array.chunks[axis]])
    others = list(np.ndindex(*array.numblocks[:axis], *array.numblocks[axis + 1 :]))
    tasks = []
    for i, span in enumerate(spans_of(lengths)):
        chunk = _chunk_of(places[span], array.chunks[axis])
        sources, which = np.unique(chunk, return_inverse=True)
        within = places[span] - starts[chunk]
        picks = which.astype(np.int16), within.astype(np.min_scalar_type(within.max()))
        for other in others:
            blocks = (
                TaskRef((array.name, *other[:axis], j, *other[axis:])) for j in sources.tolist()
            )
            tasks.append(
                Task((name, *other[:axis], i, *other[axis:]), _pick, axis, *picks, *blocks)
            )
    chunks = [*array.chunks[:axis], lengths, *array.chunks[axis + 1 :]]
    return new_array(name, tasks, chunks, array, dtype=array.dtype)


def _pick(axis: int, which: Array, within: Array, *blocks: Array) -> Array:
    parts = [block.take(within[which == i], axis) for i, block in enumerate(blocks)]
    join: Any = np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate
    places = np.empty(len(which), np.int64)
    places[np.argsort(which, kind="stable")] = np.arange(len(which))
    return join(parts, axis).take(places, axis)


def compressor(kept: da.Array) -> Callable[[da.Array, int], da.Array]:
    """Return a function that keeps the steps of an array along an axis where a 1-D mask is true.

    The mask is read once now, for its counts. A chunk of which nothing is kept is never read.
    """
    meta = np.empty(0, np.int64)
    counts = kept.map_blocks(np.count_nonzero, keepdims=True, chunks=(1,), meta=meta).compute()
    blocks = np.flatnonzero(counts).tolist()

    def compress(array: da.Array, axis: int) -> da.Array:
        if not blocks:
            empty = (*array.shape[:axis], 0, *array.shape[axis + 1 :])
            return da.from_array(np.empty(empty, array.dtype), -1)
        array = declared(array).rechunk({axis: kept.chunks[0]})
        name = "wmoments-compress-" + tokenize(array, kept, axis)
        chunks = [*array.chunks[:axis], counts[blocks].tolist(), *array.chunks[axis + 1 :]]
        tasks = []
        for index in np.ndindex(*map(len, chunks)):
            block = blocks[index[axis]]
            source = TaskRef((array.name, *index[:axis], block, *index[axis + 1 :]))
            tasks.append(
                Task((name, *index), np.compress, TaskRef((kept.name, block)), source, axis)
            )
        return new_array(name, tasks, chunks, array, kept, dtype=array.dtype)

    return compress
