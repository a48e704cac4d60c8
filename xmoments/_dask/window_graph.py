"""The graph of moving windows. A task goes from points to estimates, so states stay out of it."""

import math
from functools import partial
from typing import Any

import numpy as np
from dask.base import tokenize

from xmoments._dask import gather
from xmoments._dask.gather import AnyArray, Chunks, Key, is_lazy, joined, spans_of, split
from xmoments._families.arithmetic import Floats
from xmoments._families.statistics import Finish
from xmoments._numpy import moving as blocks
from xmoments._numpy.checks import Array
from xmoments._numpy.extents import Extents, from_start
from xmoments._numpy.state_arrays import merged
from xmoments._numpy.tiles import thread_count

#: Fewer steps than this in a task, and the state carried along outweighs them.
_FEWEST_STEPS = 16


def windows(
    values: AnyArray, weights: AnyArray | None, extents: Extents, skipna: bool, finish: Finish
) -> AnyArray:
    """Return finished windows along the last axis, as (result, *series, window).

    Without weights, the values are the states of the steps, as (field, *series, step).
    """
    steps = blocks.Steps(values, weights, skipna)
    if not is_lazy(values, weights):
        return blocks.windows(
            steps, extents, finish, None, thread_count(8 * math.prod(steps.shape))
        )

    # Windows from the start hand a state from block to block; others overlap their neighbours.
    length = steps.shape[-1]
    carried = extents == from_start(length)
    given, chunks = _chunks_for(steps, 0 if carried else extents.longest, len(finish))
    if weights is None:
        arrays, lead = [gather.chunked(values, [values.shape[:1], *given])], [0]
    else:
        weights = gather.judged(gather.judged(weights, given), chunks)
        arrays, lead = [gather.chunked(array, given) for array in (values, weights)], []
    own = spans_of(chunks[-1])
    parts: list[tuple[slice, Extents]]
    if carried or not length:
        parts = [(span, from_start(span.stop - span.start)) for span in own]
    else:
        parts = [extents.part(span) for span in own]
    spans = [*map(spans_of, chunks[:-1]), [span for span, _ in parts]]
    # Overlapping blocks are assembled inside the task, so that they never wait in memory.
    readers = [gather.gatherer(a, [spans_of(a.shape[:1])] * len(lead) + spans) for a in arrays]

    token = tokenize(arrays, chunks, extents, skipna, finish)
    name, total, carry = (f"wmoments-{part}-{token}" for part in ("window", "total", "carry"))
    tasks: dict[Key, Any] = {}
    for index in np.ndindex(*map(len, chunks)):
        keys = [reader((*lead, *index)) for reader in readers]
        *tile, step = index
        before = (carry, *tile, step - 1) if carried and step else None
        tasks[name, 0, *index] = (partial(_slide, parts[step][1], skipna, finish), keys, before)
        if carried and step + 1 < len(own):
            tasks[total, *index] = (partial(_total, skipna), keys)
            tasks[carry, *index] = (merged, before, (total, *index)) if step else (total, *index)
    return gather.regular(gather.new_array(name, tasks, [(len(finish),), *chunks], *arrays))


def _chunks_for(steps: blocks.Steps, window: int, results: int) -> tuple[Chunks, Chunks]:
    """Return the chunks to read, and those of the result: not much shorter than a window."""
    if steps.weights is None:
        given = gather.common_chunks(steps.values.shape, steps.values)[1:]
        point = 8 * len(steps.values)
    else:
        given = gather.common_chunks(steps.shape, steps.values, steps.weights)
        point = 16 if steps.weights.size >= steps.values.size else 8
    chunks, least, thickest = list(given), max(window // 2, _FEWEST_STEPS), max(given[-1])
    if thickest < least:
        chunks[-1] = joined(given[-1], least + thickest - 1)
    longest = max(1, *chunks[-1])
    # Half the usual budget, as the chunks that wait for their neighbours need room too.
    series = point * (longest + window) + 8 * results * longest
    chunks = split(chunks, range(len(chunks) - 1), gather.INPUT_BYTES // 2 // series)
    # Slicing the chunks first spares each worker a copy of them all.
    return [*chunks[:-1], given[-1]], chunks


def _steps(arrays: list[Array], skipna: bool) -> blocks.Steps:
    return blocks.Steps(arrays[0], arrays[1] if len(arrays) > 1 else None, skipna)


def _slide(
    extents: Extents, skipna: bool, finish: Finish, arrays: list[Array], before: Floats | None
) -> Floats:
    return blocks.windows(_steps(arrays, skipna), extents, finish, before)


def _total(skipna: bool, arrays: list[Array]) -> Floats:
    return _steps(arrays, skipna).total()
