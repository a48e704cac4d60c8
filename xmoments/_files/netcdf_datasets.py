"""Opens and writes whole Datasets as NetCDF, through xarray and under the library's lock."""

import _thread
import contextlib
import sys
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import xarray as xr

from xmoments._files.netcdf_lock import LOCK, alone, xarray_internal


class _Store(xr.backends.NetCDF4DataStore):
    #: Tells the store that opened a file from the copies that Dask makes of it.
    opener: int | None = None

    def __del__(self) -> None:
        """Close the file before xarray does so without the lock, which this thread may hold."""
        if self.opener != id(self) or sys.is_finalizing():
            return
        self.opener, closed = None, threading.Lock()
        closed.acquire()
        _thread.start_new_thread(lambda: (self.close(), closed.release()), ())  # type: ignore[func-returns-value]
        closed.acquire(timeout=0 if LOCK.is_held else 0.1)

    def open_store_variable(self, name: str, var: Any) -> Any:
        """Leave text as objects. xarray would give every label the room of the longest."""
        variable = super().open_store_variable(name, var)
        if variable.encoding.get("dtype") is str:
            del variable.encoding["dtype"]
        return variable

    def close(self, **options: Any) -> None:
        if LOCK.is_held:
            super().close(**options)
        else:
            alone(lambda: self.close(**options))


_OPENED: weakref.WeakKeyDictionary[_Store, Path] = weakref.WeakKeyDictionary()


def _open(path: Path) -> _Store:
    store: _Store = _Store.open(path, lock=LOCK)
    _OPENED[store], store.opener = path, id(store)
    return store


def open_netcdf(path: Path, options: dict[str, Any]) -> xr.Dataset:
    """Open a resolved path, with the options of `xr.open_dataset`."""

    def step() -> xr.Dataset:
        store = _open(path)
        try:
            return xr.open_dataset(store, **options)
        except BaseException:
            store.close()
            raise

    dataset: xr.Dataset = alone(step)
    return dataset


def close_readers(*paths: Path) -> None:
    """Close these files wherever lazy arrays hold them, since Windows can't replace an open one."""
    wanted = set(paths)
    for store, path in alone(lambda: list(_OPENED.items())):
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

    writer, stores = xarray_internal("common", "ArrayWriter")(), []

    def create() -> None:
        stores.append(_Store.open(path, "w", lock=LOCK))
        unlimited = dataset.encoding.get("unlimited_dims")
        # A write between two definitions makes the library go over all the variables so far.
        waiting: list[Any] = []
        later = SimpleNamespace(add=lambda *pair: waiting.append(pair))
        dataset.dump_to_store(stores[0], writer=later, unlimited_dims=unlimited)
        for pair in waiting:
            writer.add(*pair)

    try:
        alone(create)
        if lazy:
            compute(writer.sync(compute=False))
    except BaseException:
        for store in stores:
            with contextlib.suppress(RuntimeError, OSError):  # the first error is the cause
                store.close()
        raise
    stores[0].close()
