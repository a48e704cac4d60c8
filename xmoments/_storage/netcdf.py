"""Calls the netCDF library, which isn't thread-safe, from one thread at a time.

xarray holds its lock for reading and writing values, but not for variables and attributes.
"""

import _thread
import contextlib
import functools
import sys
import threading
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.common import ArrayWriter
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK, NetCDF4DataStore

from xmoments._families.arithmetic import Array
from xmoments._storage.interrupts import uninterrupted
from xmoments._storage.variable import Stored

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


def _open(path: Path, group: str | None = None) -> _Store:
    store: _Store = _Store.open(path, group=group, lock=_LOCK)
    _OPENED[store], store.opener = path, id(store)
    return store


def open_netcdf(path: Path, options: dict[str, Any]) -> xr.Dataset:
    """Open a resolved path, with the options of `xr.open_dataset`."""

    def step() -> xr.Dataset:
        store = _open(path)
        try:
            return xr.open_dataset(store, drop_variables=_odd(store.ds), **options)
        except BaseException:
            store.close()
            raise

    dataset: xr.Dataset = _alone(step)
    return dataset


def _odd(file: Any) -> list[str]:
    """xarray can't hold a scalar that is named like a dimension."""
    return [n for n, own in file.variables.items() if n in file.dimensions and not own.ndim]


class NetcdfFile:
    """Reads variables as they are stored, at a fraction of the cost of opening a Dataset.

    Once it is closed, it reads through xarray's cache of open files, in any process.
    """

    def __init__(self, path: Path) -> None:
        import netCDF4

        self._path = path.absolute()
        self._root: Any = _alone(lambda: netCDF4.Dataset(self._path))
        self._store: _Store | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_path": self._path, "_root": None, "_store": None}

    def close(self) -> None:
        root, self._root = self._root, None
        _alone(root.close)
        root.variables.clear()  # or they and the file would keep each other for the collector
        root.dimensions.clear()

    def groups(self) -> list[str]:
        """Return the groups that hold variables, at any depth."""
        found = list(self._root.groups.values())
        for group in found:
            found += group.groups.values()
        return [group.path for group in found if group.variables]

    def group(self, place: PurePosixPath) -> tuple[dict[Hashable, Stored], dict[Any, Any]]:
        """Return a group's variables and attributes."""
        return _alone(lambda: self._contents(place.parts[1:]))

    def _contents(self, place: tuple[str, ...]) -> Any:
        group, variables = _within(self._root, place), {}
        odd = _odd(group)
        for name, own in group.variables.items():
            if name not in odd:
                dims, chunks = own.dimensions, own.chunking()
                variables[name] = Stored(
                    dims,
                    own.shape,
                    np.dtype(own.dtype),
                    own.__dict__,
                    dict(zip(dims, chunks, strict=True)) if isinstance(chunks, list) else {},
                    functools.partial(self._read, place, name),
                )
        return variables, group.__dict__

    def _read(self, place: tuple[str, ...], name: str, spans: tuple[slice, ...]) -> Array:
        with _LOCK:
            if self._root is None and self._store is None:
                self._store = _open(self._path.resolve())
            own = _within(self._store.ds if self._store else self._root, place).variables[name]
            own.set_auto_maskandscale(False)
            own.set_auto_chartostring(False)
            return np.asarray(own[spans or ...], own.dtype)


def _within(group: Any, place: tuple[str, ...]) -> Any:
    for name in place:
        group = group.groups[name]
    return group


def close_readers(*paths: Path) -> None:
    """Close these files wherever lazy arrays hold them, since Windows can't replace an open one."""
    wanted = set(paths)
    for store, path in _alone(lambda: list(_OPENED.items())):
        if path in wanted:
            store.close()


def chosen_scheduler() -> Any:
    """Return the scheduler that Dask was told to use, if any."""
    import dask.base

    # Dask would import `distributed` just to look for a client, which takes a while.
    is_unset = "distributed" not in sys.modules and not dask.config.get("scheduler", None)
    return None if is_unset else dask.base.get_scheduler()


def write_netcdf(dataset: xr.Dataset, path: Path, compute: Callable[[Any], None]) -> None:
    """Write a new file. `compute` runs the job that stores the lazy variables."""
    import dask.local
    import dask.threaded

    dataset = dataset.copy()
    for variable in dataset.variables.values():  # nothing may be read while the lock is held
        if variable.chunks is None or variable.dtype.kind not in "biuf":
            variable.load()
    lazy = any(variable.chunks is not None for variable in dataset.variables.values())
    if lazy and chosen_scheduler() not in (None, dask.threaded.get, dask.local.get_sync):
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
