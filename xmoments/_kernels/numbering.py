"""Numbers integer labels from zero, faster than a sort."""

import numpy as np
from numpy.typing import NDArray

from xmoments._families.arithmetic import Array, Integers
from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.memory import prefetch
from xmoments._kernels.layout import frozen

#: For fewer labels, sorting costs less than loading a kernel.
_SORT_BELOW = 2**15


def number(keys: Array) -> tuple[Integers, Array]:
    """Return the distinct keys in order, and for each key its place among them as int32."""
    if keys.size < _SORT_BELOW:
        distinct, codes = np.unique(keys, return_inverse=True)
        return distinct.astype(np.int64), codes.astype(np.int32).reshape(keys.shape)
    first = keys.reshape(-1)[:1000]
    if 4 * np.count_nonzero(first[1:] != first[:-1]) < len(first) and (runs := _by_runs(keys)):
        return runs
    lowest, highest = _span(first)
    if highest - lowest < 2 * keys.size:  # else the first few already show that they are sparse
        lowest, highest = _span(keys)
    flat = np.empty(keys.size, np.int32)
    if highest - lowest < min(2 * keys.size, 2**31):
        np.subtract(keys.reshape(-1), np.int64(lowest), out=flat, casting="unsafe")
        present = counts_of(flat, 0, highest - lowest) > 0
        distinct = np.flatnonzero(present) + lowest
        if len(distinct) < len(present):
            _renumber(flat, np.cumsum(present, dtype=np.int32) - np.int32(1))
    else:
        found = _hash(frozen(keys, np.int64), flat)
        order = np.argsort(found)
        distinct, places = found[order], np.empty(len(order), np.int32)
        places[order] = np.arange(len(order))
        _renumber(flat, places)
    return distinct, flat.reshape(keys.shape)


def _by_runs(keys: Array) -> tuple[Integers, Array] | None:
    """Number only the first of each run of equal keys, unless the runs turn out to be short."""
    flat = keys.reshape(-1)
    changes = flat[1:] != flat[:-1]
    if 4 * np.count_nonzero(changes) > len(flat):
        return None
    starts = np.append(0, np.flatnonzero(changes) + 1)
    distinct, codes = number(flat[starts])
    return distinct, np.repeat(codes, np.diff(starts, append=len(flat))).reshape(keys.shape)


def _span(keys: Array) -> tuple[int, int]:
    return int(keys.min()), int(keys.max())


def counts_of(codes: Array, lowest: int, highest: int) -> Integers:
    """Count each code from the lowest that occurs to the highest."""
    counts = np.zeros(highest - lowest + 1, np.int64)
    _tally(frozen(codes, np.int32), lowest, counts)
    return counts


def _hash(keys: Integers, codes: Array) -> Integers:
    """Write codes in order of appearance, and return the key of each code."""
    found, done, bits = np.empty(0, np.int64), 0, 14
    while done < len(keys):
        table, room = np.full((1 << bits, 2), -1, np.int64), np.empty(1 << (bits - 2), np.int64)
        again = np.empty(len(found), np.int32)
        _number_by_hash(frozen(found, np.int64), 0, table, bits, room, 0, again)
        done, count = _number_by_hash(keys, done, table, bits, room, len(found), codes)
        found = room[:count]
        bits += 2
    return found


Codes = NDArray[np.int32]


@kernel
def _tally(keys: Codes, lowest: int, counts: Integers) -> None:
    """Count each key, from `lowest` on."""
    for i in range(len(keys)):
        counts[np.uint64(keys[i] - lowest)] += 1


@kernel
def _renumber(codes: Codes, table: Codes) -> None:
    """Replace each code by its entry in the table."""
    for i in range(len(codes)):
        codes[i] = table[np.uint32(codes[i])]


@inline
def _slot(key: int, bits: int) -> np.uint64:
    # Catalogue ids pack fields at both ends of the word, so fold it before multiplying.
    folded = np.uint64(key) ^ (np.uint64(key) >> np.uint64(32))
    return (folded * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - bits)


@kernel
def _number_by_hash(
    keys: Integers, start: int, table: Integers, bits: int, room: Integers, found: int, codes: Codes
) -> tuple[int, int]:
    """Number keys in order of appearance, and list them until there is no `room`.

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
            if found == len(room):
                return i, found
            table[slot, 0], table[slot, 1] = keys[i], found
            room[found] = keys[i]
            found += 1
        codes[i] = table[slot, 1]
    return len(keys), found
