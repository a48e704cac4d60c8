"""Files at a URL, read through fsspec. A reply that fails is an error, and secrets stay secret."""

import email.utils
import functools
import io
import os
import re
import string
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, TypeAlias
from urllib.parse import quote, unquote

_SCHEME = r"[a-zA-Z][\w+.-]+://"
_START = re.compile(rf"(\w+::)*{_SCHEME}")
#: A password may hold a slash, so only a port or a bare host ends the search for it.
_USER = re.compile(rf"({_SCHEME})((?:[^/?#:\s]*:(?!\d+[/?])[^@\s]*|[^/?#\s]*)(?:@[^/?#\s]*)*)@")
_QUERY = re.compile(rf"({_SCHEME}[^\s?#]*)[?#]([^\s'\"]*)")

#: The statuses of a server that may answer a moment later.
_BUSY = 429, 500, 502, 503, 504
_ATTEMPTS, _FIRST_WAIT, _LONGEST_WAIT = 4, 0.25, 30.0


class ReplyError(OSError):
    """A server didn't send what was asked for."""

    #: The status of its reply, if it spoke HTTP.
    status: int | None = None


class AbsentError(ReplyError, FileNotFoundError):
    """It says that there is no such file."""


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
        return bytes(self._ask(key, lambda system, path: system.cat_file(path, start, stop)))

    def size(self) -> int:
        size = self._ask("", lambda system, path: system.size(path))
        return len(self.read()) if size is None else int(size)

    def names(self, key: str) -> list[str]:
        """Return what a folder of a store holds."""

        def listing(system: Any, path: str) -> list[str]:
            paths = system.ls(path + "/", detail=False)
            return [name.removeprefix(path).strip("/") for name in paths]

        names = self._ask(key, listing)
        return sorted({unquote(name) for name in names if name and not {"/", "?"} & set(name)})

    def failure(
        self, cause: object, key: str = "", kind: type[ReplyError] = ReplyError
    ) -> ReplyError:
        """Return the error for a reply that can't be used."""
        said = without_secrets(str(cause), [self.text]) or type(cause).__name__
        error = kind(f"can't read {f'{self}/{key}'.rstrip('/')!r}: {said}")
        error.status = getattr(cause, "status", None)
        return error

    def _ask(self, key: str, request: Callable[[Any, str], Any], attempt: int = 1) -> Any:
        """Make a request of the file system, and a few times more while the server is busy."""
        try:
            system, root = _file_system(self.text)
            return request(system, f"{root}/{key}" if key else root)
        except FileNotFoundError as error:
            # fsspec says so of any failure to find a size.
            cause = None if key else error.__cause__
            if cause is None or getattr(cause, "status", None) == 404:
                raise self.failure("not found", key, AbsentError) from None
        except Exception as error:  # each protocol has errors of its own
            cause = error
        if getattr(cause, "status", None) not in _BUSY or attempt == _ATTEMPTS:
            raise self.failure(cause, key)
        time.sleep(min(_seconds_to_wait(cause, attempt), _LONGEST_WAIT))
        return self._ask(key, request, attempt + 1)


def _seconds_to_wait(error: Any, attempt: int) -> float:
    """Return what the server asks for, as seconds or as a date, or else more at each attempt."""
    asked = (getattr(error, "headers", None) or {}).get("Retry-After", "").strip()
    if asked.isdecimal():
        return float(asked)
    if date := email.utils.parsedate_tz(asked):
        return max(0.0, email.utils.mktime_tz(date) - time.time())
    return _FIRST_WAIT * 2 ** (attempt - 1)


Location: TypeAlias = Path | Url
Paths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def location_of(name: Any) -> Location:
    """Tell a URL from a path."""
    if isinstance(name, Url):
        return name
    return Url(name) if isinstance(name, str) and _START.match(name) else Path(name)


@functools.lru_cache(64)
def _file_system(text: str) -> tuple[Any, str]:
    import fsspec

    if not text.lower().startswith(("http://", "https://")) or "?" not in text:
        system, root = fsspec.core.url_to_fs(text)
    else:
        # A token in the query goes with the request for each file of a store.
        address, _, query = text.partition("?")
        system, root = fsspec.core.url_to_fs(address, skip_instance_cache=True)
        system.encode_url = functools.partial(_with_query, query.partition("#")[0])
    return system, root.rstrip("/")


def _with_query(query: str, address: str) -> Any:
    """Add a query as it was given: a signature covers the very way in which it is escaped."""
    from yarl import URL

    return URL(f"{URL(address)}?{quote(query, safe=string.punctuation)}", encoded=True)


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
