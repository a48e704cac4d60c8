"""Reads the numbers of a NetCDF 4 variable from where they lie, without the netCDF library.

That library serves one thread at a time, inflates slowly, and takes long to open a file. Here h5py
only says where the chunks are. Whatever isn't known here is left to the library.
"""

import functools
import io
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xmoments._files.netcdf_lock import LOCK
from xmoments._files.stamps import Stamp
from xmoments._files.variable import Key
from xmoments._kernels.layout import borrowed_bytes
from xmoments._kernels.recycling import recycled
from xmoments._stats.arithmetic import Array

_DEFLATE, _SHUFFLE = 1, 2
_KNOWN_FILTERS = (), (_DEFLATE,), (_SHUFFLE, _DEFLATE)
#: No length that a file states makes a read take more room than this for one chunk.
_LARGEST_CHUNK = 2**30
#: A variable without chunks is read in slabs of about this many bytes.
_SLAB = 2**20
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


@functools.lru_cache(16)
def places_of(stamp: Stamp, name: str) -> Places | None:
    """Return the places of a variable, given by its path in the file, unless it is beyond us."""
    # If both wheels bring a library of one name, the first is used, and only netCDF4 needs it.
    import netCDF4  # noqa: F401, I001
    import h5py

    group, _, base = name.rpartition("/")
    with LOCK:  # h5py and netCDF4 may share one HDF5 library
        try:
            file = h5py.h5f.open(os.fsencode(stamp.path), h5py.h5f.ACC_RDONLY)
        except OSError:  # another part of this process has it open in some other way
            return None
        try:
            # A variable that is named like a dimension, but isn't its labels, is kept apart.
            is_apart = f"{group}/_nc4_non_coord_{base}".encode() in file
            if is_apart or name.encode() not in file or file.get_create_plist().get_userblock():
                return None
            dataset = h5py.h5d.open(file, name.encode())
            is_elsewhere = dataset.fileno != file.fileno  # behind a link to another file
            return None if is_elsewhere else _places(dataset)
        finally:
            file.close()


def _places(dataset: Any) -> Places | None:
    import h5py

    dtype, shape, plist = dataset.dtype, dataset.shape, dataset.get_create_plist()
    filters = tuple(plist.get_filter(i)[0] for i in range(plist.get_nfilters()))
    if dtype.kind not in "iuf" or not shape or 0 in shape or filters not in _KNOWN_FILTERS:
        return None
    # HDF5 also has integers of 12 bits and floats of any form, which h5py gives the nearest dtype.
    if dataset.get_type() != h5py.h5t.py_create(dtype.str):
        return None
    if plist.get_layout() == h5py.h5d.CONTIGUOUS and not plist.get_external_count():
        row, start = dtype.itemsize * math.prod(shape[1:]), dataset.get_offset()
        if start is None or not dataset.get_storage_size():
            return None
        return Places(dtype, shape, (max(1, _SLAB // row), *shape[1:]), (), {}, start)
    if plist.get_layout() != h5py.h5d.CHUNKED or not hasattr(dataset, "chunk_iter"):
        return None
    # With the indexes of HDF5 1.10, h5py gives wrong places if any axis but the first can grow.
    if dataset.get_space().get_simple_extent_dims(True)[1:] != shape[1:]:
        return None
    chunks: list[Any] = []
    dataset.chunk_iter(chunks.append)
    # A chunk with a mask has skipped some filter. One at an edge may have skipped all without one.
    unfiltered = math.prod(plist.get_chunk()) * dtype.itemsize if filters else None
    stored = {
        chunk.chunk_offset: (chunk.byte_offset, chunk.size)
        for chunk in chunks
        if not chunk.filter_mask and chunk.size != unfiltered
    }
    return Places(dtype, shape, plist.get_chunk(), filters, stored)


def read(file: io.FileIO, places: Places, key: Key) -> Array | None:
    """Return the values, in native byte order, or None if some chunk isn't simply there."""
    key = (*key, *(slice(0, length) for length in places.shape[len(key) :]))
    lengths = [item.stop - item.start if isinstance(item, slice) else len(item) for item in key]
    # Without chunks, all of each row would be read for a narrow part of it.
    is_narrow = places.start is not None and 2 * math.prod(lengths[1:]) < math.prod(
        places.shape[1:]
    )
    chunk_bytes = math.prod(places.chunk) * places.dtype.itemsize
    if is_narrow or chunk_bytes > _LARGEST_CHUNK:
        return None
    out = recycled(lengths, places.dtype)
    along = [
        list(_touched(wanted, length)) for wanted, length in zip(key, places.chunk, strict=True)
    ]
    # Chunks that follow one another along the first axis alone may go straight to their place.
    has_only_slices = all(isinstance(wanted, slice) for wanted in key)
    are_stacked = has_only_slices and all(len(own) == 1 for own in along[1:])
    touched = itertools.product(*along)
    while batch := list(itertools.islice(touched, max(1, _BATCH // chunk_bytes))):
        firsts, withins, intos = zip(*(zip(*own, strict=True) for own in batch), strict=True)
        stretch = out[intos[0][0].start : intos[-1][0].stop]
        is_direct = are_stacked and stretch.nbytes == len(batch) * chunk_bytes
        room = stretch if is_direct else borrowed_bytes("chunks", len(batch) * chunk_bytes)
        chunks = room.view(places.dtype).reshape(len(batch), *places.chunk)
        if not _fill(file, places, firsts, chunks):
            return None
        for chunk, within, into in () if is_direct else zip(chunks, withins, intos, strict=True):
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


def _fill(
    file: io.FileIO, places: Places, firsts: Sequence[tuple[int, ...]], chunks: Array
) -> bool:
    """Fill contiguous chunks, which begin at these indices. Tell whether all of them are there."""
    if places.start is None and not all(first in places.stored for first in firsts):
        return False
    extents = [_extent(places, first, chunks[0].nbytes) for first in firsts]
    if not places.filters:
        _read_extents(file, extents, chunks.reshape(-1).view(np.uint8))
        return True
    from xmoments._files.inflating import inflate

    edges = np.cumsum([0, *(size for _, size in extents)])
    content = borrowed_bytes("deflated", edges[-1])
    _read_extents(file, extents, content)
    done = inflate(content, edges, _SHUFFLE in places.filters, chunks)
    if done < len(chunks):
        raise ValueError(
            f"its chunk at {firsts[done]} doesn't inflate to {chunks[0].nbytes:,} bytes"
        )
    return True


def _extent(places: Places, first: tuple[int, ...], chunk_bytes: int) -> tuple[int, int]:
    """Return the offset and the length of a chunk in the file."""
    if places.start is not None:
        row = chunk_bytes // places.chunk[0]
        return places.start + first[0] * row, min(chunk_bytes, (places.shape[0] - first[0]) * row)
    offset, size = places.stored[first]
    # Deflating adds a few bytes to what it can't shrink.
    if size > 2 * chunk_bytes + 1024 if places.filters else size != chunk_bytes:
        raise ValueError(f"its chunk at {first} is said to have {size:,} bytes")
    return offset, size


def _read_extents(file: io.FileIO, extents: Sequence[tuple[int, int]], out: Array) -> None:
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
