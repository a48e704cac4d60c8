"""Asks h5py where the chunks of a NetCDF 4 variable are, for the layouts that we know."""

import functools
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from xmoments._files.chunks import DEFLATE, SHUFFLE, Places, in_rows
from xmoments._files.netcdf_lock import LOCK, alone
from xmoments._files.ranges import LONGEST_HELD, NEAR, Extent, RemoteFile
from xmoments._files.remote import Location, Url
from xmoments._files.stamps import Version

_KNOWN_FILTERS = (), (DEFLATE,), (SHUFFLE, DEFLATE)


def is_native(path: Location) -> bool:
    """Tell whether the libraries can open a file by its name."""
    return isinstance(path, Path) and (os.name != "nt" or str(path).isascii())


class _ForHdf5(RemoteFile):
    """HDF5 reads a little at a time, and holds a lock meanwhile. So this fetches ahead of it."""

    def __init__(self, url: Url) -> None:
        super().__init__(url)
        self.failure: Exception | None = None
        self.fetch([(0, min(self.size // 400, LONGEST_HELD))], remembers=True)

    def readinto(self, buffer: Any) -> int:
        nodes = [(self.tell(), len(buffer))]
        try:
            count = super().readinto(buffer)
            while nodes := [child for node in nodes for child in self._children(*node)]:
                self.fetch(nodes, remembers=True)
        except Exception as error:  # which HDF5 would turn into one of its own
            self.failure = self.failure or error
            raise
        return count

    def missed(self, offset: int, length: int) -> memoryview:
        if self.failure:
            raise self.failure
        self.fetch([(offset, max(length, NEAR))], remembers=True)
        return self.at(offset)[:length]

    def _children(self, offset: int, length: int) -> Iterator[Extent]:
        """A node of a B-tree of version 1 has a header, and 64 addresses between 65 keys."""
        node, (key, rest) = self.at(offset)[:length], divmod(length - 24 - 64 * 8, 65)
        if len(node) == length and bytes(node[:5]) == b"TREE\x01" and node[5] and not rest:
            for entry in range(min(int.from_bytes(node[6:8], "little"), 64)):
                start = 24 + key + entry * (key + 8)
                child = int.from_bytes(node[start : start + 8], "little")
                if len(self.at(child)) < length:
                    yield child, length


def with_file(path: Location, step: Callable[[Any], Any]) -> Any:
    """Return what a step makes of an open file, under the lock."""
    with path.open("rb") if isinstance(path, Path) else _ForHdf5(path) as file:
        try:
            return alone(lambda: step(file))
        finally:
            if failure := getattr(file, "failure", None):
                raise failure


@functools.lru_cache(16)
def places_of(version: Version, name: str) -> Places | None:
    """Return the places of a variable, given by its path in the file, unless it is beyond us."""
    # If both wheels bring a library of one name, the first is used, and only netCDF4 needs it.
    import netCDF4  # noqa: F401, I001
    import h5py

    def of_stream(stream: Any) -> Places | None:
        with h5py.File(stream) as file:
            return _places_in(file.id, name)

    if not is_native(version.path):
        places: Places | None = with_file(version.path, of_stream)
        return places
    with LOCK:  # h5py and netCDF4 may share one HDF5 library
        try:
            file = h5py.h5f.open(os.fsencode(str(version.path)), h5py.h5f.ACC_RDONLY)
        except OSError:  # another part of this process has it open in some other way
            return None
        try:
            return _places_in(file, name)
        finally:
            file.close()


def _places_in(file: Any, name: str) -> Places | None:
    import h5py

    # A variable that is named like a dimension, but isn't its labels, is kept apart.
    group, _, base = name.rpartition("/")
    is_apart = f"{group}/_nc4_non_coord_{base}".encode() in file
    if is_apart or name.encode() not in file or file.get_create_plist().get_userblock():
        return None
    dataset = h5py.h5d.open(file, name.encode())
    is_elsewhere = dataset.fileno != file.fileno  # behind a link to another file
    return None if is_elsewhere else _places(dataset)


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
        start = dataset.get_offset()
        return in_rows(dtype, shape, start) if start and dataset.get_storage_size() else None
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
