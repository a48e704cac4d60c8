"""Opens many files on all cores. The netCDF library serves one thread, so that takes processes."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xmoments._command.scheduling import progress
from xmoments._numpy.tiles import cores
from xmoments._storage.interrupts import uninterrupted
from xmoments._storage.remote import Location

R = TypeVar("R")

#: Ctrl-C waits for this many files, since making it wait for each step would take as long again.
_AT_ONCE = 20
_FILES_FOR_A_PROCESS, _MOST_PROCESSES = 50, 8


def each_file(read: Callable[[Sequence[Location]], list[R]], paths: Sequence[Location]) -> list[R]:
    """Return what a function reads from each file, a few at a time, and show the progress."""
    batches = [paths[start : start + _AT_ONCE] for start in range(0, len(paths), _AT_ONCE)]
    out: list[R] = []
    with progress(paths, "Opening files") as bar, _mapper(len(paths)) as each:
        for found in each(partial(uninterrupted, read), batches):
            out += found
            bar.update(len(found))
    return out


@contextlib.contextmanager
def _mapper(files: int) -> Iterator[Any]:
    count = min(cores(), files // _FILES_FOR_A_PROCESS, _MOST_PROCESSES)
    # Only a fork starts soon enough to help. It is safe on Linux, if no thread holds a lock.
    if count < 2 or sys.platform != "linux" or threading.active_count() > 1:
        yield map
        return
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _start_helper)

    def each(work: Any, batches: Any) -> Any:
        results = pool.map(work, batches)
        _load_libraries()
        return results

    try:
        yield each
    finally:
        uninterrupted(partial(pool.shutdown, cancel_futures=True))


def _load_libraries() -> None:
    """Use the wait for what the first Dask array and the first kernel would load."""
    from xmoments._dask import reduction_graph  # noqa: F401
    from xmoments._kernels.codegen.compiler import get_ready

    xr.DataArray(np.ones(1)).chunk()
    get_ready()


def _start_helper() -> None:
    """Leave Ctrl-C to the command, and end when it does, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    parent: Any = multiprocessing.parent_process()
    threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()
