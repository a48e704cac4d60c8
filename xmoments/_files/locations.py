"""Turns the names that users give into paths and URLs, and works on many of those at once."""

import contextlib
import errno
import glob
import itertools
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from xmoments._files.interrupts import uninterrupted
from xmoments._files.ranges import content
from xmoments._files.remote import Location, Url
from xmoments._files.requests import AT_ONCE, AbsentError, ReplyError, is_http
from xmoments._files.secrets import SCHEME

Name: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = Name | Iterable[Name]
Options: TypeAlias = Mapping[str, Any] | None
R = TypeVar("R")

_START = re.compile(rf"(\w{1, 30}::)*{SCHEME}")


def location_of(name: Any, options: Options = None) -> Location:
    """Tell a URL from a path."""
    if isinstance(name, Url):
        return name
    if not isinstance(name, str | os.PathLike):
        raise TypeError(
            f"expected a path or a URL, not {type(name).__name__}. Open a store object, such as "
            "Icechunk's, with xr.open_zarr(store, consolidated=False); .wmoments works on that"
        )
    is_url = isinstance(name, str) and _START.match(name)
    return Url(str(name), dict(options or {})) if is_url else Path(name)


def locations(paths: Any, options: Options) -> Iterator[Location]:
    """Yield what some names or patterns stand for. A name that exists is never a pattern."""
    is_one = isinstance(paths, str | Mapping) or not isinstance(paths, Iterable)
    for name in [paths] if is_one else paths:
        path = location_of(name, options).expanduser()
        if isinstance(path, Url):
            yield from _at_url(path)
        elif path.exists():
            yield path
        elif matches := sorted(glob.glob(str(path), recursive=True)):  # noqa: PTH207
            yield from map(Path, matches)
        else:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))


def _at_url(url: Url) -> list[Url]:
    address, mark, query = url.text.partition("?" if is_http(url.text) else "?versionId=")
    pattern = re.fullmatch(r"(.*?://[^/]*(?:/[^/*?\[]*)*)/(.*[*?\[].*)", address)
    if pattern is None or url.is_folder is not None:
        return [url]
    if matches := Url(pattern[1] + mark + query, url.options).glob(pattern[2]):
        return matches
    with contextlib.suppress(ReplyError):
        if url.exists():
            return [url]
    raise AbsentError(f"nothing matches {url!r}, or its server lists no files")


def for_each(work: Callable[[Any], R], paths: Iterable[Location], together: int = 1) -> list[R]:
    """Work on each file. Those at URLs mostly wait, and so do that at once.

    If so many on disk are taken `together`, Ctrl-C waits for them.
    """
    found: list[R] = []
    pool = ThreadPoolExecutor(AT_ONCE)
    try:
        for is_remote, some in itertools.groupby(paths, lambda path: isinstance(path, Url)):
            if is_remote:
                found += pool.map(work, some)
            while batch := list(itertools.islice(some, together)):
                found += uninterrupted(list, map(work, batch)) if together > 1 else [work(*batch)]
        return found
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def on_disk(path: Location, *beside: str) -> Iterator[Path]:
    """Yield a file or folder for a reader that needs it on disk, with the files of these names."""
    if isinstance(path, Path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        for url in path, *map(path.with_name, beside):
            _download(url, Path(folder))
        yield Path(folder, path.name)


def _download(url: Url, folder: Path) -> None:
    if url.name == "..":
        raise ReplyError(f"can't read {url!r}: no folder can hold that name")
    if url.is_dir():
        (folder / url.name).mkdir()
        for_each(lambda child: _download(child, folder / url.name), url.iterdir())
    else:
        (folder / url.name).write_bytes(content(url))
