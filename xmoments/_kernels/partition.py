"""Shares the rows of a table out by ranges of their keys, so that each part's work stays in cache.

Moving a row to one of a few hundred places costs a fraction of looking it up among a million.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.codegen.memory import prefetch
from xmoments._kernels.layout import frozen
from xmoments._stats.arithmetic import Array, Integers

#: The distinct keys that a part should hold, and the fewest that are worth parting.
_PART_KEYS, _MANY_KEYS = 2**13, 2**18
_MOST_PARTS, _BINS = 256, 2**14


def is_worth_parting(distinct: int) -> bool:
    """Tell whether so many keys outgrow the cache."""
    return distinct >= _MANY_KEYS


class Partition:
    """Parts of about equal size, as judged by a sorted sample of the keys, in order of the keys."""

    def __init__(self, keys: Array, sample: Integers, distinct: int) -> None:
        count = min(_MOST_PARTS, max(3, distinct // _PART_KEYS))
        bounds = sample[np.arange(1, count) * len(sample) // count]
        # Bins of equal width lie between the outer bounds, so a stray key doesn't coarsen them.
        lowest, highest = int(bounds[0]), int(bounds[-1])
        shift = ((highest - lowest) // _BINS).bit_length()
        bins = (bounds.view(np.uint64) - np.uint64(lowest % 2**64)) >> np.uint64(shift)
        table = np.bincount(bins.astype(int) + 1).cumsum().astype(np.uint8)
        self._parts, sizes = np.empty(len(keys), np.uint8), np.zeros(count, np.int64)
        _assigner(keys.dtype)(keys, lowest, highest, shift, table, self._parts, sizes)
        self._starts = np.cumsum(sizes) - sizes
        edges = itertools.pairwise([*self._starts.tolist(), len(keys)])
        #: The rows of each part that has any, once they are moved.
        self.spans = [slice(start, stop) for start, stop in edges if start < stop]

    def moved(self, column: Array) -> Array:
        """Return a column with the rows of each part together, in their old order."""
        return self._move(column, back=False) if column.strides[0] else column

    def restored(self, column: Array) -> Array:
        """Undo `moved`."""
        return self._move(column, back=True)

    def _move(self, column: Array, back: bool) -> Array:
        out, words = np.empty(len(column), column.dtype), np.dtype(f"u{column.itemsize}")
        given = frozen(column.view(words), words.type)
        _mover(words, back)(self._parts, self._starts.copy(), given, out.view(words))
        return out


@functools.cache
def _assigner(dtype: Any) -> Callable[..., None]:
    def assign_parts(
        keys: Array, lowest: int, highest: int, shift: int, table: Array, out: Array, sizes: Array
    ) -> None:
        """Look up each key's part by its bin, or in the first entry if it lies before them all."""
        for i in range(len(keys)):
            above = np.uint64(min(keys[i], highest)) - np.uint64(lowest)
            place = (above >> np.uint64(shift)) + np.uint64(1)
            out[i] = part = table[place * np.uint64(keys[i] >= lowest)]
            sizes[part] += 1

    return kernel(assign_parts, (dtype,))


@functools.cache
def _mover(dtype: Any, back: bool) -> Callable[..., None]:
    def move_rows(parts: Array, cursors: Integers, given: Array, out: Array) -> None:
        parted = given.ctypes.data if back else out.ctypes.data
        for i in range(len(parts)):
            place = cursors[parts[i]]
            cursors[parts[i]] = place + 1
            prefetch(parted + place * given.itemsize + 64)
            if back:
                out[i] = given[np.uint64(place)]
            else:
                out[np.uint64(place)] = given[i]

    return kernel(move_rows, (dtype, back))
