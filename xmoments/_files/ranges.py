"""Reads parts of a file. Those at a URL are fetched together, with neighbours in one request."""

import bisect
import io
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any, TypeAlias

from xmoments._files.remote import Location, Url
from xmoments._files.requests import AT_ONCE

#: An offset and a length.
Extent: TypeAlias = tuple[int, int]

#: So many bytes cost less than another request; and a request for more than this is cut up.
NEAR, _LONGEST = 2**15, 2**23
#: The most bytes of one reply that a URL remembers.
LONGEST_HELD = 2**17
REQUESTS = ThreadPoolExecutor(AT_ONCE, "xmoments-request")


def opened(path: Location, extents: Iterable[Extent] = ()) -> Any:
    """Return a binary file, of which these extents will be read."""
    if not isinstance(path, Url):
        return path.open("rb")
    file = RemoteFile(path)
    file.fetch(extents)
    return file


def content(path: Location, most: int = -1) -> bytes:
    """Return a file's bytes, or its first ones."""
    with opened(path) as file:
        return bytes(file.read(most))


def _outermost(stretches: list[tuple[int, bytes]]) -> list[tuple[int, bytes]]:
    """Sort them, without those that lie in another."""
    kept, end = [], 0
    for start, data in sorted(stretches, key=itemgetter(0)):
        if start + len(data) > end:
            kept.append((start, data))
            end = start + len(data)
    return kept


class RemoteFile(io.RawIOBase):
    """A file at a URL, for a reader that seeks."""

    def __init__(self, url: Url) -> None:
        self.url, self.size, self._place = url, int(url.info["size"]), 0
        self._held = _outermost(url.held)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._place = int(offset) + (0, self._place, self.size)[whence]
        return self._place

    def readall(self) -> bytes:
        return self.read(max(0, self.size - self._place)) or b""

    def readinto(self, buffer: Any) -> int:
        out = memoryview(buffer).cast("B")[: max(0, self.size - self._place)]
        start, done = self._place, 0
        while done < len(out):
            if not (part := self.at(start + done)[: len(out) - done]):
                part = self.missed(start + done, len(out) - done)
            out[done : done + len(part)] = part
            done += len(part)
        self._place += done
        return done

    def at(self, offset: int) -> memoryview:
        """Return what has been fetched from here on, which may be nothing."""
        if not (after := bisect.bisect_right(self._held, offset, key=itemgetter(0))):
            return memoryview(b"")
        start, data = self._held[after - 1]
        return memoryview(data)[offset - start :]

    def missed(self, offset: int, length: int) -> memoryview:
        # A file's start is looked at several times, to tell its format.
        self.fetch([(offset, max(length, NEAR))], remembers=offset == 0)
        return self.at(offset)[:length]

    def fetch(self, extents: Iterable[Extent], remembers: bool = False) -> None:
        """Get what isn't here yet. What is small may be remembered for the URL's next reader."""
        runs: list[list[int]] = []
        for offset, length in sorted(extents):
            start, stop = offset + len(self.at(offset)), min(offset + length, self.size)
            if start < stop and runs and start <= runs[-1][1] + NEAR:
                runs[-1][1] = max(stop, runs[-1][1])
            elif start < stop:
                runs.append([start, stop])
        starts = [range(start, stop, _LONGEST) for start, stop in runs]
        spans = [(first, min(first + own.step, own.stop)) for own in starts for first in own]
        each = REQUESTS.map if spans[1:] else map
        found = list(each(lambda span: self.url.stretch(*span), spans))
        self._held = _outermost([*self._held, *found])
        if remembers:
            self.url.held.extend(own for own in found if len(own[1]) <= LONGEST_HELD)
