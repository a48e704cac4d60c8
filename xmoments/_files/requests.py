"""Asks a server through fsspec, again if it is busy, and says in one line why it has failed."""

import email.utils
import functools
import re
import string
import time
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import quote

from xmoments._files.secrets import without_secrets

#: So many requests are under way at once.
AT_ONCE = 32
#: The statuses of a server that may answer a moment later.
_BUSY = 429, 500, 502, 503, 504
_ATTEMPTS, _FIRST_WAIT, _LONGEST_WAIT = 4, 0.25, 30.0
#: The seconds for which a reply may stall.
_PATIENCE = 30
_ON_CREDENTIALS = (
    "check the credentials, or for public data pass storage_options={'anon': True} or "
    "--storage-option anon=true"
)


class ReplyError(OSError):
    """A server didn't send what was asked for."""

    #: The status of its reply, if it spoke HTTP.
    status: int | None = None


class AbsentError(ReplyError, FileNotFoundError):
    """It says that there is no such file."""


class ChangedError(ValueError):
    """A file is no longer the one that was opened."""


def is_http(text: str) -> bool:
    return text.lower().startswith(("http://", "https://"))


def file_system(text: str, options: Mapping[str, Any]) -> tuple[Any, str]:
    """Return fsspec's file system for a URL, and the path in it. fsspec keeps the former."""
    import fsspec

    address, query, own = text, "", dict(options)
    if is_http(text):
        import aiohttp

        address, _, query = text.partition("?")
        waits = aiohttp.ClientTimeout(None, sock_connect=_PATIENCE, sock_read=_PATIENCE)
        own["client_kwargs"] = {"timeout": waits} | own.get("client_kwargs", {})
    elif text.startswith(("s3://", "s3a://")):  # which would ask for each chunk's size first
        own = {"max_concurrency": 1} | own
        own["config_kwargs"] = {"max_pool_connections": AT_ONCE} | own.get("config_kwargs", {})
    if query:
        return _with_query(query.partition("#")[0])(**own), address.rstrip("/")
    system, path = fsspec.core.url_to_fs(address, **{"use_listings_cache": False} | own)
    return system, path.rstrip("/")


@functools.lru_cache(64)
def _with_query(query: str) -> Any:
    """Send a query with every request, as it was given: a signature covers how it is escaped."""
    from fsspec.implementations.http import HTTPFileSystem
    from yarl import URL

    class WithQuery(HTTPFileSystem):
        def encode_url(self, url: str) -> Any:
            return URL(f"{URL(url)}?{quote(query, safe=string.punctuation)}", encoded=True)

    return WithQuery


def ask(request: Callable[[], Any], failing: str, text: str, options: Mapping[str, Any]) -> Any:
    """Make a request of the URL with this text. An error begins with `failing`."""
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            return request()
        except (ReplyError, ChangedError, MemoryError):
            raise
        except Exception as error:  # each protocol has errors of its own
            # Over HTTP, fsspec calls any failure to find a size a file that isn't found.
            is_disguised = isinstance(error, FileNotFoundError) and is_http(text)
            cause = error.__cause__ or error if is_disguised else error
        if attempt == _ATTEMPTS or not _may_pass(cause):
            break
        time.sleep(min(_seconds_to_wait(cause, attempt), _LONGEST_WAIT))
    said = " ".join(without_secrets(str(cause), [text], options).split()) or type(cause).__name__
    status = 403 if isinstance(cause, PermissionError) else getattr(cause, "status", None)
    if isinstance(cause, ImportError):
        way_on = 'in a clone of xmoments, run pip install ".[remote]"'
        raise ImportError(f"{failing}, for want of a package ({said}); for S3 and HTTP, {way_on}")
    if isinstance(cause, FileNotFoundError) or status == 404:
        lacks_bucket = re.search(r"(?i)bucket.* not exist", said)
        raise AbsentError(
            f"{failing}: {'its bucket does not exist' if lacks_bucket else 'not found'}"
        )
    if not is_http(text) and (status == 403 or "credentials" in said.lower()):
        said = f"access is refused ({said}); {_ON_CREDENTIALS}"
    failure = ReplyError(f"{failing}: {said}")
    failure.status = status
    raise failure


def _may_pass(error: BaseException) -> bool:
    """Tell whether a server was busy, or its reply stalled or broke off."""
    kinds = {kind.__name__ for kind in type(error).__mro__}
    is_broken = kinds & {
        "TimeoutError",
        "EOFError",
        "ClientPayloadError",
        "ServerDisconnectedError",
    }
    return bool(is_broken) or getattr(error, "status", None) in _BUSY


def _seconds_to_wait(error: Any, attempt: int) -> float:
    """Return what the server asks for, as seconds or as a date, or else more at each attempt."""
    asked = (getattr(error, "headers", None) or {}).get("Retry-After", "").strip()
    if asked.isdecimal():
        return float(asked)
    if date := email.utils.parsedate_tz(asked):
        return max(0.0, email.utils.mktime_tz(date) - time.time())
    return _FIRST_WAIT * 2 ** (attempt - 1)
