"""Undoes HDF5's shuffle, which stores every number's first byte, then the second, and so on."""

import functools
import sys
from collections.abc import Callable

import numpy as np

from xmoments._families.arithmetic import Array
from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.layout import frozen


def unshuffle(content: Array, out: Array) -> None:
    """Fill a contiguous array from as many shuffled bytes."""
    planes = frozen(content, np.uint8).reshape(out.itemsize, out.size)
    words = out.reshape(-1).view(f"u{out.itemsize}")
    _kernel_for(out.itemsize)(planes, words)
    if sys.byteorder == "big":
        words.byteswap(inplace=True)


@functools.cache
def _kernel_for(width: int) -> Callable[..., None]:
    def join_bytes(planes: Array, words: Array) -> None:
        for i in range(len(words)):
            word = np.uint64(0)
            for byte in range(width):
                word |= np.uint64(planes[byte, i]) << np.uint64(8 * byte)
            words[i] = word

    return kernel(join_bytes, (width,))
