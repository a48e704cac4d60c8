"""Reads a file that may be compressed as a whole."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import Any

SUFFIXES = ".gz", ".bz2", ".xz", ".zip"


class _DamagedError(Exception):
    """A compressed stream is no good. bz2 and gzip say so by an `OSError`, as a disk would."""


#: What reading a damaged file raises.
DAMAGE = EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, _DamagedError


def _only_member(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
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


def content_of(path: Path, most: int = -1) -> bytes:
    """Return a file's bytes, or its first ones, after any decompression."""
    with path.open("rb") as file:
        start = file.read(8)
        opener = next((_OPENERS[mark] for mark in _OPENERS if start.startswith(mark)), None)
        if opener is None:
            file.seek(0)
            return file.read(most)
    try:
        with opener(path) as file:
            return file.read(most)
    except OSError as error:
        raise error if error.errno else _DamagedError(error) from None


def plain_name(name: str) -> str:
    """Return a file's name in lower case, without the suffix of its compression."""
    name = name.lower()
    return name.rpartition(".")[0] if name.endswith(SUFFIXES) else name
