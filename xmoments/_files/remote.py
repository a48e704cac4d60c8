"""A URL that behaves as a path does, so that readers take one road for both."""

import dataclasses
import functools
import os
import re
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, TypeAlias
from urllib.parse import quote, unquote

from xmoments._files.requests import (
    AbsentError,
    ChangedError,
    ReplyError,
    ask,
    file_system,
    is_http,
)
from xmoments._files.secrets import without_secrets

#: From a server that knows no ranges, a file of up to so many bytes is fetched whole.
MOST_WITHOUT_RANGES = 2**26
#: What protocols call the things that change when a file does.
_TAGS = "ETag", "etag", "Last-Modified", "mtime", "LastModified", "last_modified", "created"
#: Those that show a file only once it is whole.
_OBJECT_STORES = "s3", "s3a", "gs", "gcs", "az", "abfs", "abfss"


@dataclasses.dataclass(unsafe_hash=True, repr=False)
class Url:
    """It prints without its secrets, and stands for the file as it was when first looked at."""

    text: str
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict, hash=False)
    #: What a listing has told: whether it is a folder.
    is_folder: bool | None = dataclasses.field(default=None, compare=False)

    def __str__(self) -> str:
        return without_secrets(self.text.replace(" ", "%20"))

    def __repr__(self) -> str:
        return repr(str(self))

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in vars(self).items() if name not in ("held", "_system")}

    # Its name.

    @property
    def parts(self) -> tuple[str, ...]:
        return PurePosixPath(unquote(str(self))).parts

    @property
    def name(self) -> str:
        return self.parts[-1]

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    def resolve(self) -> "Url":
        return self

    absolute = expanduser = resolve

    def _split(self) -> tuple[str, str]:
        """Return its address, and the query that all its neighbours share."""
        address, mark, query = (
            self.text.partition("?") if is_http(self.text) else (self.text, "", "")
        )
        return address.rstrip("/"), mark + query

    def __truediv__(self, name: str) -> "Url":
        address, query = self._split()
        child = Url(f"{address}/{quote(name) if is_http(address) else name}{query}", self.options)
        if "_system" in vars(self):
            system, root = self._system
            child._system = system, root + child._split()[0][len(address) :]
        return child

    @property
    def parent(self) -> "Url":
        address, query = self._split()
        return Url(address.rpartition("/")[0] + query, self.options)

    def with_name(self, name: str) -> "Url":
        return self.parent / name

    # What is there.

    @functools.cached_property
    def _system(self) -> tuple[Any, str]:
        return file_system(self.text, self.options)

    def _ask(self, request: Callable[[Any, str], Any], verb: str = "read") -> Any:
        return ask(
            lambda: request(*self._system), f"can't {verb} {self!r}", self.text, self.options
        )

    @functools.cached_property
    def info(self) -> Mapping[str, Any]:
        found: dict[str, Any] = self._ask(lambda system, path: system.info(path))
        if found.get("size") is None and found["type"] == "file":
            found["size"] = len(self.read())
        return found

    @functools.cached_property
    def tag(self) -> str:
        """It is equal only for the same contents, at the same place."""
        from dask.base import tokenize

        return str(tokenize(self.text, repr(self.options), _tag_in(self.info) or uuid.uuid4()))

    @functools.cached_property
    def held(self) -> list[tuple[int, bytes]]:
        """The stretches that describe the file, each with its offset, once they are fetched."""
        return []

    def exists(self) -> bool:
        try:
            return self.is_folder is not None or bool(self.info)
        except AbsentError:
            return False

    def is_dir(self) -> bool:
        if self.is_folder is None and self.exists():  # over HTTP, a folder is a page of links
            is_page = (
                self.info.get("mimetype") == "text/html"
                and self.info["url"].partition("?")[0][-1] == "/"
            )
            return is_page or self.info["type"] == "directory"
        return bool(self.is_folder)

    def is_file(self) -> bool:
        return self.exists() and not self.is_dir()

    def iterdir(self) -> list["Url"]:
        found = self._ask(lambda system, path: system.ls(path + "/", detail=True), "list")
        children = (self._listed(info["name"], info) for info in found)
        return [own for own in children if own and len(own.parts) == len(self.parts) + 1]

    def glob(self, pattern: str) -> list["Url"]:
        found = self._ask(
            lambda system, path: system.glob(f"{path}/{pattern}", detail=True), "list"
        )
        return list(filter(None, (self._listed(*item) for item in sorted(found.items()))))

    def _listed(self, path: str, info: Mapping[str, Any]) -> "Url | None":
        rest = path.removeprefix(self._system[1]).strip("/")
        if is_http(self.text) and (re.search(r"[?#]|(^|/)\.\.(/|$)", rest) or "://" in rest):
            return None  # a link that sorts the page, or leads away
        child = self / (unquote(rest) if is_http(self.text) else rest).removeprefix("./")
        child.is_folder = info["type"] == "directory"
        if info.get("size") is not None and _tag_in(info):
            child.info = info
        return child if rest else None

    # Its bytes.

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """Return some bytes, or all if the server knows no ranges, of whatever is there now."""
        return bytes(self._ask(lambda system, path: self._bytes(system, path, start, stop, None)))

    def stretch(self, start: int, stop: int) -> tuple[int, bytes]:
        """Return at least these bytes of the file that was first looked at, with their offset."""
        info = self.info

        def request(system: Any, path: str) -> tuple[int, bytes]:
            reply = self._bytes(system, path, start, stop, info)
            if len(reply) not in (stop - start, info["size"]):
                raise EOFError(f"the reply ended after {len(reply):,} of {stop - start:,} bytes")
            return start if len(reply) == stop - start else 0, reply

        found: tuple[int, bytes] = self._ask(request)
        return found

    def _bytes(self, system: Any, path: str, start: Any, stop: Any, known: Any) -> bytes:
        """HTTP and S3 tell of a change in the reply itself. Others must be asked afterwards."""
        reply: bytes
        if is_http(self.text):
            check = functools.partial(self._check, start is not None, known)
            reply = system.cat_file(path, start=start, end=stop, raise_for_status=check)
        elif known and "s3" in system.protocol:
            file = _pinned(system, path, self.tag)
            self._require_same(known, file.details)
            try:
                reply = file.cache.fetcher(start, stop)
            except OSError:
                self._require_same(known, system.info(path))
                raise
        else:
            reply = system.cat_file(path, start=start, end=stop)
            if known:
                self._require_same(known, system.info(path))
        return reply

    async def _check(self, is_ranged: bool, known: Any, reply: Any) -> None:
        try:
            size = reply.headers.get("Content-Range", "").partition("/")[2]
            if known and reply.status < 300:
                now = {name: reply.headers.get(name) for name in _TAGS}
                self._require_same(known, now | {"size": int(size) if size.isdecimal() else None})
                known.setdefault("Last-Modified", now["Last-Modified"])  # older fsspec drops it
            if (
                is_ranged
                and reply.status == 200
                and (reply.content_length or 0) > MOST_WITHOUT_RANGES
            ):
                raise ReplyError(
                    f"can't read parts of {self!r}: its server knows no ranges, and would send all "
                    f"{reply.content_length:,} bytes for each; download it first"
                )
        except (ReplyError, ChangedError):
            reply.close()
            raise

    def _require_same(self, known: Mapping[str, Any], now: Mapping[str, Any]) -> None:
        for name in "size", *_TAGS:
            if known.get(name) and now.get(name) and known[name] != now[name]:
                raise ChangedError(f"{self!r} has changed since it was opened; open it again")

    def upload(self, draft: Path) -> None:
        """Put a finished file here. It appears whole or not at all."""

        def request(system: Any, path: str) -> None:
            if is_http(self.text):
                system.pipe_file(path, draft.read_bytes())
            elif self.text.partition(":")[0] in _OBJECT_STORES:
                system.put_file(os.fspath(draft), path)
            else:
                system.put_file(os.fspath(draft), partial := f"{path}.{uuid.uuid4().hex}.partial")
                system.mv(partial, path)

        self._ask(request, "write")


def _tag_in(info: Mapping[str, Any]) -> str | None:
    return next((str(info[name]) for name in _TAGS if info.get(name)), None)


@functools.lru_cache(256)
def _pinned(system: Any, path: str, tag: str) -> Any:
    """An open file of S3 asks for the version that it has found."""
    return system.open(path, cache_type="none")


Location: TypeAlias = Path | Url
