"""The graph of a reduction: blocks to states, merges, and estimates. Each chunk is read once."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.layers import ArrayChunkShapeDep

from xmoments._dask.gather import (
    AnyArray,
    Chunks,
    Key,
    chunked,
    common_chunks,
    gather,
    is_lazy,
    judged,
    lengths_of,
    new_array,
    regular,
    spans_of,
)
from xmoments._dask.plan import Held, Plan, plan
from xmoments._families.arithmetic import FIELDS, Floats
from xmoments._families.statistics import Finish
from xmoments._numpy import reduction as blocks
from xmoments._numpy.checks import Array, as_declared
from xmoments._numpy.runs import Factor, Points
from xmoments._numpy.state_arrays import Partial, combined, finish_groups
from xmoments._numpy.tiles import thread_count

#: Merges form a tree with this many branches, and each node takes its branches one after
#: another. Few states are then alive at once, and the path through the tree stays short.
_BRANCHES = 32


class _Box(NamedTuple):
    """A chunk of the result: a range of codes for each factor, out of so many."""

    ranges: tuple[slice, ...]
    sizes: tuple[int, ...]


def reduce(points: Points, finish: Finish) -> AnyArray:
    """Return the finished states, as (result, *groups, *cells); lazy if the points are."""
    if not is_lazy(points.values, points.weights):
        return blocks.reduce(points, finish, thread_count(math.prod(points.shape)))
    chunks = common_chunks(points.shape, points.values, points.weights)
    if not points.factors and all(len(chunks[axis]) == 1 for axis in points.axes):
        return regular(_without_merges(points, chunks, finish))
    return regular(_with_merges(points, chunks, finish))


def _on_block(
    work: Callable[[Points], Any],
    sizes: tuple[int, ...],
    promised: list[tuple[tuple[int, ...], Any]],
    shape: tuple[int, ...],
    *arrays: Array,
    **rest: Any,
) -> Any:
    values, weights, *codes = (
        as_declared(
            array, tuple(1 if n == 1 else m for n, m in zip(whole, shape, strict=True)), dtype
        )
        for array, (whole, dtype) in zip(arrays, promised, strict=True)
    )
    return work(Points(values, weights, tuple(map(Factor, codes, sizes)), **rest))


def _for_each_block(
    work: Callable[[Points], Any], points: Points, chunks: Chunks, recut: Chunks
) -> da.Array:
    """Apply a function to each block, as a layer that Dask fuses with reading it."""
    spans = [spans_of(lengths) for lengths in recut]
    weights = judged(judged(points.weights, chunks), recut)
    arrays = [
        gather(chunked(array, chunks), spans) if is_lazy(array) else chunked(array, recut)
        for array in (points.values, weights, *(factor.codes for factor in points.factors))
    ]
    promised = [(array.shape, array.dtype) for array in arrays]
    task = partial(_on_block, work, points.groups, promised, axes=points.axes, skipna=points.skipna)
    index = tuple(range(len(chunks)))
    return da.blockwise(
        task,
        index,
        ArrayChunkShapeDep(tuple(map(tuple, recut))),
        index,
        *(item for array in arrays for item in (array, index)),
        align_arrays=False,
        meta=np.empty((0,) * len(index)),
        token="wmoments-block",
    )


def _without_merges(points: Points, chunks: Chunks, finish: Finish) -> da.Array:
    """Where each block holds whole series, states never leave the task that makes them."""
    done = _for_each_block(partial(blocks.reduce, finish=finish), points, chunks, chunks)
    name, kept = "wmoments-" + tokenize(done), points.kept
    tasks = {
        (name, 0, *(index[axis] for axis in kept)): (done.name, *index)
        for index in np.ndindex(*done.numblocks)
    }
    return new_array(name, tasks, [(len(finish),), *(chunks[axis] for axis in kept)], done)


def _with_merges(points: Points, chunks: Chunks, finish: Finish) -> da.Array:
    cut, kept = plan(points, chunks), points.kept
    leaves = _for_each_block(blocks.partial_of, points, chunks, cut.chunks)
    token = tokenize(leaves, finish, cut.box, cut.fan_in)
    name, merge_name = f"wmoments-{token}", f"wmoments-merge-{token}"
    boxes = [
        da.core.normalize_chunks(length, (size,))[0]
        for length, size in zip(cut.box, points.groups, strict=True)
    ]
    feeders, spans = _feeders(points, cut), [spans_of(lengths) for lengths in boxes]

    # Tiles of one chunk merge side by side, and a level of the tree holds the states of them all.
    tiles = math.prod(len(cut.chunks[axis]) // len(chunks[axis]) for axis in kept)
    branches = _BRANCHES * min(tiles, _BRANCHES)

    tasks: dict[Key, Any] = {}
    for place in np.ndindex(*map(len, boxes)):
        box = _Box(tuple(own[i] for own, i in zip(spans, place, strict=True)), points.groups)
        merge = partial(_merge, box)
        for tile in np.ndindex(*(len(cut.chunks[axis]) for axis in kept)):
            keys = []
            for index in feeders[place]:
                for axis, i in zip(kept, tile, strict=True):
                    index[axis] = i
                keys.append((leaves.name, *index))
            fan_in = cut.fan_in[0]
            while len(keys) > min(fan_in, _BRANCHES):
                nodes = (keys[i : i + branches] for i in range(0, len(keys), branches))
                keys = [
                    _chain(tasks, merge_name, merge, node, min(fan_in, _BRANCHES)) for node in nodes
                ]
                fan_in = cut.fan_in[1]
            cells = tuple(cut.chunks[axis][i] for axis, i in zip(kept, tile, strict=True))
            tasks[name, 0, *place, *tile] = (partial(_finish, box, cells, finish), keys)
    return new_array(name, tasks, [(len(finish),), *boxes, *(cut.chunks[i] for i in kept)], leaves)


def _feeders(points: Points, cut: Plan) -> dict[tuple[int, ...], list[list[int]]]:
    """For each chunk of groups, list the blocks along the reduced axes that hold any of them."""
    touched = [
        {block: _boxes(codes, length) for block, codes in held.items()}
        for held, length in zip(cut.held, cut.box, strict=True)
    ]
    counts = [len(own) if axis in points.axes else 1 for axis, own in enumerate(cut.chunks)]
    feeders = defaultdict(list)
    for index in np.ndindex(*counts):
        places = (
            boxes[tuple(i if n != 1 else 0 for i, n in zip(index, factor.codes.shape, strict=True))]
            for boxes, factor in zip(touched, points.factors, strict=True)
        )
        for place in itertools.product(*places):
            feeders[place].append(list(index))
    return feeders


def _boxes(codes: Held, length: int) -> Iterable[int]:
    if isinstance(codes, range) and codes:
        return range(codes[0] // length, codes[-1] // length + 1)
    return sorted({code // length for code in codes})


def _chain(
    tasks: dict[Key, Any], name: str, merge: Callable[..., Partial], keys: list[Key], fan_in: int
) -> Key:
    """Add tasks that merge these keys a few at a time, and return the key of the last."""
    total = keys[0]
    for first in range(1, len(keys), fan_in):
        key = (name, len(tasks))
        tasks[key], total = (merge, [total, *keys[first : first + fan_in]]), key
    return total


def _merge(box: _Box, partials: Sequence[Partial]) -> Partial:
    return combined([_inside(box, partial) for partial in partials])


def _inside(box: _Box, partial: Partial) -> Partial:
    if lengths_of(box.ranges) == box.sizes:
        return partial
    # Groups are in order, so the first factor picks a stretch of them.
    first, inner = box.ranges[0], math.prod(box.sizes[1:])
    rows = slice(*np.searchsorted(partial.groups, [first.start * inner, first.stop * inner]))
    groups, states = partial.groups[rows], partial.states[:, rows]
    if lengths_of(box.ranges)[1:] == box.sizes[1:]:
        return Partial(groups, states)
    codes = zip(box.ranges, np.unravel_index(groups, box.sizes), strict=True)
    inside = np.logical_and.reduce([(span.start <= c) & (c < span.stop) for span, c in codes])
    return Partial(groups[inside], states[:, inside])


def _finish(box: _Box, cells: tuple[int, ...], finish: Finish, partials: list[Partial]) -> Floats:
    nothing = Partial(np.empty(0, np.int64), np.empty((FIELDS, 0, *cells)))
    total, lengths = _merge(box, partials) if partials else nothing, lengths_of(box.ranges)
    if lengths != box.sizes:
        codes = zip(box.ranges, np.unravel_index(total.groups, box.sizes), strict=True)
        local = np.ravel_multi_index([c - span.start for span, c in codes], lengths)
        total = Partial(local, total.states)
    out = np.empty((len(finish), math.prod(lengths), *cells))
    finish_groups(total, finish, out)
    return out.reshape(len(finish), *lengths, *cells)
