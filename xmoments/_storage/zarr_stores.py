"""Reads Zarr stores, on disk or at a URL, and refuses chunks that are cut off.

Zarr's own store for URLs takes no token in the query, and trusts any reply.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Hashable, Iterable
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NoReturn

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest
from zarr.storage import LocalStore, WrapperStore

from xmoments._families.arithmetic import Array
from xmoments._storage.remote import AbsentError, Location, ReplyError, Url, stretch
from xmoments._storage.stamps import stamps_within
from xmoments._storage.variable import Group, Key, Stored

#: Every group or array has one of these files.
_MARKS = ".zgroup", ".zarray", "zarr.json"
_METADATA = (*_MARKS, ".zattrs", ".zmetadata")
#: In the index of a shard, the offset of a chunk that was never written.
_UNWRITTEN = 2**64 - 1


class _RemoteStore(Store):
    """Only a file that the server says isn't there counts as a chunk of fill values."""

    supports_writes = supports_deletes = supports_partial_writes = False
    supports_listing = True

    def __init__(self, url: Url) -> None:
        super().__init__(read_only=True)
        self.url = url

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _RemoteStore) and other.url == self.url

    def __str__(self) -> str:
        return str(self.url)

    def _read(self, key: str, wanted: Any) -> bytes | None:
        try:
            if isinstance(wanted, RangeByteRequest):
                reply = self.url.read(key, wanted.start, wanted.end)
                return stretch(self.url, key, reply, wanted.start, wanted.end)
            if isinstance(wanted, SuffixByteRequest):
                return self.url.read(key, -wanted.suffix)[-wanted.suffix :]
            return self.url.read(key)[wanted.offset if wanted else 0 :]
        except AbsentError:
            return None
        except ReplyError as error:
            if error.status == 403 and self._hides_absence(PurePosixPath(key)):
                return None
            raise

    def _hides_absence(self, key: PurePosixPath) -> bool:
        """Tell whether a forbidden name is only one of those that Zarr tries, for each version.

        A server that won't list its files answers so for any that it lacks.
        """
        if key.name not in _METADATA:
            return False
        for mark in _MARKS:
            try:
                self.url.read(str(key.with_name(mark)))
            except ReplyError:
                continue
            return mark != key.name
        return False

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        reply = await asyncio.to_thread(self._read, key, byte_range)
        return None if reply is None else prototype.buffer.from_bytes(reply)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return [await self.get(key, prototype, wanted) for key, wanted in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._read, key, None) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self.url.names, prefix.strip("/")):
            yield name

    def _refuse(self, *_: Any) -> NoReturn:
        raise NotImplementedError("a store at a URL is only read, and only by its keys")

    set = set_partial_values = delete = list = list_prefix = _refuse


class _CheckedStore(WrapperStore):
    """Checks the lengths that Zarr takes on trust. Blosc would read beyond a chunk's end."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        #: For the path of an array, what gives the length that one of its files must have.
        self.promises: dict[str, Callable[[Array], int]] = {}

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        reply = await self._store.get(key, prototype, byte_range)
        if reply is not None and len(reply) < (needed := self._needed(key, reply, byte_range)):
            raise ValueError(f"its chunk {key} has {len(reply):,} of {needed:,} bytes")
        return reply

    def _needed(self, key: str, reply: Any, byte_range: Any) -> int:
        if isinstance(byte_range, RangeByteRequest):
            return int(byte_range.end - byte_range.start)
        if key.endswith(_METADATA):
            return 0
        for folder in map(str, PurePosixPath(key).parents):
            if byte_range is None and folder in self.promises:
                return self.promises[folder](reply.as_numpy_array())
        return 1  # Zarr would take an empty shard for one that was never written


def _length_of_blosc(content: Array) -> int:
    """Its header of 16 bytes ends with the length of the whole."""
    return max(16, int.from_bytes(content[12:16].tobytes(), "little"))


def _length_of_shard(chunks: int, content: Array) -> int:
    """Its index holds an offset and a length for each chunk."""
    if len(content) < 16 * chunks:
        return 16 * chunks
    index = np.frombuffer(content[: 16 * chunks].tobytes(), "<u8").reshape(chunks, 2)
    return int(index[index[:, 0] != _UNWRITTEN].sum(1).max(initial=0))


def _promise_of(array: Any) -> Callable[[Array], int] | None:
    """Other codecs notice a cut themselves, and so does a shard whose index is at its end."""
    metadata = array.metadata.to_dict()
    codecs = metadata.get("codecs") or [*(metadata["filters"] or ()), metadata["compressor"]]
    last: dict[str, Any] = next((codec for codec in reversed(codecs) if codec), {})
    if "blosc" in last.get("name", last.get("id", "")):
        return _length_of_blosc
    if last.get("configuration", {}).get("index_location") == "start":
        return partial(_length_of_shard, math.prod(array.shards) // math.prod(array.chunks))
    return None


def _store_at(path: Location) -> _CheckedStore:
    if isinstance(path, Path):
        return _CheckedStore(LocalStore(path.resolve(), read_only=True))
    return _CheckedStore(_RemoteStore(path))


def _is_consolidated(path: Location) -> bool | None:
    """The summary of a store's metadata may be stale, but a server need not list its files."""
    return None if isinstance(path, Url) else False


def open_group(path: Location, group: str | None) -> Any:
    """Return xarray's view of one group, of which only the metadata has been read."""
    view = xr.backends.ZarrStore.open_group(
        _store_at(path),
        group=group,
        consolidated=_is_consolidated(path),  # type: ignore[arg-type]
    )
    for _, array in view.arrays():
        if promise := _promise_of(array):
            array.store.promises[array.path] = promise  # type: ignore[attr-defined]
    return view


class ZarrStore:
    """Does for a store what `NetcdfFile` does for a file."""

    def __init__(self, path: Location) -> None:
        self._path = path
        self.version = stamps_within(path.resolve()) if isinstance(path, Path) else path.text

    def close(self) -> None:
        """Nothing is held open."""

    def groups(self) -> list[str]:
        store, consolidated = _store_at(self._path), _is_consolidated(self._path)
        root = zarr.open_group(store, mode="r", use_consolidated=consolidated)
        members = root.members(max_depth=None)
        arrays = [name for name, member in members if isinstance(member, zarr.Array)]
        return sorted({"/" + name.rpartition("/")[0] for name in arrays} - {"/"})

    def group(self, place: PurePosixPath) -> Group:
        view = open_group(self._path, str(place)[1:] or None)
        variables: dict[Hashable, Stored] = {}
        for name, variable in view.get_variables().items():
            on_disk, read = variable.encoding.get("preferred_chunks", {}), partial(_part, variable)
            variables[name] = Stored(
                variable.dims, variable.shape, variable.dtype, variable.attrs, on_disk, read
            )
        return Group(variables, dict(view.get_attrs()), {})


def _part(variable: xr.Variable, key: Key) -> Array:
    return np.asarray(variable[key].values, variable.dtype)
