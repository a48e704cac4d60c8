"""Tells a file from whatever has replaced or changed it, without reading it."""

import os
import uuid
from pathlib import Path
from typing import NamedTuple

#: A store with more files than this isn't searched for changes.
_MOST_FILES = 20_000


class Stamp(NamedTuple):
    path: Path
    inode: int
    modified: int
    size: int


class ChangedError(ValueError):
    """A file is no longer the one that was opened."""


def stamp_of(path: Path) -> Stamp | None:
    """Return the stamp of a file or folder, or None if there is none."""
    try:
        status = path.stat()
    except OSError:
        return None
    return Stamp(path, status.st_ino, status.st_mtime_ns, status.st_size)


def stamps_within(folder: Path) -> object:
    """Return something that is equal only as long as no file of a folder changes."""
    stamps: list[Stamp | None] = []
    for parent, _, names in os.walk(folder):
        if len(stamps) + len(names) > _MOST_FILES:
            return uuid.uuid4()
        stamps += [stamp_of(Path(parent, name)) for name in names]
    return sorted(filter(None, stamps))
