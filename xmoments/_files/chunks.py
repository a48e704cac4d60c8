"""Reads the values of a variable from where they lie, without the netCDF library.

That library serves one thread at a time, inflates slowly, and takes long to open a file.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xmoments._files.ranges import Extent, opened
from xmoments._files.remote import Location
from xmoments._files.variable import Key
from xmoments._kernels.layout import borrowed_bytes
from xmoments._kernels.recycling import recycled
from xmoments._stats.arithmetic import Array

DEFLATE, SHUFFLE = 1, 2
#: No length that a file states makes a read take more room than this for one chunk.
_LARGEST_CHUNK = 2**30
#: A variable without chunks is read in slabs of about this many bytes.
_SLAB = 2**18
#: Chunks of so many bytes are read together. Between calls, a thread may have to wait for the GIL.
_BATCH = 2**21


class Places(NamedTuple):
    """Where and how a variable lies in its file."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    filters: tuple[int, ...]
    #: For the first index of each chunk, its offset and its length in bytes.
    stored: dict[tuple[int, ...], tuple[int, int]]
    #: The offset of a variable without chunks.
    start: int | None = None
    #: The bytes from each of its rows to the next.
    stride: int = 0


def in_rows(dtype: np.dtype[Any], shape: tuple[int, ...], start: int, stride: int = 0) -> Places:
    """Return the places of a variable without chunks. By default its rows touch."""
    row = dtype.itemsize * math.prod(shape[1:])
    rows = min(max(1, _SLAB // row), shape[0]) if stride in (0, row) else 1
    return Places(dtype, shape, (rows, *shape[1:]), (), {}, start, stride or row)


def is_narrow(places: Places, key: Key) -> bool:
    """Tell whether all of each row would be read for a small part of it."""
    lengths = (item.stop - item.start if isinstance(item, slice) else len(item) for item in key[1:])
    return places.start is not None and 2 * math.prod(lengths) < math.prod(
        places.shape[1 : len(key)]
    )


def read(path: Location, places: Places, key: Key) -> Array | None:
    """Return the values, in native byte order, or None if some chunk isn't simply there."""
    key = (*key, *(slice(0, length) for length in places.shape[len(key) :]))
    lengths = [item.stop - item.start if isinstance(item, slice) else len(item) for item in key]
    chunk_bytes = math.prod(places.chunk) * places.dtype.itemsize
    along = [
        list(_touched(wanted, length)) for wanted, length in zip(key, places.chunk, strict=True)
    ]
    firsts = list(itertools.product(*([first for first, *_ in own] for own in along)))
    are_there = places.start is not None or all(map(places.stored.__contains__, firsts))
    if chunk_bytes > _LARGEST_CHUNK or not are_there:
        return None
    extents = [_extent(places, first, chunk_bytes) for first in firsts]
    out, count = recycled(lengths, places.dtype), max(1, _BATCH // chunk_bytes)
    # Chunks that follow one another along the first axis alone may go straight to their place.
    has_only_slices = all(isinstance(wanted, slice) for wanted in key)
    are_stacked = has_only_slices and all(len(own) == 1 for own in along[1:])
    touched = itertools.product(*along)
    with opened(path, extents) as file:
        for done in range(0, len(firsts), count):
            batch = (zip(*own, strict=True) for own in itertools.islice(touched, count))
            _, withins, intos = zip(*batch, strict=True)
            stretch, size = out[intos[0][0].start : intos[-1][0].stop], len(intos) * chunk_bytes
            is_direct = are_stacked and stretch.nbytes == size
            room = stretch if is_direct else borrowed_bytes("chunks", size)
            chunks = room.view(places.dtype).reshape(len(intos), *places.chunk)
            sound = _fill(file, places.filters, extents[done : done + count], chunks)
            if sound < len(chunks):
                raise ValueError(
                    f"its chunk at {firsts[done + sound]} doesn't inflate to {chunk_bytes:,} bytes"
                )
            for chunk, within, into in (
                () if is_direct else zip(chunks, withins, intos, strict=True)
            ):
                for axis, cut in enumerate(within):
                    chunk = chunk[(*[slice(None)] * axis, cut)]
                out[into] = chunk
    return out.astype(out.dtype.newbyteorder("="), copy=False)


def _touched(wanted: Any, length: int) -> Iterator[tuple[int, Any, slice]]:
    """Along one axis, yield each chunk's first index, what is taken of it, and where that goes."""
    if isinstance(wanted, slice):
        for first in range(wanted.start // length * length, wanted.stop, length):
            start, stop = max(first, wanted.start), min(first + length, wanted.stop)
            into = slice(start - wanted.start, stop - wanted.start)
            yield first, slice(start - first, stop - first), into
        return
    firsts, starts = np.unique(wanted // length * length, return_index=True)
    for first, start, stop in zip(firsts.tolist(), starts, [*starts[1:], len(wanted)], strict=True):
        yield first, wanted[start:stop] - first, slice(start, stop)


def _fill(file: Any, filters: tuple[int, ...], extents: Sequence[Extent], chunks: Array) -> int:
    """Fill contiguous chunks, and return how many of them, from the first on, were sound."""
    if not filters:
        _read_extents(file, extents, chunks.reshape(-1).view(np.uint8))
        return len(chunks)
    from xmoments._files.inflating import inflate

    edges = np.cumsum([0, *(size for _, size in extents)])
    content = borrowed_bytes("deflated", edges[-1])
    _read_extents(file, extents, content)
    return inflate(content, edges, SHUFFLE in filters, chunks)


def _extent(places: Places, first: tuple[int, ...], chunk_bytes: int) -> Extent:
    if places.start is not None:
        rest = (places.shape[0] - first[0]) * chunk_bytes // places.chunk[0]
        return places.start + first[0] * places.stride, min(chunk_bytes, rest)
    offset, size = places.stored[first]
    # Deflating adds a few bytes to what it can't shrink.
    if size > 2 * chunk_bytes + 1024 if places.filters else size != chunk_bytes:
        raise ValueError(f"its chunk at {first} is said to have {size:,} bytes")
    return offset, size


def _read_extents(file: Any, extents: Sequence[Extent], out: Array) -> None:
    """Put these stretches of a file end to end. Those that touch take one call."""
    runs = [list(extents[0])]
    for offset, size in extents[1:]:
        if offset == sum(runs[-1]):
            runs[-1][1] += size
        else:
            runs.append([offset, size])
    rest = out.data
    for offset, size in runs:
        file.seek(offset)
        while size:
            if not (count := file.readinto(rest[:size])):
                raise ValueError("a chunk ends early")
            rest, size = rest[count:], size - count
