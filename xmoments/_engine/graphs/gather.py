"""Recuts Dask arrays into the blocks that tasks work on."""

import bisect
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.layers import ArrayChunkShapeDep
from dask.task_spec import Task, TaskRef

from xmoments._engine.checks import as_declared, readable, without_rounding
from xmoments._engine.tiles import even_slices
from xmoments._stats.arithmetic import Array

#: A NumPy or a Dask array.
AnyArray: TypeAlias = Any
Chunks: TypeAlias = Sequence[Sequence[int]]
Key: TypeAlias = tuple[Any, ...]
#: For each axis, the stretch that each block covers.
Spans: TypeAlias = Sequence[Sequence[slice]]

#: Thin chunks are gathered until a task reads this many bytes, or this many chunks.
INPUT_BYTES = 64 * 2**20
MOST_CHUNKS = 64


def is_lazy(*arrays: AnyArray) -> bool:
    """Tell whether any of the arrays is a Dask array."""
    return any(isinstance(array, da.Array) for array in arrays)


def spans_of(lengths: Iterable[int]) -> list[slice]:
    """Return the stretch of each chunk."""
    edges = itertools.accumulate(lengths, initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def lengths_of(spans: Iterable[slice]) -> tuple[int, ...]:
    """Return the length of each stretch."""
    return tuple(span.stop - span.start for span in spans)


def joined(lengths: Sequence[int], most: int) -> tuple[int, ...]:
    """Join neighbouring chunks while they stay within a length."""
    out = [0]
    for length in lengths:
        if out[-1] and out[-1] + length > most:
            out.append(0)
        out[-1] += length
    return tuple(out)


def split(chunks: Chunks, axes: Sequence[int], cells: int) -> list[tuple[int, ...]]:
    """Split chunks along these axes, the first ones first, until they span at most `cells`."""
    out = [tuple(lengths) for lengths in chunks]
    for axis in reversed(axes):
        out[axis] = tuple(n for old in out[axis] for n in lengths_of(even_slices(old, cells)))
        cells //= max(1, *chunks[axis])
    return out


def common_chunks(shape: Sequence[int], *arrays: AnyArray) -> list[tuple[int, ...]]:
    """Return, for each axis, the non-empty chunks of the first lazy array that spans it."""
    chunks = []
    for axis, size in enumerate(shape):
        own = (a.chunks[axis] for a in arrays if is_lazy(a) and a.shape[axis] == size)
        chunks.append(tuple(filter(None, next(own, ()))) or (size,))
    return chunks


def declared(array: AnyArray) -> AnyArray:
    """Return a lazy array whose blocks are checked against its chunks and dtype.

    `gatherer` and the reduction's own tasks do the same check, and need no layer for it.
    """
    if not is_lazy(array):
        return array
    return blockwise(partial(as_declared, dtype=array.dtype), [array], array.chunks, array.dtype)


def blockwise(
    task: Callable[..., Any], arrays: list[da.Array], chunks: Chunks, dtype: Any
) -> da.Array:
    """Return the layer that calls `task(shape, *blocks)`, with the shape that the chunks give."""
    axes, given = tuple(range(len(chunks))), list(arrays)
    # A constant shape halves the cost of building the graph.
    if all(min(lengths) == max(lengths) for lengths in chunks):
        task = partial(task, tuple(lengths[0] for lengths in chunks))
    else:
        given.insert(0, ArrayChunkShapeDep(tuple(map(tuple, chunks))))
    pairs, meta = (
        (item for array in given for item in (array, axes)),
        np.empty((0,) * len(axes), dtype),
    )
    return da.blockwise(task, axes, *pairs, align_arrays=False, meta=meta, token="wmoments-block")


def chunked(array: AnyArray, chunks: Chunks) -> da.Array:
    """Return an array in these chunks. Axes of length one stay broadcast."""
    own = tuple((1,) if n == 1 else tuple(c) for n, c in zip(array.shape, chunks, strict=True))
    if not is_lazy(array):
        return da.from_array(array, own, meta=np.empty((0,) * array.ndim, array.dtype))
    if not array.size or any(0 in lengths for lengths in array.chunks):
        return gather(array, [spans_of(lengths) for lengths in own])
    return array if own == array.chunks else declared(array).rechunk(own)


def aligned(inputs: Mapping[str, AnyArray], *cuts: Chunks) -> dict[str, AnyArray]:
    """Return the inputs with the lazy ones in the first of these chunks, ready for any of them.

    Rounding errors of lazy weights are judged by their own chunks, before those are cut apart.
    """
    weights = inputs.get("weights")
    if weights is not None and is_lazy(weights):
        edges = [set(itertools.accumulate(lengths)) for lengths in weights.chunks]
        axes = (axis for chunks in cuts for axis in zip(weights.shape, edges, chunks, strict=True))
        if any(n > 1 and not old.issuperset(itertools.accumulate(new)) for n, old, new in axes):
            meta = readable(np.empty((0,) * weights.ndim, weights.dtype))
            inputs = {
                **inputs,
                "weights": declared(weights).map_blocks(without_rounding, meta=meta),
            }
    return {name: chunked(a, cuts[0]) if is_lazy(a) else a for name, a in inputs.items()}


def regular(array: AnyArray) -> AnyArray:
    """Return an array in chunks of equal size, the last aside, as Zarr needs them."""
    if not is_lazy(array):
        return array
    chunks = [
        lengths
        if len(set(lengths[:-1])) <= 1 and 0 < lengths[-1] <= lengths[0]
        else da.core.normalize_chunks(max(1, *lengths), (size,))[0]
        for size, lengths in zip(array.shape, array.chunks, strict=True)
    ]
    return chunked(array, chunks)


def new_array(
    name: str, tasks: Iterable[Any], chunks: Chunks, *sources: da.Array, dtype: Any = float
) -> da.Array:
    """Return the array whose blocks these tasks make."""
    graph = HighLevelGraph.from_collections(
        name, {task.key: task for task in tasks}, dependencies=sources
    )
    meta = np.empty((0,) * len(chunks), dtype)
    return da.Array(graph, name, tuple(map(tuple, chunks)), meta=meta)


def gather(array: da.Array, spans: Spans) -> da.Array:
    """Return an array with a block for each combination of spans, read from whole chunks."""
    spans = [[slice(0, 1)] if n == 1 else own for n, own in zip(array.shape, spans, strict=True)]
    chunks = tuple(map(lengths_of, spans))
    if chunks == array.chunks:
        return array
    name, block = "gather-" + tokenize(array, chunks), gatherer(array, spans)
    tasks = [block(index, (name, *index)) for index in np.ndindex(*map(len, spans))]
    return new_array(name, tasks, chunks, array, dtype=array.dtype)


def gatherer(array: da.Array, spans: Spans) -> Callable[..., Task]:
    """Return a function from the index of a block to the task that assembles it.

    The spans may overlap. Axes of length one stay broadcast.
    """
    sources = [
        [([0], [slice(0, 1)], [1])] * len(own) if lengths == (1,) else _sources(own, lengths)
        for own, lengths in zip(spans, array.chunks, strict=True)
    ]

    def task(index: tuple[int, ...], key: Key | None = None) -> Task:
        touched, cuts, lengths = zip(
            *(sources[axis][i] for axis, i in enumerate(index)), strict=True
        )
        chunks = (TaskRef((name, *chunk)) for chunk in itertools.product(*touched))
        return Task(key, _assemble, cuts, lengths, dtype, *chunks)

    name, dtype = array.name, array.dtype
    return task


def _sources(spans: Sequence[slice], lengths: Sequence[int]) -> list[Any]:
    """For each span, list the chunks that it touches, what it takes from them, and their size."""
    edges = list(itertools.accumulate(lengths, initial=0))
    sources = []
    for span in spans:
        first = min(bisect.bisect_right(edges, span.start), len(lengths)) - 1
        touched = range(first, max(bisect.bisect_left(edges, span.stop), first + 1))
        cuts = [
            slice(max(span.start - edges[i], 0), min(span.stop, edges[i + 1]) - edges[i])
            for i in touched
        ]
        sources.append((touched, cuts, lengths[first : touched.stop]))
    return sources


def _assemble(cuts: Spans, sizes: Chunks, dtype: Any, *given: Array) -> Array:
    shapes = zip(given, itertools.product(*sizes), strict=True)
    chunks = [as_declared(shape, chunk, dtype) for chunk, shape in shapes]
    parts = [chunk[cut] for chunk, cut in zip(chunks, itertools.product(*cuts), strict=True)]
    if len(parts) == 1:
        return parts[0]
    parts = [readable(part) if np.ma.isMaskedArray(part) else part for part in parts]
    lengths = [lengths_of(own) for own in cuts]
    dtype = np.result_type(*{part.dtype for part in parts})
    out = np.empty_like(max(parts, key=np.size), dtype, shape=[sum(own) for own in lengths])
    for part, place in zip(parts, itertools.product(*map(spans_of, lengths)), strict=True):
        out[place] = part
    return out
