"""The codes that assign points to groups."""

import bisect
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xmoments._engine.tiles import Tile, part
from xmoments._stats.arithmetic import Array, Integers


@dataclass(frozen=True, eq=False)
class Runs:
    """Stands in for codes that rise along one axis, which would take as much room as the data.

    Code i runs from step `edges[i]` to `edges[i + 1]`. Steps after the last edge have none.
    """

    #: An array, or a range.
    edges: Any
    shape: tuple[int, ...]
    axis: int = 0
    #: The step at which this part of them begins.
    origin: int = 0

    dtype = np.dtype(np.int64)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def _span(self, tile: Tile) -> tuple[int, int]:
        cut = slice(None) if self.shape[self.axis] == 1 else tile[self.axis]
        start, stop, _ = cut.indices(self.shape[self.axis])
        return self.origin + start, self.origin + stop

    def within(self, tile: Tile) -> "Runs":
        """Return a part of them."""
        start, stop = self._span(tile)
        shape = tuple(stop - start if i == self.axis else n for i, n in enumerate(self.shape))
        return replace(self, shape=shape, origin=start)

    def held(self, tile: Tile) -> range:
        """Return the codes in a tile."""
        start, stop = self._span(tile)
        last = min(bisect.bisect_left(self.edges, stop), len(self.edges) - 1)
        return range(bisect.bisect_right(self.edges, start) - 1, last)

    def counted(self, tile: Tile) -> tuple[Integers, Integers]:
        """Return the codes in a tile, with -1 last, and the number of steps that each has."""
        (start, stop), held = self._span(tile), self.held(tile)
        edges = self.edges[held.start : held.stop + 1]
        edges = np.arange(edges.start, edges.stop, edges.step) if type(edges) is range else edges
        counts = np.diff(edges.clip(start, stop), append=stop) if held else np.array([stop - start])
        return np.append(np.arange(held.start, held.stop), -1), counts

    def __getitem__(self, tile: Any) -> Array:
        codes = np.repeat(*self.counted(tile))
        return codes.reshape([-1 if axis == self.axis else 1 for axis in range(self.ndim)])


@dataclass(frozen=True, eq=False)
class LazyCodes:
    """Codes that each task makes from its own labels."""

    #: A Dask array.
    array: Any
    #: For each of its chunks, bounds on the codes that it holds.
    lowest: Integers
    highest: Integers
    #: About how many points have each code, if that is known.
    counts: Array | None = None

    @classmethod
    def below(cls, array: Any, size: int) -> "LazyCodes":
        """Return codes of which any chunk may hold any."""
        return cls(array, np.zeros(array.numblocks, np.int64), np.full(array.numblocks, size - 1))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @functools.cached_property
    def _edges(self) -> list[Integers]:
        return [np.cumsum(lengths) for lengths in self.array.chunks]

    def held(self, tile: Tile) -> range:
        """Return a range that includes the codes in a tile."""
        chunks = []
        for cut, ends, length in zip(tile, self._edges, self.shape, strict=True):
            start, stop, _ = cut.indices(length)
            chunks.append(slice(ends.searchsorted(start, "right"), ends.searchsorted(stop) + 1))
        highest = int(self.highest[tuple(chunks)].max(initial=-1))
        return range(int(self.lowest[tuple(chunks)].min(initial=highest + 1)), highest + 1)

    def __getitem__(self, tile: Any) -> Array:
        return np.asarray(self.array[tile])


@dataclass(frozen=True, eq=False)
class Coded:
    """Stands in for a column of text. An object for each row would cost more than the grouping."""

    #: A place among the words for each row, or -1.
    codes: Array
    #: In pandas' wrapper of an Arrow array. They may repeat, and some may not be used.
    words: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.append(self.words.to_numpy(object), np.array([None])).take(self.codes)


def concatenated(labels: Sequence[Any]) -> Any:
    """Join arrays of labels. The words of `Coded` stay with Arrow, which needs no GIL for them."""
    if isinstance(labels[0], np.ndarray):
        return np.concatenate(labels)
    return pd.concat(map(pd.Series, labels), ignore_index=True).array


class Factor(NamedTuple):
    """One way to group points: a code for each, below `size`, or -1 for no group.

    The codes, an array, `Runs` or `LazyCodes`, have an axis for each of the data's, of length one
    where they don't vary.
    """

    codes: Any
    size: int

    def within(self, tile: Tile) -> "Factor":
        """Return a part of the factor."""
        codes = self.codes.within(tile) if isinstance(self.codes, Runs) else part(self.codes, tile)
        return Factor(codes, self.size)

    def whole(self) -> "Factor":
        """Return the factor with its codes as an array."""
        return Factor(self.codes[(slice(None),) * self.codes.ndim], self.size)


def joint_codes(factors: Sequence[Factor]) -> Array:
    """Return codes for the combinations of these factors, in C order."""
    first, *others = (factor.whole() for factor in factors)
    codes = first.codes
    for factor in others:
        joint = codes.astype(np.int64) * factor.size + factor.codes
        codes = np.where((codes < 0) | (factor.codes < 0), -1, joint)
    return codes
