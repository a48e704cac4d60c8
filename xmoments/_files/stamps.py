"""Tells a file from whatever has replaced or changed it, without reading it."""

import os
import uuid
from pathlib import Path
from typing import NamedTuple

from xmoments._files.remote import Location, Url

#: A store with more files than this isn't searched for changes.
_MOST_FILES = 20_000


class Stamp(NamedTuple):
    path: Path
    inode: int
    modified: int
    size: int


class Version(NamedTuple):
    """What a reader goes by. It has no inode, since a worker may have its own copy of a file."""

    path: Location
    tag: int | str
    size: int


def version_of(path: Location) -> Version | None:
    """That of a URL stays as it was first found, and each read checks it."""
    if isinstance(path, Url):
        return Version(path, path.tag, path.info["size"])
    stamp = stamp_of(path)
    return stamp and Version(path.absolute(), stamp.modified, stamp.size)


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
