"""Makes the processes and threads that replace one file take turns, on any machine.

The lock is a file that only one can create. Those of the operating system often don't reach
across a cluster's machines, and don't say so.
"""

import contextlib
import functools
import hashlib
import math
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from xmoments._files.interrupts import uninterrupted

_POLL_SECONDS = 0.002
#: How long one job on another machine is waited for, since there is no telling whether it lives.
FOREIGN_SECONDS = 30.0
#: A lock that names no process for so long was left by one that was killed while it took it.
EMPTY_SECONDS = 5.0
#: A lock that an interrupt kept from being released is found here, and used again.
_LOCKS: dict[tuple[int, int, Path], Any] = {}


def hidden_name(path: Path) -> str:
    """Return the start of the names of this file's lock and drafts."""
    name = os.fsencode(path.name)
    return "." + (path.name if len(name) <= 200 else hashlib.sha256(name).hexdigest())


@contextlib.contextmanager
def turn_at(path: Path, patience: float = math.inf) -> Iterator[bool]:
    """Wait for the lock on a resolved path. Yields False if it isn't to be had.

    That is so after `patience` seconds, and where no file can be made. filelock takes over the
    lock of a process on this machine that has gone.
    """
    import filelock

    file = path.with_name(hidden_name(path) + ".lock")
    key = os.getpid(), threading.get_ident(), path
    if patience < math.inf and key in _LOCKS:  # a reader inside this thread's own update
        yield False
        return
    lock = _LOCKS.setdefault(key, filelock.SoftFileLock(file, thread_local=False))
    start = since = time.monotonic()
    holder = None

    def release() -> None:
        lock.release(force=True)
        _LOCKS.pop(key, None)

    try:
        while not lock.is_locked and time.monotonic() < start + patience:
            try:
                uninterrupted(lambda: lock.acquire(blocking=False))
            except filelock.Timeout:
                time.sleep(_POLL_SECONDS)
            except OSError:
                break
            if (now := _lines_of(file)) != holder:
                holder, since = now, time.monotonic()
            elif not now and time.monotonic() > since + EMPTY_SECONDS:
                lock.break_lock()
                holder = None
            elif now[1:2] == _this_machine():
                if _is_abandoned(now[0], path) and _lines_of(file) == now:
                    lock.break_lock()
            elif time.monotonic() > since + FOREIGN_SECONDS:
                raise TimeoutError(
                    f"another machine has held {str(path)!r} for {FOREIGN_SECONDS:g} s, so nothing "
                    f"was written. If no job is running there, delete {str(file)!r}"
                )
        yield lock.is_locked
    finally:
        uninterrupted(release)


def _lines_of(file: Path) -> list[str]:
    """Those of a lock name its process, and then its machine."""
    try:
        return file.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _is_abandoned(pid: str, path: Path) -> bool:
    """Tell whether a lock has no holder, although filelock still finds its process.

    It may have been copied along with its folder, or its process killed and not yet asked after.
    """
    if pid == str(os.getpid()):
        return [key[::2] for key in list(_LOCKS)].count((os.getpid(), path)) == 1
    status = _lines_of(Path("/proc", pid, "status"))
    return any(line.split()[:2] == ["State:", "Z"] for line in status)


@functools.cache
def _this_machine() -> list[str]:
    import filelock

    with tempfile.TemporaryDirectory() as folder, filelock.SoftFileLock(Path(folder, "lock")):
        return _lines_of(Path(folder, "lock"))[1:2]
