"""Describes how broadcast arrays lie in memory, as tables of byte offsets."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from xmoments._stats.arithmetic import Array, Floats, Integers

#: An array of float32 or float64 as kernels take it: its address, its item size, and the bytes
#: from one lane's number to the next.
Strided: TypeAlias = tuple[int, int, int]
#: The item size and step of each input, as constants of a kernel; what is left out is open.
Layout: TypeAlias = tuple[tuple[int, ...], ...]

FEW_POINTS = 2**14
#: The most numbers in an array that a thread keeps for its next call.
_MOST_KEPT = 2**20


#: Returns an empty array of some shape.
Allocator: TypeAlias = Callable[[tuple[int, ...]], Floats]
#: Sums arrays that lie as it was planned for. Returns each piece's group, in order, and the states
#: as (field, piece, cell).
Route: TypeAlias = Callable[[Sequence[Array], Allocator], tuple[Array, Floats]]


class Placement(NamedTuple):
    """How an array lies in memory, once it is broadcast."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    itemsize: int

    @classmethod
    def of(cls, array: Array, shape: tuple[int, ...]) -> "Placement":
        steps = tuple(step * (n != 1) for step, n in zip(array.strides, array.shape, strict=True))
        return cls(shape, steps, array.itemsize)


def strided(arrays: Sequence[Array], steps: Sequence[int]) -> tuple[Strided, ...]:
    """Describe arrays to a kernel."""
    return tuple((a.ctypes.data, a.itemsize, int(n)) for a, n in zip(arrays, steps, strict=False))


def fixed_layout(arrays: Sequence[Strided], points: int) -> Layout:
    """Fix the layout if values are adjacent, and each other input adjacent or one float64.

    A kernel that tests the dtype and stride at each load runs at half the speed. For few points
    that is better than compiling one for each layout.
    """
    layout = tuple(array[1:] for array in arrays)
    is_plain = layout[0][1] and all(size == step or (size, step) == (8, 0) for size, step in layout)
    return layout if is_plain and points >= FEW_POINTS else ()


class Axis(NamedTuple):
    """A length, and the bytes between steps in each of several arrays."""

    length: int
    strides: tuple[int, ...]


def fused_axes(arrays: Sequence[Array | Placement], axes: Sequence[int]) -> list[Axis]:
    """Return these axes, at least one, joining neighbours that every array steps through as one."""
    fused: list[Axis] = []
    for axis in axes:
        length, strides = arrays[0].shape[axis], tuple(array.strides[axis] for array in arrays)
        if length == 1:
            continue
        if fused and fused[-1].strides == tuple(length * stride for stride in strides):
            length *= fused.pop().length
        fused.append(Axis(length, strides))
    return fused or [Axis(1, (0,) * len(arrays))]


def offsets(axes: Sequence[Axis], count: int) -> Integers:
    """Return, for each position on these axes, its byte offsets in the first `count` arrays."""
    table = np.zeros((1, count), np.int64)
    for axis in (axis for axis in axes if axis.length != 1):
        steps, outer = np.arange(axis.length), table
        table = np.empty((len(outer), axis.length, count), np.int64)
        for column in range(count):
            np.add(outer[:, column, None], steps * axis.strides[column], out=table[..., column])
        table = table.reshape(-1, count)
    return table


def outermost_first(array: Array | Placement, axes: Sequence[int]) -> list[int]:
    """Order axes as they lie in memory. Broadcast ones come first."""
    strides = [abs(step) * (n > 1) for step, n in zip(array.strides, array.shape, strict=True)]
    return sorted(axes, key=lambda axis: (strides[axis] != 0, -strides[axis]))


def by_group(codes: Array) -> Integers:
    """Return the order that sorts entries by group, without those in none."""
    skipped = np.count_nonzero(codes < 0)
    if len(codes) < 2**12 or codes.itemsize <= 2 or (codes[1:] >= codes[:-1]).all():
        return codes.argsort(kind="stable")[skipped:]
    # NumPy sorts 16 bits by counting, ten times as fast as it does more.
    keys = np.maximum(codes, -1) + 1
    order = keys.astype(np.uint16).argsort(kind="stable")
    for shift in range(16, int(keys.max()).bit_length(), 16):
        order = order[(keys >> shift).astype(np.uint16)[order].argsort(kind="stable")]
    return order[skipped:]


def pieces_of(owners: Array, before: Integers, most: int) -> Integers:
    """Cut entries sorted by group into pieces, given the points that come before each entry."""
    new = firsts_of(owners)
    if len(before) and before[-1] >= most:
        new |= firsts_of((before - np.maximum.accumulate(np.where(new, before, 0))) // most)
    return np.concatenate([new.nonzero()[0], [len(owners)]])


def firsts_of(codes: Array) -> Array:
    """Tell where each run of equal codes begins."""
    new = np.empty(len(codes), bool)
    new[:1] = True
    np.not_equal(codes[1:], codes[:-1], out=new[1:])
    return new


def falls(keys: Array) -> bool:
    """Tell whether any key is below the one before it. If shuffled, the first few show it."""
    return any((own[1:] < own[:-1]).any() for own in (keys[:99], keys))


def scratch_space(size: int) -> Array:
    """Return zeroed bytes that start on a cache line."""
    space = np.zeros(size + 64, np.uint8)
    return space[-space.ctypes.data % 64 :][:size]


class _Workspace(threading.local):
    """Lends each thread the same arrays again: fresh pages cost more than the work done in them."""

    def __call__(self, name: str, shape: tuple[int, ...]) -> Floats:
        """Return a float64 array, which holds zeros or what its last user left."""
        size = math.prod(shape)
        if size > _MOST_KEPT:
            return scratch_space(8 * size).view(np.float64).reshape(shape)
        if name not in vars(self) or len(vars(self)[name]) < size:
            vars(self)[name] = scratch_space(10 * size // 8 * 8 + 8).view(np.float64)
        return vars(self)[name][:size].reshape(shape)


borrowed = _Workspace()


def borrowed_bytes(name: str, size: int) -> Array:
    return borrowed(name, (size // 8 + 1,)).view(np.uint8)[:size]


def frozen(array: Array, dtype: type) -> Array:
    """Return a flat, read-only array of this dtype: to numba, each variation is a signature."""
    view = np.require(array, dtype, ["C", "A"]).reshape(-1)
    view.flags.writeable = False
    return view


def frozen_rows(array: Array, dtype: type) -> Array:
    """Do the same for an array that keeps its two axes."""
    return frozen(array, dtype).reshape(array.shape)
