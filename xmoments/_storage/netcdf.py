"""Calls the netCDF library, which isn't thread-safe, from one thread at a time.

xarray holds its lock for reading and writing values, but not for variables and attributes.
"""

import _thread
import contextlib
import sys
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends.common import ArrayWriter
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK, NetCDF4DataStore

from xmoments._storage.interrupts import uninterrupted

_local = threading.local()


class _LibraryLock:
    """xarray's lock, made re-entrant so that it can be held around xarray's own use of it."""

    def acquire(self, blocking: bool = True) -> bool:
        depth = getattr(_local, "depth", 0)
        if not depth and not NETCDF4_PYTHON_LOCK.acquire(blocking):
            return False
        _local.depth = depth + 1
        return True

    def release(self) -> None:
        _local.depth -= 1
        if not _local.depth:
            NETCDF4_PYTHON_LOCK.release()

    __enter__ = acquire

    def __exit__(self, *_: object) -> None:
        self.release()


_LOCK: Any = _LibraryLock()


def _alone(step: Callable[[], Any]) -> Any:
    def locked() -> Any:
        with _LOCK:
            return step()

    return uninterrupted(locked)


class _Store(NetCDF4DataStore):
    #: Tells the store that opened a file from the copies that Dask makes of it.
    opener: int | None = None

    def __del__(self) -> None:
        """Close the file before xarray does so without the lock, which this thread may hold."""
        if self.opener != id(self) or sys.is_finalizing():
            return
        self.opener, closed = None, threading.Lock()
        closed.acquire()
        _thread.start_new_thread(lambda: (self.close(), closed.release()), ())  # type: ignore[func-returns-value]
        closed.acquire(timeout=0 if getattr(_local, "depth", 0) else 0.1)

    def close(self, **options: Any) -> None:
        if getattr(_local, "depth", 0):
            super().close(**options)
        else:
            _alone(lambda: self.close(**options))


_OPENED: weakref.WeakKeyDictionary[_Store, Path] = weakref.WeakKeyDictionary()


def open_netcdf(path: Path, options: dict[str, Any]) -> xr.Dataset:
    """Open a resolved path, with the options of `xr.open_dataset`."""

    def step() -> xr.Dataset:
        store = _Store.open(path, lock=_LOCK)
        _OPENED[store], store.opener = path, id(store)
        try:
            # xarray can't hold a scalar that is named like a dimension.
            file = store.ds
            odd = [n for n, v in file.variables.items() if not v.ndim and n in file.dimensions]
            return xr.open_dataset(store, drop_variables=odd, **options)
        except BaseException:
            store.close()
            raise

    dataset: xr.Dataset = _alone(step)
    return dataset


def close_readers(*paths: Path) -> None:
    """Close these files wherever lazy arrays hold them, since Windows can't replace an open one."""
    wanted = set(paths)
    for store, path in _alone(lambda: list(_OPENED.items())):
        if path in wanted:
            store.close()


def write_netcdf(dataset: xr.Dataset, path: Path, compute: Callable[[Any], None]) -> None:
    """Write a new file. `compute` runs the job that stores the lazy variables."""
    import dask.base
    import dask.local
    import dask.threaded

    dataset = dataset.copy()
    for variable in dataset.variables.values():  # nothing may be read while the lock is held
        if variable.chunks is None or variable.dtype.kind not in "biuf":
            variable.load()
    lazy = any(variable.chunks is not None for variable in dataset.variables.values())
    if lazy and dask.base.get_scheduler() not in (None, dask.threaded.get, dask.local.get_sync):
        # Workers in other processes need xarray's own locks.
        compute(dataset.to_netcdf(path, engine="netcdf4", compute=False))
        return

    writer, stores = ArrayWriter(), []

    def create() -> None:
        stores.append(_Store.open(path, "w", lock=_LOCK))
        unlimited = dataset.encoding.get("unlimited_dims")
        dataset.dump_to_store(stores[0], writer=writer, unlimited_dims=unlimited)

    try:
        _alone(create)
        if lazy:
            compute(writer.sync(compute=False))
    except BaseException:
        for store in stores:
            with contextlib.suppress(RuntimeError, OSError):  # the first error is the cause
                store.close()
        raise
    stores[0].close()
