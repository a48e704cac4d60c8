"""Large arrays in memory that earlier ones have left.

A Dask worker gives freed memory back to the system at once. Fresh pages for each block and its
states then take a fifth of the time of reducing an archive.
"""

import collections
import contextlib
import math
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from xmoments._stats.arithmetic import Array

#: The sizes, in bytes, that are worth keeping and harmless to keep.
_SIZES = range(2**20, 2**26)
_spare: collections.deque[Array] = collections.deque(maxlen=4)


def recycled(shape: Sequence[int], dtype: Any = np.float64) -> Array:
    """Return what `np.empty` would. Its memory is used again once no view of it is left."""
    size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    if size not in _SIZES:
        return np.empty(shape, dtype)
    space = _spare_of(size)
    # Views refer to this array, and not to the space, as a memoryview lies between the two.
    flat = np.frombuffer(space.data[:size], dtype)
    weakref.finalize(flat, _spare.append, space).atexit = False
    return flat.reshape(shape)


def _spare_of(size: int) -> Array:
    with contextlib.suppress(IndexError):  # another thread has taken the last one
        for _ in range(len(_spare)):
            space = _spare.popleft()
            if size <= len(space) <= 1.25 * size:
                return space
            _spare.append(space)
    return np.empty(size, np.uint8)
