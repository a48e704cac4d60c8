"""Numbers integer labels from zero, faster than a sort."""

import numpy as np

from xmoments._families.arithmetic import Integers
from xmoments._kernels import numbering as labels
from xmoments._kernels.layout import frozen
from xmoments._numpy.checks import Array

#: For fewer labels, sorting costs less than loading a kernel.
_SORT_BELOW = 2**15


def number(keys: Array) -> tuple[Integers, Array]:
    """Return the distinct keys in order, and for each key its place among them as int32."""
    if keys.size < _SORT_BELOW:
        distinct, codes = np.unique(keys, return_inverse=True)
        return distinct.astype(np.int64), codes.astype(np.int32).reshape(keys.shape)
    lowest, highest = _span(keys.reshape(-1)[:1000])
    if highest - lowest < 2 * keys.size:  # else the first few already show that they are sparse
        lowest, highest = _span(keys)
    flat = np.empty(keys.size, np.int32)
    if highest - lowest < min(2 * keys.size, 2**31):
        np.subtract(keys.reshape(-1), np.int64(lowest), out=flat, casting="unsafe")
        present = counts_of(flat, 0, highest - lowest) > 0
        distinct = np.flatnonzero(present) + lowest
        if len(distinct) < len(present):
            labels.renumber(flat, np.cumsum(present, dtype=np.int32) - np.int32(1))
    else:
        found = _hash(frozen(keys, np.int64), flat)
        order = np.argsort(found)
        distinct, places = found[order], np.empty(len(order), np.int32)
        places[order] = np.arange(len(order))
        labels.renumber(flat, places)
    return distinct, flat.reshape(keys.shape)


def _span(keys: Array) -> tuple[int, int]:
    return int(keys.min()), int(keys.max())


def counts_of(codes: Array, lowest: int, highest: int) -> Integers:
    """Count each code from the lowest that occurs to the highest."""
    counts = np.zeros(highest - lowest + 1, np.int64)
    labels.tally(frozen(codes, np.int32), lowest, counts)
    return counts


def _hash(keys: Integers, codes: Array) -> Integers:
    """Write codes in order of appearance, and return the key of each code."""
    found, done, bits = np.empty(0, np.int64), 0, 14
    while done < len(keys):
        table = np.full((1 << bits, 2), -1, np.int64)
        again = np.empty(len(found), np.int32)
        labels.number_by_hash(frozen(found, np.int64), 0, table, bits, 0, again)
        done, count = labels.number_by_hash(keys, done, table, bits, len(found), codes)
        taken = table[table[:, 1] >= 0]
        found = np.empty(count, np.int64)
        found[taken[:, 1]] = taken[:, 0]
        bits += 2
    return found
