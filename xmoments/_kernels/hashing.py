"""Hashes text, and values with their places, so that sums of hashes need no order among tasks.

Equal numbers have equal hashes, whatever their dtype. Saved states hold these: never change one.
"""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.layout import frozen
from xmoments._stats.arithmetic import Array, Integers

_word = np.uint64
_GOLDEN, _LOW = _word(0x9E3779B97F4A7C15), _word(2**32 - 1)


@inline
def _folded(number: Any) -> Any:
    value = np.float64(number)
    bits = np.float64(value + 0.0 if value == value else np.nan).view(np.uint64)
    return bits ^ (bits >> _word(32))


@inline
def _mixed(z: Any) -> Any:
    """The finaliser of SplitMix64."""
    z = (z ^ (z >> _word(30))) * _word(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> _word(27))) * _word(0x94D049BB133111EB)
    return z ^ (z >> _word(31))


def _scramble(values: Array, salt: Any, factor: Any, out: Array) -> None:
    for i in range(len(out)):
        out[i] = (_folded(values[i]) + salt) * factor


def _mix(values: Array, salt: Any, out: Array) -> None:
    for i in range(len(out)):
        out[i] = _mixed(_word(values[i]) * _GOLDEN + salt)


def _sum_rows(values: Array, edges: Integers, start: Any, out: Array) -> None:
    for span in range(len(out)):
        rows, total = values[edges[span] : edges[span + 1]], _word(0)
        place = start + _word(edges[span]) * _GOLDEN
        for i in range(len(rows)):
            total += _mixed(_folded(rows[i]) + place)
            place += _GOLDEN
        out[span] = total


def _sum_lines(values: Array, edges: Integers, keys: Array, out: Array) -> None:
    spans = len(edges) - 1
    for line in range(len(values) // len(keys)):
        for span in range(spans):
            first, total = line * len(keys), _word(0)
            row, own = values[first + edges[span] : first + edges[span + 1]], keys[edges[span] :]
            for i in range(len(row)):
                total += (_folded(row[i]) & _LOW) * (own[i] & _LOW)  # which one instruction does
            out[line * spans + span] = total


def _find_changes(values: Array, out: Integers) -> int:
    count, last = 0, np.nan
    for start in range(0, len(values), 512):
        stretch, differs = values[start : start + 512], False
        for i in range(len(stretch)):
            differs |= (stretch[i] != last) & (stretch[i] == stretch[i])
        for i in range(len(stretch) if differs else 0):
            if stretch[i] != last and stretch[i] == stretch[i]:
                out[count], count, last = start + i, count + 1, stretch[i]
                if count == len(out):
                    return count
    return count


@functools.cache
def _compiled(function: Callable[..., Any], dtype: np.dtype[Any]) -> Callable[..., Any]:
    # Naming a kernel changes its function, so each dtype gets a copy.
    return kernel(FunctionType(function.__code__, function.__globals__), (dtype.str,))


def _run(function: Callable[..., Any], values: Array, *others: Any) -> Any:
    return _compiled(function, values.dtype)(frozen(values, values.dtype.type), *others)


def scrambled(values: Array, salt: int) -> Array:
    """Return a uint64 for each of some int64 or floats: its product with a factor from the salt."""
    addend, factor = _word(salt % 2**64), _word(salt % 2**64 | 1)
    if values.dtype.kind != "f":
        return (values.view(np.uint64) + addend) * factor
    out = np.empty(values.size, np.uint64)
    _run(_scramble, values, addend, factor, out)
    return out.reshape(values.shape)


def step_keys(start: int, count: int, salt: int) -> Array:
    """Return odd keys, which look random, for some steps of an axis."""
    out = np.empty(count, np.uint64)
    _run(_mix, np.arange(start, start + count), _word(salt % 2**64), out)
    return out | _word(1)


def row_sums(values: Array, edges: Integers, first: int, salt: int) -> Array:
    """Sum the hashes of a column's floats with their rows, from `first` on, between some edges."""
    out = np.empty(len(edges) - 1, np.uint64)
    _run(_sum_rows, values, edges, _word((first * int(_GOLDEN) + salt) % 2**64), out)
    return out


def line_sums(values: Array, edges: Integers, keys: Array) -> Array:
    """Sum the bits of floats times a key for each step of the last axis, between edges along it."""
    out = np.empty((*values.shape[:-1], len(edges) - 1), np.uint64)
    _run(_sum_lines, values, edges, keys, out.reshape(-1))
    return out


def changes(values: Array, most: int) -> Integers:
    """Return the first flat places of floats that differ from the one before, NaN aside."""
    out = np.empty(most, np.int64)
    return out[: _run(_find_changes, values, out)]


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
