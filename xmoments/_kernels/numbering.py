"""Kernels for integer labels: counting and numbering them."""

import numpy as np
from numpy.typing import NDArray

from xmoments._families.arithmetic import Integers
from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.memory import prefetch

Codes = NDArray[np.int32]


@kernel
def tally(keys: Codes, lowest: int, counts: Integers) -> None:
    """Count each key, from `lowest` on."""
    for i in range(len(keys)):
        counts[np.uint64(keys[i] - lowest)] += 1


@kernel
def renumber(codes: Codes, table: Codes) -> None:
    """Replace each code by its entry in the table."""
    for i in range(len(codes)):
        codes[i] = table[np.uint32(codes[i])]


@inline
def _slot(key: int, bits: int) -> np.uint64:
    # Catalogue ids pack fields at both ends of the word, so fold it before multiplying.
    folded = np.uint64(key) ^ (np.uint64(key) >> np.uint64(32))
    return (folded * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - bits)


@kernel
def number_by_hash(
    keys: Integers, start: int, table: Integers, bits: int, found: int, codes: Codes
) -> tuple[int, int]:
    """Number keys in order of appearance, until the table is a quarter full.

    A row of the table is a key and its code, or -1 if it is free. Returns where it stopped and
    how many keys it has found.
    """
    mask = np.uint64((1 << bits) - 1)
    for i in range(start, len(keys)):
        soon = keys[np.uint64(min(i + 16, len(keys) - 1))]
        prefetch(table.ctypes.data + 16 * np.int64(_slot(soon, bits)))
        slot = _slot(keys[i], bits)
        while table[slot, 0] != keys[i] and table[slot, 1] >= 0:
            slot = (slot + np.uint64(1)) & mask
        if table[slot, 1] < 0:
            if 4 * found >= len(table):
                return i, found
            table[slot, 0], table[slot, 1] = keys[i], found
            found += 1
        codes[i] = table[slot, 1]
    return len(keys), found
