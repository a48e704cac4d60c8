"""A Zarr store in a zip file, whose members any number of threads read at once."""

import struct
import zipfile
from dataclasses import dataclass
from functools import lru_cache

from xmoments._files.ranges import opened
from xmoments._files.requests import AbsentError, ChangedError
from xmoments._files.stamps import Version, version_of

ZARR_MARKS = "zarr.json", ".zgroup"
#: A member's header has so many bytes before its name, of which the last four are two lengths.
_HEADER = 30


@lru_cache(16)
def members_of(version: Version) -> dict[str, zipfile.ZipInfo]:
    """Return the files of the outermost store by their keys, or nothing if there is none."""
    with opened(version.path) as file, zipfile.ZipFile(file) as archive:
        members = {own.filename: own for own in archive.infolist() if not own.is_dir()}
    marks = [name for name in members if name.rpartition("/")[2] in ZARR_MARKS]
    if not marks:
        return {}
    root = "".join(min(marks, key=lambda name: name.count("/")).rpartition("/")[:2])
    return {name.removeprefix(root): own for name, own in members.items() if name.startswith(root)}


@dataclass(frozen=True)
class Zipped:
    """A file or folder in it, with as much of a URL's interface as a store needs."""

    version: Version
    key: str = ""

    def __str__(self) -> str:
        return f"{self.version.path}/{self.key}".rstrip("/")

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    def __truediv__(self, key: str) -> "Zipped":
        return Zipped(self.version, f"{self.key}/{key}".strip("/"))

    def iterdir(self) -> list["Zipped"]:
        folder = self.key and f"{self.key}/"
        keys = (
            own.removeprefix(folder) for own in members_of(self.version) if own.startswith(folder)
        )
        return [self / name for name in sorted({key.partition("/")[0] for key in keys})]

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """Return all its bytes, as a server without ranges would, so that its checksum counts."""
        path = self.version.path
        if version_of(path) != self.version:
            raise ChangedError(f"{str(path)!r} has changed or gone since it was opened")
        if (member := members_of(self.version).get(self.key)) is None:
            raise AbsentError(f"can't read {str(self)!r}: not found")
        length = _HEADER + len(member.filename) + 64 + member.compress_size
        with opened(path, [(member.header_offset, length)]) as file:
            file.seek(member.header_offset + _HEADER - 4)
            file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
            return zipfile.ZipExtFile(file, "r", member).read()
