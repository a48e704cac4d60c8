"""Inflates with libdeflate, into memory that the caller has.

The package `deflate` returns new bytes. A Dask worker gives those back to the system at once, and
the page faults then cost as much as the inflating. So the library within it is called directly,
wherever its build exports that.
"""

import ctypes
import sys
import threading
import weakref

import deflate
import numpy as np

from xmoments._families.arithmetic import Array

try:
    _LIBRARY = ctypes.CDLL(str(sys.modules[deflate.zlib_decompress.__module__].__file__))
    _IS_EXPORTED = hasattr(_LIBRARY, "libdeflate_zlib_decompress")
except OSError:
    _IS_EXPORTED = False


class _Decompressor(threading.local):
    """libdeflate's tables, of which each thread needs its own."""

    def __init__(self) -> None:
        allocate = _LIBRARY.libdeflate_alloc_decompressor
        allocate.restype = ctypes.c_void_p
        if not (address := allocate()):
            raise MemoryError
        self.tables = ctypes.c_void_p(address)
        weakref.finalize(self.tables, _free, address).atexit = False


def _free(address: int) -> None:
    _LIBRARY.libdeflate_free_decompressor(ctypes.c_void_p(address))


_own = _Decompressor() if _IS_EXPORTED else None


def inflate(content: Array, out: Array) -> bool:
    """Fill contiguous bytes from a zlib stream. Tell whether it was sound, and of that length."""
    if _own is None:
        try:
            inflated = deflate.zlib_decompress(content, len(out))
            out[:] = np.frombuffer(inflated, np.uint8, len(out))
        except (deflate.DeflateError, ValueError):
            return False
        return True
    given = ctypes.c_void_p(content.ctypes.data), ctypes.c_size_t(content.nbytes)
    room = ctypes.c_void_p(out.ctypes.data), ctypes.c_size_t(out.nbytes)
    # With no place for the actual length, any other than that of `out` is an error.
    return not _LIBRARY.libdeflate_zlib_decompress(_own.tables, *given, *room, None)
