"""Cuts arrays into tiles, and works through them on a pool of threads."""

import itertools
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar

from xmoments._kernels.stopping import watched
from xmoments._stats.arithmetic import Array

Tile: TypeAlias = tuple[slice, ...]
T = TypeVar("T")
R = TypeVar("R")

#: Cells whose states are made and turned into estimates together, while they are in cache.
CELLS = 2**16

#: Starting a thread costs about as much as reading this many points.
_POINTS_PER_THREAD = 2**18


def cores() -> int:
    """Return how many cores to use: all, unless OMP_NUM_THREADS says otherwise."""
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(points: int) -> int:
    """Return how many threads are worth starting for so many points."""
    most = points // _POINTS_PER_THREAD
    return min(cores(), most) if most > 1 else 1


def run_all(function: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """Map a function over items. The pool lasts for one call, so that forking stays safe."""
    if threads == 1 or len(items) < 2:
        return list(map(function, items))
    stop = threading.Event()
    pool = ThreadPoolExecutor(threads, "xmoments", setattr, (watched, "stop", stop))
    try:
        return list(pool.map(function, items))
    finally:
        # After Ctrl-C or an error, no more items begin, and the others end at their next kernel.
        pool.shutdown(wait=False, cancel_futures=True)
        stop.set()
        pool.shutdown()


def even_slices(length: int, most: int) -> list[slice]:
    """Cut a length into the fewest slices of about equal size, none longer than `most`."""
    count = max(1, math.ceil(length / max(1, most)))
    size = max(1, math.ceil(length / count))
    return [slice(start, min(start + size, length)) for start in range(0, max(1, length), size)]


def tiles(shape: Sequence[int], axes: Sequence[int], most: int) -> list[Tile]:
    """Cut these axes, the first ones first, so that a tile spans at most `most` along them."""
    cuts = [[slice(None)] for _ in shape]
    for axis in reversed(axes):
        cuts[axis] = even_slices(shape[axis], most)
        most //= max(1, shape[axis])
    return list(itertools.product(*cuts))


def part(array: Array, tile: Tile) -> Array:
    """Return a tile of an array, whose axes of length one are broadcast."""
    index: list[Any] = [
        slice(None) if n == 1 else cut for n, cut in zip(array.shape, tile, strict=True)
    ]
    return array[(*index, ...)]
