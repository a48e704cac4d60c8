"""Reads Zarr stores, on disk, zipped or at a URL, and refuses chunks that are cut off.

Zarr's own store for URLs takes no token in the query, and trusts any reply.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest
from zarr.storage import LocalStore, WrapperStore

from xmoments._files.remote import Location, Url
from xmoments._files.requests import AT_ONCE, AbsentError, ChangedError, ReplyError
from xmoments._files.stamps import stamps_within, version_of
from xmoments._files.variable import Group, Key, Stored
from xmoments._files.zipped import Zipped, members_of
from xmoments._stats.arithmetic import Array

#: Every group or array has one of these files.
_MARKS = ".zgroup", ".zarray", "zarr.json"
_METADATA = (*_MARKS, ".zattrs", ".zmetadata")
#: In the index of a shard, the offset of a chunk that was never written.
_UNWRITTEN = 2**64 - 1
_READERS = ThreadPoolExecutor(AT_ONCE, "xmoments-store")
#: The looks at an array's mark that are under way. Chunks that are absent together share one.
_LOOKS: dict[tuple[int, str], Any] = {}


async def _aside(step: Callable[..., Any], *args: Any) -> Any:
    return await asyncio.wrap_future(_READERS.submit(step, *args))


class _RemoteStore(Store):
    """Only a file that the server says isn't there counts as a chunk of fill values."""

    supports_writes = supports_deletes = supports_partial_writes = False
    supports_listing = True

    def __init__(self, url: Url | Zipped) -> None:
        super().__init__(read_only=True)
        self.url = url

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _RemoteStore) and other.url == self.url

    def __str__(self) -> str:
        return str(self.url)

    def _read(self, key: str, wanted: Any) -> bytes | None:
        try:
            if isinstance(wanted, RangeByteRequest):
                reply = (self.url / key).read(wanted.start, wanted.end)
                is_part = len(reply) == wanted.end - wanted.start
                return reply if is_part else reply[wanted.start : wanted.end]
            if isinstance(wanted, SuffixByteRequest):
                return (self.url / key).read(-wanted.suffix)[-wanted.suffix :]
            return (self.url / key).read()[wanted.offset if wanted else 0 :]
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
                (self.url / str(key.with_name(mark))).read()
            except ReplyError:
                continue
            return mark != key.name
        return False

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        reply = await _aside(self._read, key, byte_range)
        return None if reply is None else prototype.buffer.from_bytes(reply)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return [await self.get(key, prototype, wanted) for key, wanted in key_ranges]

    async def exists(self, key: str) -> bool:
        return await _aside(self._read, key, None) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for own in await _aside((self.url / prefix.strip("/")).iterdir):
            yield own.name

    def _refuse(self, *_: Any) -> NoReturn:
        raise NotImplementedError("a store at a URL is only read, and only by its keys")

    set = set_partial_values = delete = list = list_prefix = _refuse


class _CheckedStore(WrapperStore):
    """Checks what Zarr takes on trust: that the store is still there, and the lengths of chunks.

    Blosc would read beyond a chunk's end.
    """

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        #: For the path of an array, what gives the length that one of its files must have.
        self.promises: dict[str, Callable[[Array], int]] = {}
        #: For the path of an array, the file that describes it.
        self.marks: dict[str, str] = {}
        #: The arrays of which a chunk was asked for, and wasn't there.
        self.incomplete: set[str] = set()

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        reply = await self._store.get(key, prototype, byte_range)
        if reply is None:
            await self._note_absence(key)
        elif len(reply) < (needed := self._needed(key, reply, byte_range)):
            raise ValueError(f"its chunk {key} has {len(reply):,} of {needed:,} bytes")
        return reply

    async def _note_absence(self, key: str) -> None:
        """A chunk that isn't there was never written, unless its whole array has gone."""
        for array in self.marks.keys() & map(str, PurePosixPath(key).parents):
            if (look := _LOOKS.get(name := (id(self), array))) is None:
                look = _LOOKS[name] = asyncio.ensure_future(self._store.exists(self.marks[array]))
                look.add_done_callback(partial(_LOOKS.pop, name))
            if not await look:
                raise ChangedError(
                    f"{str(self._store).removeprefix('file://')!r} has gone since it was opened, "
                    f"or can't be seen from this machine: it has no {array!r}"
                )
            self.incomplete.add(array)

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


def _store_at(path: Location, is_zipped: bool) -> _CheckedStore:
    if is_zipped and (version := version_of(path)):
        if not members_of(version):
            raise ValueError("it is a zip file that holds no Zarr store; unpack it")
        return _CheckedStore(_RemoteStore(Zipped(version)))
    if isinstance(path, Path):
        return _CheckedStore(LocalStore(path.resolve(), read_only=True))
    return _CheckedStore(_RemoteStore(path))


def _is_consolidated(path: Location) -> bool | None:
    """The summary of a store's metadata may be stale, but a server need not list its files."""
    return None if isinstance(path, Url) else False


def open_group(path: Location, group: str | None, is_zipped: bool) -> Any:
    """Return xarray's view of one group, of which only the metadata has been read."""
    view = xr.backends.ZarrStore.open_group(
        _store_at(path, is_zipped),
        group=group,
        consolidated=_is_consolidated(path),  # type: ignore[arg-type]
    )
    for _, array in view.arrays():
        store: Any = array.store
        mark = ".zarray" if array.metadata.zarr_format == 2 else "zarr.json"
        store.marks[array.path] = f"{array.path}/{mark}"
        if promise := _promise_of(array):
            store.promises[array.path] = promise
    return view


class ZarrStore:
    """Does for a store what `NetcdfFile` does for a file."""

    def __init__(self, path: Location, is_zipped: bool) -> None:
        self._path, self._is_zipped = path, is_zipped
        self.version: object = (path.text, repr(path.options)) if isinstance(path, Url) else None
        if is_zipped:
            self.version = version_of(path)
        elif isinstance(path, Path):
            self.version = stamps_within(path.resolve())

    def close(self) -> None:
        """Nothing is held open."""

    def groups(self) -> list[str]:
        store, consolidated = _store_at(self._path, self._is_zipped), _is_consolidated(self._path)
        root = zarr.open_group(store, mode="r", use_consolidated=consolidated)
        members = root.members(max_depth=None)
        arrays = [name for name, member in members if isinstance(member, zarr.Array)]
        return sorted({"/" + name.rpartition("/")[0] for name in arrays} - {"/"})

    def group(self, place: PurePosixPath) -> Group:
        view = open_group(self._path, str(place)[1:] or None, self._is_zipped)
        variables: dict[Hashable, Stored] = {}
        found, arrays = view.get_variables(), dict(view.arrays())
        bounds = [str(v.attrs.get("bounds")) for name, v in found.items() if v.dims == (name,)]
        for name, variable in found.items():
            read = partial(_part, variable)
            if variable.dims == (name,) or name in bounds:
                read = partial(_labels, variable, arrays[name])
            on_disk = variable.encoding.get("preferred_chunks", {})
            is_format_3 = arrays[name].metadata.zarr_format == 3  # in 2 it is the `_FillValue`
            fill = {"fill_value": arrays[name].fill_value if is_format_3 else None}
            variables[name] = Stored(
                variable.dims, variable.shape, variable.dtype, variable.attrs, on_disk, read, fill
            )
        return Group(variables, dict(view.get_attrs()), {})


def _part(variable: xr.Variable, key: Key) -> Array:
    return np.asarray(variable[key].values, variable.dtype)


def _labels(variable: xr.Variable, array: Any, key: Key) -> Array:
    """Read an axis or its bounds, unless a chunk is absent and its fill value makes no sense there.

    A chunk that holds only a first time of 0 is never written either.
    """
    labels = _part(variable, key)
    if array.path not in array.store.incomplete:
        return labels
    is_fill = labels == (array.fill_value or np.zeros((), labels.dtype))
    is_missing = pd.isna(labels) | (labels == variable.attrs.get("_FillValue"))
    if labels.dtype.kind not in "iuf":
        is_lost = (is_fill | is_missing).any()
    elif labels.ndim > 1:
        is_lost = is_missing.any() or is_fill.all(-1).any()
    else:
        is_out_of_order = _is_in_order(labels[~is_fill]) and not _is_in_order(labels)
        is_no_label = is_fill.any() and array.fill_value not in (None, 0, 1)
        is_lost = is_missing.any() or is_no_label or is_fill.sum() > 1 or is_out_of_order
    if is_lost:
        raise ValueError(
            f"a chunk of {array.basename!r} is lost, which leaves its labels missing, repeated or "
            "out of order"
        )
    return labels


def _is_in_order(labels: Array) -> bool:
    return bool((labels[1:] > labels[:-1]).all() or (labels[1:] < labels[:-1]).all())
