"""Copies the values of small files to a temporary folder while they are open to be checked.

Opening a NetCDF 4 file takes as long as reading megabytes of it, so opening thousands of small
ones a second time would double the job. Keeping the values in memory would make it grow with them.
"""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xmoments._families.arithmetic import Array
from xmoments._files.unread import Held, Region, Unread

_SMALL_BYTES = 4 * 2**20
_MOST_BYTES = 2 * 2**30


class Stash(NamedTuple):
    """Each process adds to a file of its own. What finds no room stays where it is."""

    folder: str
    room: int

    def keep(self, variable: Held) -> Held:
        """Return a variable that reads its copy here, if it is small and unread."""
        size = variable.size * variable.dtype.itemsize
        if not isinstance(variable, Unread) or not 0 < size <= _SMALL_BYTES:
            return variable
        with contextlib.suppress(OSError), Path(self.folder, str(os.getpid())).open("ab") as file:
            if (start := file.tell()) + size <= self.room:
                file.write(variable.values.ravel().data)
                file.flush()
                read = partial(_read, file.name, start, variable.sizes, variable.dtype)
                return replace(variable, read=read)
        return variable


def _read(path: str, start: int, sizes: dict[Any, int], dtype: Any, region: Region) -> Array:
    values = np.empty(list(sizes.values()), dtype)
    with Path(path).open("rb") as file:
        file.seek(start)
        if file.readinto(values.reshape(-1).data) < values.nbytes:
            raise OSError(f"the temporary file {path!r} has been cut short")
    return np.asarray(values[tuple(region[dim] for dim in sizes)])


@contextlib.contextmanager
def temporary_stash() -> Iterator[Stash | None]:
    """Yield a stash, unless there is no folder for it."""
    with contextlib.ExitStack() as stack:
        try:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="xmoments-"))
            stash = Stash(folder, min(_MOST_BYTES, shutil.disk_usage(folder).free // 16))
        except OSError:
            stash = None
        yield stash
