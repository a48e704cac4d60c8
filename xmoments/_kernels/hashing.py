"""Hashes text, and values with their places, so that sums of hashes need no order among tasks."""

import functools
from collections.abc import Callable

import numpy as np

from xmoments._families.arithmetic import Array
from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.layout import frozen


def row_hashes(values: Array, rows: Array, columns: Array) -> Array:
    """Return a hash for each row of a table of numbers, given a uint64 for each row and column.

    Equal numbers have equal hashes, whatever their dtype.
    """
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    out = np.empty(len(values), np.uint64)
    table = frozen(values, dtype).reshape(values.shape)
    _kernel_for(table.itemsize)(table, frozen(rows, np.uint64), frozen(columns, np.uint64), out)
    return out


@functools.cache
def _kernel_for(width: int) -> Callable[..., None]:
    def hash_rows(values: Array, rows: Array, columns: Array, out: Array) -> None:
        for i in range(len(rows)):
            total, row = np.uint64(0), rows[i] * np.uint64(0x9E3779B97F4A7C15)
            for j in range(len(columns)):
                value = np.float64(values[i, j])
                z = np.float64(value + 0.0 if value == value else np.nan).view(np.uint64)
                # The finaliser of SplitMix64.
                z = (z ^ (z >> np.uint64(32))) + row + columns[j]
                z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
                total += z ^ (z >> np.uint64(31))
            out[i] = total

    return kernel(hash_rows, (width,))


def text_hashes(letters: Array, edges: Array, count: int) -> Array:
    """Return a hash for each of the first `count` strings, which lie between edges of the bytes."""
    out = np.empty(count, np.uint64)
    _hash_text(frozen(letters, np.uint8), frozen(edges, np.int32), out)
    return out


@kernel
def _hash_text(letters: Array, edges: Array, out: Array) -> None:
    for i in range(len(out)):
        z = np.uint64(0xCBF29CE484222325)  # FNV-1a
        for j in range(edges[i], edges[i + 1]):
            z = (z ^ np.uint64(letters[np.uint64(j)])) * np.uint64(0x100000001B3)
        out[i] = z
