"""The graph of moving windows. A task goes from points to estimates, so states stay out of it.

Each place where Dask begins on overlapping blocks keeps an overlap in memory. A few empty tasks
under the last block make its ordering begin there alone. That rests on how `dask.order` ranks
branches, which a test checks; were it to change, memory would grow and results would not.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from xmoments._engine import fading_windows, moving
from xmoments._engine.extents import Decays, Extents, from_start
from xmoments._engine.graphs import gather
from xmoments._engine.graphs.gather import AnyArray, Chunks, is_lazy, joined, spans_of, split
from xmoments._engine.moving import Steps
from xmoments._engine.tiles import thread_count
from xmoments._kernels.garbage import without_collection
from xmoments._kernels.merge import merged
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.family import Family
from xmoments._stats.request import Request

#: Fewer steps than this in a task, and the state carried along outweighs them.
_FEWEST_STEPS = 16
#: With no more blocks than this along the windows, the order in which they come hardly matters.
_FEW_BLOCKS = 8


def windows(steps: Steps, extents: Extents | Decays, request: Request) -> AnyArray:
    """Return what was requested of windows along the last axis, as (result, *series, window)."""
    if not is_lazy(*steps.inputs.values()):
        return _in_memory(steps, extents, request, None, thread_count(8 * math.prod(steps.shape)))
    return _graph(steps, extents, request)


@without_collection()
def _graph(steps: Steps, extents: Extents | Decays, request: Request) -> AnyArray:
    # Windows from the start hand a state from block to block; others overlap their neighbours.
    length, family = steps.shape[-1], steps.family
    carried = isinstance(extents, Decays) or extents == from_start(length)
    overlap = 0 if carried or isinstance(extents, Decays) else extents.longest
    given, chunks = _chunks_for(steps, overlap, len(request))
    lead = [] if steps.states is None else [steps.states.shape[:1]]
    inputs = gather.aligned(steps.inputs, [*lead, *given], [*lead, *chunks])
    arrays = [gather.chunked(array, [*lead, *given]) for array in inputs.values()]
    own = spans_of(chunks[-1])
    parts: list[tuple[slice, Any]]
    if isinstance(extents, Decays):
        parts = [(span, extents.part(span)) for span in own]
    elif carried or not length:
        parts = [(span, from_start(span.stop - span.start)) for span in own]
    else:
        parts = [extents.part(span) for span in own]
    spans = [*map(spans_of, chunks[:-1]), [span for span, _ in parts]]
    # Overlapping blocks are assembled inside the task, so that they never wait in memory.
    readers = [gather.gatherer(array, [*map(spans_of, lead), *spans]) for array in arrays]

    token = tokenize(arrays, chunks, extents, request)
    name, total, carry = (f"wmoments-{part}-{token}" for part in ("window", "total", "carry"))
    make, last = partial(_steps, family, tuple(inputs)), len(own) - 1
    has_fronts = not carried and len(own) > _FEW_BLOCKS
    tasks = _ballast(f"wmoments-order-{token}", math.prod(map(len, chunks))) if has_fronts else []
    ballast = TaskRef(tasks[-1].key) if tasks else None
    for index in np.ndindex(*map(len, chunks)):
        blocks = [reader((0,) * len(lead) + index) for reader in readers]
        *tile, step = index
        held, before = parts[step][1], ballast if step == last else None
        if carried and step:
            before = TaskRef((carry if step > 1 else total, *tile, step - 1))
        tasks.append(Task((name, 0, *index), _slide, make, held, request, before, *blocks))
        if carried and step < last:
            tasks.append(Task((total, *index), _total, make, held, *blocks))
        if carried and 0 < step < last:
            tasks.append(
                Task((carry, *index), _carry, family, held, before, TaskRef((total, *index)))
            )
    return gather.regular(gather.new_array(name, tasks, [(len(request),), *chunks], *arrays))


def _ballast(name: str, blocks: int) -> list[Task]:
    """Return a few tasks that give None, of which the last seems to outweigh all the blocks.

    Dask begins with the branch that has the most paths to its roots. That is somewhere in the
    middle, and each place where it begins or jumps keeps an overlap in memory. With this under the
    last block, it begins there and works back in one sweep.
    """
    keys = [(name, i) for i in range((1024 * blocks).bit_length())]
    return [Task(key, _nothing, *map(TaskRef, keys[:i])) for i, key in enumerate(keys)]


def _nothing(*_: None) -> None:
    return None


def _chunks_for(steps: Steps, window: int, results: int) -> tuple[Chunks, Chunks]:
    """Return the chunks to read, and those of the result: not much shorter than a window."""
    arrays = list(steps.inputs.values())
    given = gather.common_chunks(np.broadcast_shapes(*(a.shape for a in arrays)), *arrays)[
        -len(steps.shape) :
    ]
    point = 8 * max(1, sum(array.size // max(1, math.prod(steps.shape)) for array in arrays))
    chunks, least, thickest = list(given), max(window // 2, _FEWEST_STEPS), max(given[-1])
    if thickest < least:
        chunks[-1] = joined(given[-1], least + thickest - 1)
    longest = max(1, *chunks[-1])
    # Half the usual budget, as the chunks that wait for their neighbours need room too.
    series = point * (longest + window) + 8 * results * longest
    chunks = split(chunks, range(len(chunks) - 1), gather.INPUT_BYTES // 2 // series)
    # Slicing the chunks first spares each worker a copy of them all.
    return [*chunks[:-1], given[-1]], chunks


def _steps(family: Family, names: tuple[str, ...], *blocks: Array) -> Steps:
    return Steps(family, dict(zip(names, blocks, strict=True)))


def _in_memory(steps: Steps, extents: Any, *more: Any) -> Floats:
    return (fading_windows if isinstance(extents, Decays) else moving).windows(
        steps, extents, *more
    )


def _slide(
    make: Callable[..., Steps],
    extents: Any,
    request: Request,
    before: Floats | None,
    *blocks: Array,
) -> Floats:
    return _in_memory(make(*blocks), extents, request, before)


def _total(make: Callable[..., Steps], extents: Any, *blocks: Array) -> Floats:
    steps = make(*blocks)
    return fading_windows.total(steps, extents) if isinstance(extents, Decays) else steps.total()


def _carry(family: Family, extents: Any, before: Floats, total: Floats) -> Floats:
    if isinstance(extents, Decays):
        return fading_windows.carried(family, before, total)
    return merged(family, before, total)
