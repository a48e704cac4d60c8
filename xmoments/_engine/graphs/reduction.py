"""The graph of a reduction: blocks to states, merges, and estimates. Each chunk is read once."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Alias, Task, TaskRef

from xmoments._engine import reduction
from xmoments._engine.checks import as_declared
from xmoments._engine.factors import Factor, LazyCodes
from xmoments._engine.graphs import gather
from xmoments._engine.graphs.budget import BlockCodes, Budget, budget_for
from xmoments._engine.graphs.gather import (
    Chunks,
    Key,
    is_lazy,
    lengths_of,
    new_array,
    regular,
    spans_of,
)
from xmoments._engine.reduction import Points
from xmoments._kernels.estimate import finish_groups
from xmoments._kernels.garbage import without_collection
from xmoments._kernels.merge import GroupStates, combined
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.family import Family
from xmoments._stats.request import Request

#: Merges form a tree with this many branches, and each node takes its branches one after
#: another. Few states are then alive at once, and the path through the tree stays short.
_BRANCHES = 32


class _Box(NamedTuple):
    """A chunk of the result: a range of codes for each factor, out of so many."""

    ranges: tuple[slice, ...]
    sizes: tuple[int, ...]


@without_collection()
def reduce(request: Request, points: Points) -> da.Array:
    """Return what was requested, as (result, *groups, *cells)."""
    chunks = gather.common_chunks(points.shape, *points.inputs.values())
    if not points.factors and all(len(chunks[axis]) == 1 for axis in points.axes):
        return regular(_without_merges(points, chunks, request))
    return regular(_with_merges(points, chunks, request))


def _on_block(
    work: Callable[[Points], Any], like: Any, shape: tuple[int, ...], *blocks: Array
) -> Any:
    names, sizes, axes, promised = like
    arrays = [
        as_declared(
            tuple(1 if n == 1 else m for n, m in zip(whole, shape, strict=True)), block, dtype
        )
        for block, (whole, dtype) in zip(blocks, promised, strict=True)
    ]
    factors = tuple(map(Factor, arrays[len(names) :], sizes))
    return work(Points(dict(zip(names, arrays, strict=False)), factors, axes))


def _for_each_block(
    work: Callable[[Points], Any], points: Points, chunks: Chunks, recut: Chunks
) -> da.Array:
    """Apply a function to each block, as a layer that Dask fuses with reading it."""
    spans = [spans_of(lengths) for lengths in recut]
    inputs = gather.aligned(points.inputs, chunks, recut)
    codes = [f.codes.array if isinstance(f.codes, LazyCodes) else f.codes for f in points.factors]
    arrays = [
        gather.gather(array, spans) if is_lazy(array) else gather.chunked(array, recut)
        for array in (*inputs.values(), *codes)
    ]
    promised = [(array.shape, array.dtype) for array in arrays]
    task = partial(_on_block, work, (tuple(inputs), points.groups, points.axes, promised))
    return gather.blockwise(task, arrays, recut, float)


def _without_merges(points: Points, chunks: Chunks, request: Request) -> da.Array:
    """Where each block holds whole series, states never leave the task that makes them."""
    done = _for_each_block(partial(reduction.reduce, request, threads=1), points, chunks, chunks)
    name, kept = "wmoments-" + tokenize(done), points.kept
    tasks = (
        Alias((name, 0, *(index[axis] for axis in kept)), (done.name, *index))
        for index in np.ndindex(*done.numblocks)
    )
    return new_array(name, tasks, [(len(request),), *(chunks[axis] for axis in kept)], done)


def _with_merges(points: Points, chunks: Chunks, request: Request) -> da.Array:
    cut, kept = budget_for(request.family, points, chunks), points.kept
    leaves = _for_each_block(
        partial(reduction.group_states, request.family), points, chunks, cut.chunks
    )
    token = tokenize(leaves, request, cut.box, cut.fan_in)
    name, merge_name = f"wmoments-{token}", f"wmoments-merge-{token}"
    boxes = [
        da.core.normalize_chunks(length, (size,))[0]
        for length, size in zip(cut.box, points.groups, strict=True)
    ]
    feeders, spans = _feeders(points, cut), [spans_of(lengths) for lengths in boxes]

    # Tiles of one chunk merge side by side, and a level of the tree holds the states of them all.
    tiles = math.prod(len(cut.chunks[axis]) // len(chunks[axis]) for axis in kept)
    branches = _BRANCHES * min(tiles, _BRANCHES)

    tasks: list[Task] = []
    for place in np.ndindex(*map(len, boxes)):
        box = _Box(tuple(own[i] for own, i in zip(spans, place, strict=True)), points.groups)
        merge = partial(_merge, request.family, box)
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
            key = (name, 0, *place, *tile)
            tasks.append(Task(key, partial(_finish, request, box, cells), *map(TaskRef, keys)))
    return new_array(name, tasks, [(len(request),), *boxes, *(cut.chunks[i] for i in kept)], leaves)


def _feeders(points: Points, cut: Budget) -> dict[tuple[int, ...], list[list[int]]]:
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


def _boxes(codes: BlockCodes, length: int) -> Iterable[int]:
    if isinstance(codes, range) and codes:
        return range(codes[0] // length, codes[-1] // length + 1)
    return sorted({code // length for code in codes})


def _chain(
    tasks: list[Task], name: str, merge: Callable[..., Any], keys: list[Key], fan_in: int
) -> Key:
    """Add tasks that merge these keys a few at a time, and return the key of the last."""
    # Tasks that become ready together, as anomalies do after their fit, are run in this order.
    keys = sorted(keys, key=str)
    total = keys[0]
    for first in range(1, len(keys), fan_in):
        given, total = [total, *keys[first : first + fan_in]], (name, len(tasks))
        tasks.append(Task(total, merge, *map(TaskRef, given)))
    return total


def _merge(family: Family, box: _Box, *parts: GroupStates) -> GroupStates:
    return combined(family, [_inside(box, part) for part in parts])


def _inside(box: _Box, part: GroupStates) -> GroupStates:
    if lengths_of(box.ranges) == box.sizes:
        return part
    # Groups are in order, so the first factor picks a stretch of them.
    first, inner = box.ranges[0], math.prod(box.sizes[1:])
    rows = slice(*np.searchsorted(part.groups, [first.start * inner, first.stop * inner]))
    groups, states = part.groups[rows], part.states[:, rows]
    if lengths_of(box.ranges)[1:] == box.sizes[1:]:
        return GroupStates(groups, states)
    codes = zip(box.ranges, np.unravel_index(groups, box.sizes), strict=True)
    inside = np.logical_and.reduce([(span.start <= c) & (c < span.stop) for span, c in codes])
    return GroupStates(groups[inside], states[:, inside])


def _finish(request: Request, box: _Box, cells: tuple[int, ...], *parts: GroupStates) -> Floats:
    nothing = np.empty(0, np.int64), np.empty((len(request.family.fields), 0, *cells))
    groups, states = _merge(request.family, box, *parts) if parts else nothing
    lengths = lengths_of(box.ranges)
    if lengths != box.sizes:
        codes = zip(box.ranges, np.unravel_index(groups, box.sizes), strict=True)
        groups = np.ravel_multi_index([c - span.start for span, c in codes], lengths)
    out = np.empty((len(request), math.prod(lengths), *cells))
    finish_groups(request, groups, states, out)
    return out.reshape(len(request), *lengths, *cells)
