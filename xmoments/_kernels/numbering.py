"""Numbers integer labels from zero, faster than a sort."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.memory import prefetch
from xmoments._kernels.layout import borrowed, frozen
from xmoments._kernels.partition import Partition, is_worth_parting
from xmoments._stats.arithmetic import Array, Integers

#: For fewer labels, sorting costs less than loading a kernel.
_SORT_BELOW = 2**15
_SAMPLE, _STRETCH = 2**13, 2**24
_BATCH = 512


def number(keys: Array) -> tuple[Integers, Array]:
    """Return the distinct keys in order, and for each key its place among them as int32."""
    if keys.size < _SORT_BELOW:
        distinct, codes = np.unique(keys, return_inverse=True)
        return distinct.astype(np.int64), codes.astype(np.int32).reshape(keys.shape)
    first = keys.reshape(-1)[:1000]
    if (starts := run_starts(keys.reshape(-1))) is not None:
        distinct, codes = number(keys.reshape(-1)[starts])
        return distinct, np.repeat(codes, np.diff(starts, append=keys.size)).reshape(keys.shape)
    lowest, highest = span_of(first)
    if highest - lowest < 2 * keys.size:  # else the first few already show that they are sparse
        lowest, highest = span_of(keys)
    flat = np.empty(keys.size, np.int32)
    if highest - lowest < min(2 * keys.size, 2**31):
        np.subtract(keys.reshape(-1), np.int64(lowest), out=flat, casting="unsafe")
        present = counts_of(flat, 0, highest - lowest) > 0
        distinct = np.flatnonzero(present) + lowest
        if len(distinct) < len(present):
            _renumber(flat, np.cumsum(present, dtype=np.int32) - np.int32(1))
    else:
        distinct, flat = _sparse(frozen(keys, np.int64), flat)
    return distinct, flat.reshape(keys.shape)


def looked_up(keys: Array, known: Array) -> Array | None:
    """Return each key's place among some that are sorted, or None if `number` is the better way.

    It is also if a key isn't among them.
    """
    is_sparse = len(known) > 1 and int(known[-1]) - int(known[0]) >= 2 * keys.size
    is_in_runs = np.count_nonzero(keys.flat[1:1000] != keys.flat[: min(999, keys.size - 1)]) < 250
    if not (is_sparse and _SORT_BELOW <= keys.size <= _STRETCH) or is_in_runs:
        return None
    if is_worth_parting(len(known)) or 2 * len(known) > keys.size:
        return None
    codes, look_up = np.empty(keys.size, np.int32), _table_of(known, _bits_for(len(known)))[1]
    _, count = look_up(frozen(keys, np.int64), len(known), codes)
    codes -= 1
    return codes.reshape(keys.shape) if count == len(known) else None


def run_starts(keys: Array) -> Integers | None:
    """Return where each run of equal keys starts, if there are many keys and the runs are long."""
    if len(keys) < _SORT_BELOW or 4 * np.count_nonzero(keys[1:1000] != keys[:999]) >= 1000:
        return None
    starts = np.empty(len(keys) // 4 + 1, np.int64)
    count = _run_starts(frozen(keys, np.int64), starts)
    return starts[:count] if count < len(starts) else None


def span_of(keys: Array) -> tuple[int, int]:
    """Return the lowest key and the highest. The second look at each stretch finds it in cache."""
    flat = keys.reshape(-1)
    stretches = (flat[i : i + 2**17] for i in range(0, len(flat), 2**17))
    lows, highs = zip(*((own.min(), own.max()) for own in stretches), strict=True)
    return int(min(lows)), int(max(highs))


def counts_of(codes: Array, lowest: int, highest: int) -> Integers:
    """Count each code from the lowest that occurs to the highest."""
    counts = np.zeros(highest - lowest + 1, np.int64)
    _tally(frozen(codes, np.int32), lowest, counts)
    return counts


def _sparse(keys: Integers, codes: Array) -> tuple[Integers, Array]:
    """Number keys that lie far apart; many of them a range at a time."""
    # The repeats in a sample tell about how many keys there are, so a table seldom has to grow.
    sample = np.sort(keys[np.random.default_rng(0).integers(0, len(keys), _SAMPLE)])
    repeats = int(np.count_nonzero(sample[1:] == sample[:-1]))
    expected = min(len(keys), _SAMPLE**2 // (2 * repeats + 1))
    if not is_worth_parting(expected):
        return _hash(keys, expected, 0, codes), codes
    parts, found, count = Partition(keys, sample, expected), [], 0
    keys = frozen(parts.moved(keys), np.int64)
    for span in parts.spans:
        share = expected * (span.stop - span.start) // len(keys)
        found.append(_hash(keys[span], share, count, codes[span]))
        count += len(found[-1])
    return np.concatenate(found), parts.restored(codes)


def _bits_for(keys: int) -> int:
    """Collisions cost most while a table is in cache, and its size once it isn't."""
    return max(14, min(6 * keys, 2**19 + 2 * keys).bit_length())


def _table_of(known: Array, bits: int) -> tuple[Integers, Callable[..., tuple[int, int]]]:
    """Return a list of keys that begins with these, and what numbers others and adds them to it."""
    table, room = (
        borrowed("hash", (1 << bits - 1,)).view(np.int32),
        np.empty(1 << bits - 1, np.int64),
    )
    table.fill(0)
    look_up = partial(_number_by_hash, table, bits, room, np.empty(_BATCH, np.int32))
    look_up(frozen(known, np.int64), 0, np.empty(len(known), np.int32))
    return room, look_up


def _hash(keys: Integers, expected: int, first: int, codes: Array) -> Integers:
    """Return the distinct keys in order, and write each key's place, counting from `first`."""
    bits, found, done, count = _bits_for(expected), np.empty(0, np.int64), 0, 0
    while done < len(keys):
        room, look_up = _table_of(found, bits)
        stop = done
        while done == stop < len(keys):  # in stretches, for Ctrl-C
            stop = min(done + _STRETCH, len(keys))
            more, count = look_up(keys[done:stop], count, codes[done:])
            done += more
        found, bits = room[1 : count + 1], bits + 2
    order, places = found.argsort(), np.empty(count + 1, np.int32)
    places[1:][order] = np.arange(first, first + count, dtype=np.int32)
    _renumber(codes, places)
    return found[order]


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
    table: Codes, bits: int, room: Integers, missed: Codes, keys: Integers, found: int, codes: Codes
) -> tuple[int, int]:
    """Number keys from 1 in order of appearance, and list them until there is no `room`.

    The table holds codes, or 0 where it is free. Returns where it stopped, and the last code.
    """
    for first in range(0, len(keys), _BATCH):
        # Most keys are in the first place that they try, where these loops need no branch.
        batch, out, count = keys[first : first + _BATCH], codes[first : first + _BATCH], 0
        for i in range(len(batch)):
            out[i] = _slot(batch[i], bits)
        for i in range(len(batch)):
            out[i] = table[np.uint32(out[i])]
            prefetch(batch.ctypes.data + 8 * (i + _BATCH))
        for i in range(len(batch)):
            missed[np.uint64(count)] = i
            count += (room[np.uint32(out[i])] != batch[i]) | (out[i] == 0)
        for row in missed[:count]:
            key = batch[np.uint32(row)]
            slot = _slot(key, bits)
            while table[slot] and room[np.uint32(table[slot])] != key:
                slot = (slot + np.uint64(1)) & np.uint64(len(table) - 1)
            if not table[slot]:
                if found + 1 == len(room):
                    return first + row, found
                found += 1
                table[slot], room[found] = found, key
            out[np.uint32(row)] = table[slot]
    return len(keys), found
