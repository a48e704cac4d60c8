"""Reads the numbers of a NetCDF 4 variable from where they lie, without the netCDF library.

That library serves one thread at a time, inflates slowly, and takes long to open a file. Here h5py
only says where the chunks are. Whatever isn't known here is left to the library.
"""

import functools
import io
import itertools
import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xmoments._families.arithmetic import Array
from xmoments._kernels.layout import borrowed
from xmoments._storage.netcdf_lock import LOCK
from xmoments._storage.stamps import Stamp
from xmoments._storage.variable import Key

_DEFLATE, _SHUFFLE = 1, 2
_KNOWN_FILTERS = (), (_DEFLATE,), (_SHUFFLE,), (_SHUFFLE, _DEFLATE)
#: No length that a file states makes a read take more room than this for one chunk.
_LARGEST_CHUNK = 2**30
#: A variable without chunks is read in slabs of about this many bytes.
_SLAB = 2**20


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
            return _places(h5py.h5d.open(file, name.encode()))
        finally:
            file.close()


def _places(dataset: Any) -> Places | None:
    import h5py

    dtype, shape, plist = dataset.dtype, dataset.shape, dataset.get_create_plist()
    filters = tuple(plist.get_filter(i)[0] for i in range(plist.get_nfilters()))
    if dtype.kind not in "iuf" or not shape or 0 in shape or filters not in _KNOWN_FILTERS:
        return None
    if plist.get_layout() == h5py.h5d.CONTIGUOUS and not plist.get_external_count():
        row, start = dtype.itemsize * math.prod(shape[1:]), dataset.get_offset()
        if start is None or not dataset.get_storage_size():
            return None
        return Places(dtype, shape, (max(1, _SLAB // row), *shape[1:]), (), {}, start)
    if plist.get_layout() != h5py.h5d.CHUNKED or not hasattr(dataset, "chunk_iter"):
        return None
    chunks: list[Any] = []
    dataset.chunk_iter(chunks.append)
    # A chunk with a mask has skipped some filter.
    stored = {c.chunk_offset: (c.byte_offset, c.size) for c in chunks if not c.filter_mask}
    return Places(dtype, shape, plist.get_chunk(), filters, stored)


def read(file: io.FileIO, places: Places, key: Key) -> Array | None:
    """Return the values, in native byte order, or None if some chunk isn't simply there."""
    key = (*key, *(slice(0, length) for length in places.shape[len(key) :]))
    lengths = [item.stop - item.start if isinstance(item, slice) else len(item) for item in key]
    # Without chunks, all of each row would be read for a narrow part of it.
    is_narrow = places.start is not None and 2 * math.prod(lengths[1:]) < math.prod(
        places.shape[1:]
    )
    if is_narrow or math.prod(places.chunk) * places.dtype.itemsize > _LARGEST_CHUNK:
        return None
    out = np.empty(lengths, places.dtype)
    for touched in itertools.product(*map(_touched, key, places.chunk)):
        first, within, into = zip(*touched, strict=True)
        target = out[into]
        is_whole = target.flags.c_contiguous and target.shape == places.chunk
        is_whole = is_whole and all(isinstance(cut, slice) for cut in within)
        chunk = _chunk(file, places, first, target if is_whole else None)
        if chunk is None:
            return None
        if not is_whole:
            for axis, cut in enumerate(within):
                chunk = chunk[(*[slice(None)] * axis, cut)]
            target[...] = chunk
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


def _chunk(
    file: io.FileIO, places: Places, first: tuple[int, ...], out: Array | None
) -> Array | None:
    shape = places.chunk
    if places.start is not None:
        shape = (min(shape[0], places.shape[0] - first[0]), *shape[1:])
        row = places.dtype.itemsize * math.prod(shape[1:])
        offset, size = places.start + first[0] * row, shape[0] * row
    elif first in places.stored:
        offset, size = places.stored[first]
    else:
        return None
    out = np.empty(shape, places.dtype) if out is None else out
    # Deflating adds a few bytes to what it can't shrink.
    if size > 2 * out.nbytes + 1024 if _DEFLATE in places.filters else size != out.nbytes:
        raise ValueError(f"its chunk at {first} is said to have {size:,} bytes")
    # Each filter that is undone writes to the next place, and the last one to `out`.
    is_shuffled = _SHUFFLE in places.filters and out.itemsize > 1
    inflated = _bytes("shuffled", out.nbytes) if is_shuffled else out.reshape(-1).view(np.uint8)
    content = _bytes("deflated", size) if _DEFLATE in places.filters else inflated
    file.seek(offset)
    rest = content.data
    while rest:
        if not (count := file.readinto(rest)):
            raise ValueError(f"its chunk at {first} ends early")
        rest = rest[count:]
    if _DEFLATE in places.filters:
        from xmoments._storage.inflating import inflate

        if not inflate(content, inflated):
            raise ValueError(f"its chunk at {first} doesn't inflate to {out.nbytes:,} bytes")
    if is_shuffled:
        from xmoments._kernels.unshuffle import unshuffle

        unshuffle(inflated, out)
    return out


def _bytes(name: str, size: int) -> Array:
    return borrowed(name, (size // 8 + 1,)).view(np.uint8)[:size]
