"""Variables that are cut and joined before they are read.

A Dask array for each file would cost more than reading a small one. So each variable becomes one
array at the end, whose tasks read across files, and only the chunks that a selection needs.
"""

import bisect
import itertools
import math
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xmoments._families.arithmetic import Array, Integers
from xmoments._xarray.arrays import Names, laid_out

CHUNK_POINTS = 2**22
#: The most files that one task reads.
_FILES = 64

Region: TypeAlias = Mapping[Hashable, slice]


@dataclass(frozen=True, eq=False)
class Unread:
    """Stands in for a Variable of numbers."""

    #: For each dimension, the lengths that are worth reading at once.
    chunks: dict[Hashable, tuple[int, ...]]
    dtype: np.dtype[Any]
    attrs: dict[Any, Any]
    #: Takes a stretch of each dimension, and returns an array in their order.
    read: Callable[[Region], Array]
    #: The lengths of its chunks on disk, if it has any.
    on_disk: Mapping[Hashable, int] = field(default_factory=dict)
    encoding: dict[Any, Any] = field(default_factory=dict)

    @property
    def dims(self) -> Names:
        return tuple(self.chunks)

    @property
    def ndim(self) -> int:
        return len(self.chunks)

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {dim: sum(lengths) for dim, lengths in self.chunks.items()}

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    @property
    def values(self) -> Array:
        return self.read({dim: slice(0, size) for dim, size in self.sizes.items()})

    def isel(self, indexers: Mapping[Hashable, Integers]) -> "Unread":
        """Return these places, which increase, along some dimensions."""
        out = self
        for dim, places in indexers.items():
            counts = np.diff(np.searchsorted(places, np.cumsum([0, *self.chunks[dim]])))
            chunks = out.chunks | {dim: tuple(counts[counts > 0].tolist()) or (0,)}
            out = replace(out, chunks=chunks, read=partial(_at_places, out, dim, places))
        return out


Held: TypeAlias = xr.Variable | Unread


def _at_places(whole: Unread, dim: Hashable, places: Integers, region: Region) -> Array:
    wanted, axis = places[region[dim]], whole.dims.index(dim)
    if not len(wanted):
        return whole.read({**region, dim: slice(0, 0)})
    # Reading across a gap is the cheaper way, unless a whole chunk may lie in it.
    runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > whole.on_disk.get(dim, 1)) + 1)
    parts = [
        whole.read({**region, dim: slice(int(run[0]), int(run[-1]) + 1)}).take(run - run[0], axis)
        for run in runs
    ]
    return np.concatenate(parts, axis)


def with_dim(variable: Held, dim: Hashable) -> Held:
    """Return a variable with a new first dimension, of length one."""
    if isinstance(variable, Unread):
        chunks = {dim: (1,)} | variable.chunks
        return replace(variable, chunks=chunks, read=partial(_as_step, variable))
    return variable.set_dims((dim, *variable.dims))


def _as_step(variable: Unread, region: Region) -> Array:
    return variable.read(region)[None]


def in_memory(variable: Held, dims: Names) -> xr.Variable:
    """Return a variable read, with its dimensions in this order."""
    values = laid_out(variable.values, variable.dims, dims)
    return xr.Variable(dims, values, variable.attrs, variable.encoding, fastpath=True)


def end_to_end(parts: Sequence[Held], dim: Hashable, attrs: dict[Any, Any]) -> Held:
    """Join variables along a dimension, leaving them unread if they all are."""
    first, unread = parts[0], [part for part in parts if isinstance(part, Unread)]
    if len(unread) < len(parts):
        pieces = [laid_out(part.values, part.dims, first.dims) for part in parts]
        kinds = {piece.dtype.kind for piece in pieces}
        mixed = None if len(kinds) == 1 or kinds <= set("iuf") else object
        whole = np.concatenate(pieces, first.dims.index(dim), dtype=mixed)
        return xr.Variable(first.dims, whole, attrs, first.encoding)
    edges = list(itertools.accumulate((sum(part.chunks[dim]) for part in unread), initial=0))
    chunks = unread[0].chunks | {dim: tuple(n for part in unread for n in part.chunks[dim])}
    dtype = np.result_type(*{part.dtype for part in parts})
    return Unread(chunks, dtype, attrs, partial(_across, unread, dim, edges, dtype))


def _across(
    parts: list[Unread], dim: Hashable, edges: list[int], dtype: Any, region: Region
) -> Array:
    span, dims = region[dim], parts[0].dims
    out = np.empty([region[own].stop - region[own].start for own in dims], dtype)
    for i in range(
        bisect.bisect_right(edges, span.start) - 1, bisect.bisect_left(edges, span.stop)
    ):
        start, stop = max(span.start, edges[i]), min(span.stop, edges[i + 1])
        own = parts[i].read({**region, dim: slice(start - edges[i], stop - edges[i])})
        place = (slice(None),) * dims.index(dim) + (slice(start - span.start, stop - span.start),)
        out[place] = laid_out(own, parts[i].dims, dims)
    return out


def lazily(variables: Mapping[Hashable, Held]) -> dict[Hashable, xr.Variable]:
    """Return Dask arrays for the unread variables, with small chunks joined, and alike in all."""
    chunks: dict[Hashable, tuple[int, ...]] = {}
    unread = (variable for variable in variables.values() if isinstance(variable, Unread))
    for variable in sorted(unread, key=lambda variable: -variable.size):
        own, files = {dim: chunks.get(dim, c) for dim, c in variable.chunks.items()}, _FILES
        for dim in (dim for dim in reversed(variable.dims) if dim not in chunks):
            points = math.prod(max(1, *lengths) for lengths in own.values())
            times = max(1, min(CHUNK_POINTS // points, files, len(own[dim])))
            own[dim] = tuple(sum(own[dim][i : i + times]) for i in range(0, len(own[dim]), times))
            files //= times
        chunks |= own
    return {
        name: _in_chunks(variable, chunks) if isinstance(variable, Unread) else variable
        for name, variable in variables.items()
    }


class _Source:
    """What Dask needs of an array. It would take a dataclass apart."""

    def __init__(self, variable: Unread) -> None:
        self.shape, self.ndim = tuple(variable.sizes.values()), variable.ndim
        self.dtype, self.dims, self.read = variable.dtype, variable.dims, variable.read


def _block(source: _Source, spans: tuple[slice, ...]) -> Array:
    return source.read(dict(zip(source.dims, spans, strict=True)))


def _in_chunks(variable: Unread, chunks: Mapping[Hashable, tuple[int, ...]]) -> xr.Variable:
    import dask.array as da

    array = da.from_array(
        _Source(variable),
        tuple(chunks[dim] for dim in variable.dims),
        name=f"wmoments-file-{uuid.uuid4().hex}",
        getitem=_block,
        meta=np.empty((0,) * variable.ndim, variable.dtype),
    )
    return xr.Variable(variable.dims, array, variable.attrs)
