"""Undoes HDF5's deflate and shuffle for many chunks in one call, so that threads seldom meet.

The shuffle stores every number's first byte, then every second one, and so on.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.codegen.lanes import INT, INT32, emitted
from xmoments._kernels.layout import borrowed_bytes, frozen
from xmoments._stats.arithmetic import Array, Integers


def unfilter(function: int, tables: int, content: Array, edges: Integers, words: Array) -> int:
    """Fill each row of unsigned words from a stream, and return the first row that fails.

    `function` and `tables` are the addresses of `libdeflate_zlib_decompress` and its decompressor.
    """
    planes = borrowed_bytes("shuffled", words[0].nbytes).reshape(words.itemsize, -1)
    given = frozen(content, np.uint8), frozen(edges, np.int64)
    done = _kernel_for(words.itemsize)(function, tables, *given, planes, words)
    if sys.byteorder == "big":
        words.byteswap(inplace=True)
    return done


@emitted(types.int32)
def _inflate(b: Any, function: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(INT32, [INT] * len(arguments))
    return b.call(b.inttoptr(function, kind.as_pointer()), arguments)


@functools.cache
def _kernel_for(width: int) -> Callable[..., int]:
    def unfilter_rows(
        function: int, tables: int, content: Array, edges: Integers, planes: Array, words: Array
    ) -> int:
        for row in range(len(words)):
            stream, size = np.int64(content.ctypes.data) + edges[row], edges[row + 1] - edges[row]
            room = np.int64(planes.ctypes.data)
            # With no place for the actual length, any other than that of the room is an error.
            if _inflate(function, tables, stream, size, room, planes.size, np.int64(0)):
                return row
            for i in range(words.shape[1]):
                word = np.uint64(0)
                for byte in range(width):
                    word |= np.uint64(planes[byte, i]) << np.uint64(8 * byte)
                words[row, i] = word
        return len(words)

    return kernel(unfilter_rows, (width,))
