"""Inflates chunks with libdeflate, into memory that the caller has.

The package `deflate` returns new bytes. A Dask worker gives those back to the system at once, and
the page faults then cost as much as the inflating. So the library within it is called directly,
wherever its build exports that.
"""

import ctypes
import itertools
import sys
import threading
import weakref

import deflate
import numpy as np

from xmoments._kernels.unfiltering import unfilter
from xmoments._stats.arithmetic import Array, Integers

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


def inflate(content: Array, edges: Integers, is_shuffled: bool, out: Array) -> int:
    """Fill each row of a contiguous array from the zlib stream between two edges of the content.

    Returns how many streams, from the first on, were sound and of the right length.
    """
    width = out.itemsize if is_shuffled else 1
    words = out.reshape(len(out), -1).view(f"u{width}")
    if _own is not None:
        function = ctypes.cast(_LIBRARY.libdeflate_zlib_decompress, ctypes.c_void_p)
        return unfilter(function.value or 0, _own.tables.value or 0, content, edges, words)
    for row, (start, stop) in enumerate(itertools.pairwise(edges)):
        try:
            inflated = deflate.zlib_decompress(content[start:stop], words[row].nbytes)
            planes = np.frombuffer(inflated, np.uint8).reshape(width, words.shape[1])
        except (deflate.DeflateError, ValueError):
            return row
        for byte, plane in enumerate(planes):
            words[row].view(np.uint8)[byte::width] = plane
    return len(words)
