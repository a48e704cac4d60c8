"""Reads a file that may be compressed as a whole."""

import bz2
import gzip
import lzma
import sys
import zipfile
import zlib
from typing import Any

from xmoments._files.ranges import content, opened
from xmoments._files.remote import Location
from xmoments._files.requests import ReplyError

SUFFIXES = ".gz", ".bz2", ".xz", ".zip"


class _DamagedError(Exception):
    """A compressed stream is no good. bz2 and gzip say so by an `OSError`, as a disk would."""


#: What reading a damaged file raises.
DAMAGE = EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, _DamagedError


def _only_member(file: Any) -> Any:
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX/")]
        if len(names := [name for name in names if not name.endswith("/")]) != 1:
            raise ValueError(f"it is a zip archive of {len(names)} files, not of one; unpack it")
        return archive.open(names[0])


_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"PK\x03\x04": _only_member,
}


def is_compressed(path: Location) -> bool:
    return content(path, 8).startswith(tuple(_OPENERS))


def content_of(path: Location, most: int = -1) -> bytes:
    """Return a file's bytes, or its first ones, after any decompression."""
    with opened(path, [(0, sys.maxsize)] if most < 0 else ()) as file:
        start = file.read(8)
        file.seek(0)
        opener = next((_OPENERS[mark] for mark in _OPENERS if start.startswith(mark)), None)
        try:
            with opener(file) if opener else file as stream:
                return bytes(stream.read(most))
        except OSError as error:
            raise (
                error if error.errno or isinstance(error, ReplyError) else _DamagedError(error)
            ) from None


def plain_name(name: str) -> str:
    """Return a file's name in lower case, without the suffix of its compression."""
    name = name.lower()
    return name.rpartition(".")[0] if name.endswith(SUFFIXES) else name
