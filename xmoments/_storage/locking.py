"""Makes the processes and threads that replace one file take turns."""

import contextlib
import hashlib
import math
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from xmoments._storage.interrupts import uninterrupted

_POLL_SECONDS = 0.002
#: A lock that an interrupt kept from being released is found here, and used again.
_LOCKS: dict[tuple[int, int, Path], Any] = {}


def hidden_name(path: Path) -> str:
    """Return the start of the names of this file's lock and drafts."""
    name = os.fsencode(path.name)
    return "." + (path.name if len(name) <= 200 else hashlib.sha256(name).hexdigest())


@contextlib.contextmanager
def turn_at(path: Path, patience: float = math.inf) -> Iterator[bool]:
    """Wait for the lock on a resolved path. Yields False if it isn't to be had.

    That is so after `patience` seconds, and on file systems without locks. The lock is the
    operating system's, so it ends with a process that is killed.
    """
    import filelock

    file = path.with_name(hidden_name(path) + ".lock")
    key = os.getpid(), threading.get_ident(), path
    if patience < math.inf and key in _LOCKS:  # a reader inside this thread's own update
        yield False
        return
    deadline = time.monotonic() + patience
    fresh = filelock.FileLock(file, thread_local=False, fallback_to_soft=False)
    lock = _LOCKS.setdefault(key, fresh)

    def release() -> None:
        if lock.is_locked:
            # Safe while it is held: filelock starts again if the file that it locked is gone.
            with contextlib.suppress(OSError):
                file.unlink()
            lock.release(force=True)
        _LOCKS.pop(key, None)

    try:
        while time.monotonic() < deadline:
            try:
                uninterrupted(lambda: lock.acquire(blocking=False))
            except filelock.Timeout:
                time.sleep(_POLL_SECONDS)
                continue
            except (OSError, NotImplementedError):
                pass
            break
        yield lock.is_locked
    finally:
        uninterrupted(release)
