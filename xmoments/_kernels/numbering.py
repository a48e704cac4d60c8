"""Numbers integer labels from zero, faster than a sort."""

import numpy as np
from numpy.typing import NDArray

from xmoments._families.arithmetic import Array, Integers
from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.memory import prefetch
from xmoments._kernels.layout import frozen

#: For fewer labels, sorting costs less than loading a kernel.
_SORT_BELOW = 2**15
_SAMPLE, _STRETCH = 2**13, 2**24


def number(keys: Array) -> tuple[Integers, Array]:
    """Return the distinct keys in order, and for each key its place among them as int32."""
    if keys.size < _SORT_BELOW:
        distinct, codes = np.unique(keys, return_inverse=True)
        return distinct.astype(np.int64), codes.astype(np.int32).reshape(keys.shape)
    first = keys.reshape(-1)[:1000]
    if (starts := run_starts(keys.reshape(-1))) is not None:
        distinct, codes = number(keys.reshape(-1)[starts])
        return distinct, np.repeat(codes, np.diff(starts, append=keys.size)).reshape(keys.shape)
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
        distinct, places = _hash(frozen(keys, np.int64), flat)
        _renumber(flat, places)
    return distinct, flat.reshape(keys.shape)


def run_starts(keys: Array) -> Integers | None:
    """Return where each run of equal keys starts, if there are many keys and the runs are long."""
    if len(keys) < _SORT_BELOW or 4 * np.count_nonzero(keys[1:1000] != keys[:999]) >= 1000:
        return None
    starts = np.empty(len(keys) // 4 + 1, np.int64)
    count = _run_starts(frozen(keys, np.int64), starts)
    return starts[:count] if count < len(starts) else None


def _span(keys: Array) -> tuple[int, int]:
    return int(keys.min()), int(keys.max())


def counts_of(codes: Array, lowest: int, highest: int) -> Integers:
    """Count each code from the lowest that occurs to the highest."""
    counts = np.zeros(highest - lowest + 1, np.int64)
    _tally(frozen(codes, np.int32), lowest, counts)
    return counts


def _hash(keys: Integers, codes: Array) -> tuple[Integers, Array]:
    """Write codes in order of appearance. Returns the sorted keys, and each code's place."""
    # The repeats in a sample tell about how many keys there are, so the table seldom has to grow.
    sample = np.sort(keys[np.random.default_rng(0).integers(0, len(keys), _SAMPLE)])
    repeats = int(np.count_nonzero(sample[1:] == sample[:-1]))
    expected = min(len(keys), _SAMPLE**2 // (2 * repeats + 1))
    # Collisions cost most while the table is in cache, and its size once it isn't.
    bits = max(14, min(4 * expected, 2**19 + 3 * expected // 2).bit_length())
    found, done, count = np.empty(0, np.int64), 0, 0
    while done < len(keys):
        table, room = np.zeros((1 << bits, 2), np.int64), np.empty(5 << (bits - 3), np.int64)
        _number_by_hash(frozen(found, np.int64), table, bits, room, 0, np.empty(count, np.int32))
        stop = done
        while done == stop < len(keys):  # in stretches, for Ctrl-C
            stop = min(done + _STRETCH, len(keys))
            more, count = _number_by_hash(keys[done:stop], table, bits, room, count, codes[done:])
            done += more
        found, bits = room[:count], bits + 2
    # Looking the sorted keys up is faster than an argsort.
    distinct, order, places = np.sort(found), np.empty(count, np.int32), np.empty(count, np.int32)
    _number_by_hash(frozen(distinct, np.int64), table, bits - 2, room, count, order)
    places[order] = np.arange(count, dtype=np.int32)
    return distinct, places


Codes = NDArray[np.int32]


@kernel
def _run_starts(keys: Integers, starts: Integers) -> int:
    """Write where runs of equal keys start until there is no room, and return their number."""
    starts[0], count = 0, 1
    for i in range(1, len(keys)):
        if keys[np.uint64(i)] != keys[np.uint64(i - 1)]:
            if count == len(starts):
                break
            starts[np.uint64(count)] = i
            count += 1
    return count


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
    keys: Integers, table: Integers, bits: int, room: Integers, found: int, codes: Codes
) -> tuple[int, int]:
    """Number keys in order of appearance, and list them until there is no `room`.

    A row of the table is a key and one more than its code, or zeros if it is free. Returns where it
    stopped and how many keys it has found.
    """
    mask = np.uint64((1 << bits) - 1)
    for i in range(len(keys)):
        soon = keys[np.uint64(min(i + 32, len(keys) - 1))]
        prefetch(table.ctypes.data + 16 * np.int64(_slot(soon, bits)))
        slot = _slot(keys[i], bits)
        while table[slot, 0] != keys[i] and table[slot, 1]:
            slot = (slot + np.uint64(1)) & mask
        if not table[slot, 1]:
            if found == len(room):
                return i, found
            table[slot, 0], table[slot, 1] = keys[i], found + 1
            room[found] = keys[i]
            found += 1
        codes[i] = table[slot, 1] - 1
    return len(keys), found
