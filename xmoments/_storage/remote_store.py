"""A Zarr store at a URL. Zarr's own takes no token in the query, and trusts any reply."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any, NoReturn

from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest

from xmoments._storage.remote import Url, stretch


class RemoteStore(Store):
    """Only a file that the server says isn't there counts as a chunk of fill values."""

    supports_writes = supports_deletes = supports_partial_writes = False
    supports_listing = True

    def __init__(self, url: Url) -> None:
        super().__init__(read_only=True)
        self.url = url

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other.url == self.url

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
        except FileNotFoundError:
            return None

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
