"""Calls the netCDF library, which isn't thread-safe, from one thread at a time.

xarray holds its lock for reading and writing values, but not for variables and attributes.
"""

import functools
import importlib
import threading
from collections.abc import Callable
from typing import Any

import xarray as xr

from xmoments._files.interrupts import uninterrupted


@functools.cache
def xarray_internal(module: str, name: str) -> Any:
    """Return a private part of xarray. Were it renamed, only work on NetCDF files would stop."""
    try:
        return getattr(importlib.import_module(f"xarray.backends.{module}"), name)
    except (ImportError, AttributeError):
        raise ImportError(
            f"xmoments can't share NetCDF files safely with xarray {xr.__version__}, which lacks "
            f"{name}; upgrade xmoments, or install an earlier xarray"
        ) from None


class _Depth(threading.local):
    """How many times this thread has taken the lock."""

    value = 0


_depth = _Depth()


class _LibraryLock:
    """xarray's lock, made re-entrant so that it can be held around xarray's own use of it."""

    @property
    def is_held(self) -> bool:
        """Whether this thread holds it."""
        return _depth.value > 0

    def acquire(self, blocking: bool = True) -> bool:
        if not self.is_held and not _xarrays_lock().acquire(blocking):
            return False
        _depth.value += 1
        return True

    def release(self) -> None:
        _depth.value -= 1
        if not self.is_held:
            _xarrays_lock().release()

    __enter__ = acquire

    def __exit__(self, *_: object) -> None:
        self.release()


def _xarrays_lock() -> Any:
    return xarray_internal("netCDF4_", "NETCDF4_PYTHON_LOCK")


LOCK: Any = _LibraryLock()


def alone(step: Callable[[], Any]) -> Any:
    """Run a step under the lock. Ctrl-C waits for it, or the lock might stay held."""

    def locked() -> Any:
        with LOCK:
            return step()

    return uninterrupted(locked)
