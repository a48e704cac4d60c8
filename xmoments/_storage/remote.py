"""Files at a URL, read through fsspec. A reply that fails is an error, and secrets stay secret."""

import contextlib
import functools
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, TypeAlias
from urllib.parse import parse_qsl, unquote

_SCHEME = r"[a-zA-Z][\w+.-]+://"
_START = re.compile(rf"(\w+::)*{_SCHEME}")
#: A password may hold a slash, so only a port or a bare host ends the search for it.
_USER = re.compile(rf"({_SCHEME})((?:[^/?#:\s]*:(?!\d+[/?])[^@\s]*|[^/?#\s]*)(?:@[^/?#\s]*)*)@")
_QUERY = re.compile(rf"({_SCHEME}[^\s?#]*)[?#]([^\s'\"]*)")


def without_secrets(text: str, words: Iterable[str] = ()) -> str:
    """Take users, passwords and queries out of URLs, and those in `words` out of any text."""
    text = _QUERY.sub(r"\1", _USER.sub(r"\1", text))
    for word in words:
        user, query = _USER.search(word), _QUERY.search(_USER.sub(r"\1", word))
        secrets = [user[2] + "@", user[2].partition(":")[2]] if user else []
        secrets += (
            [query[2], *(own.partition("=")[2] for own in query[2].split("&"))] if query else []
        )
        for secret in (form for own in secrets for form in (own, unquote(own))):
            # Something as short as the `1` of `?dl=1` is no secret, and may be part of the cause.
            text = text.replace(secret, "***") if len(secret) > 3 else text
    return text


@dataclass(frozen=True, repr=False)
class Url:
    """The address of a file or a Zarr store. It prints without its password and its query."""

    text: str

    def __str__(self) -> str:
        return without_secrets(self.text.replace(" ", "%20"))

    __repr__ = __str__

    @property
    def parts(self) -> tuple[str, ...]:
        return PurePosixPath(unquote(str(self))).parts

    @property
    def name(self) -> str:
        return self.parts[-1]

    def resolve(self) -> "Url":
        """Return it as it is, since a query may pick the file."""
        return self

    def read(self, key: str = "", start: int | None = None, stop: int | None = None) -> bytes:
        """Return some bytes, or all if the server knows no ranges. `key` is a file of a store."""
        with self._reporting(key) as (system, path):
            return bytes(system.cat_file(path, start, stop))

    def size(self) -> int:
        with self._reporting("") as (system, path):
            size = system.size(path)
        return len(self.read()) if size is None else int(size)

    def names(self, key: str) -> list[str]:
        """Return what a folder of a store holds."""
        with self._reporting(key) as (system, path):
            found = system.ls(path + "/", detail=False)
        names = (name.removeprefix(path).strip("/") for name in found)
        return sorted({unquote(name) for name in names if name and not {"/", "?"} & set(name)})

    def failure(self, cause: object, key: str = "") -> OSError:
        """Return the error for a reply that can't be used."""
        said = without_secrets(str(cause), [self.text]) or type(cause).__name__
        return OSError(f"can't read {f'{self}/{key}'.rstrip('/')!r}: {said}")

    @contextlib.contextmanager
    def _reporting(self, key: str) -> Iterator[tuple[Any, str]]:
        try:
            system, root = _file_system(self.text)
            yield system, f"{root}/{key}" if key else root
        except FileNotFoundError as error:
            # fsspec says so of any failure to find a size.
            cause = error.__cause__ if key == "" else None
            raise FileNotFoundError(*self.failure(cause or "not found", key).args) from None
        except Exception as error:  # each protocol has errors of its own
            raise self.failure(error, key) from None


Location: TypeAlias = Path | Url


def location_of(given: Any) -> Location:
    """Tell a URL from a path."""
    if isinstance(given, Url):
        return given
    return Url(given) if isinstance(given, str) and _START.match(given) else Path(given)


@functools.lru_cache(64)
def _file_system(text: str) -> tuple[Any, str]:
    import fsspec

    options: dict[str, Any] = {}
    if text.lower().startswith(("http://", "https://")):
        # A token in the query goes with the request for each file of a store.
        text, _, query = text.partition("?")
        options = {"params": tuple(parse_qsl(query, keep_blank_values=True))} if query else {}
    system, root = fsspec.core.url_to_fs(text, **options)
    return system, root.rstrip("/")


def stretch(url: Url, key: str, reply: bytes, start: int, stop: int) -> bytes:
    """Return the bytes that were asked for, from a reply that holds those or the whole file."""
    if len(reply) == stop - start:
        return reply
    if len(reply) < stop:
        raise url.failure(f"the reply is cut off after {len(reply):,} bytes", key)
    return reply[start:stop]


class RemoteFile(io.RawIOBase):
    """A file at a URL, for a reader that seeks."""

    def __init__(self, url: Url, size: int) -> None:
        self._url, self._size, self._place, self._whole = url, size, 0, b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._place = offset + (0, self._place, self._size)[whence]
        return self._place

    def read(self, size: int = -1) -> bytes:
        start = self._place
        stop = self._size if size < 0 else min(start + size, self._size)
        if stop <= start:
            return b""
        reply = self._whole or self._url.read("", start, stop)
        self._place, self._whole = stop, reply if len(reply) == self._size else b""
        return stretch(self._url, "", reply, start, stop)
