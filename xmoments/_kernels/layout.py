"""Describes how broadcast arrays lie in memory, as tables of byte offsets."""

import math
import threading
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from xmoments._families.arithmetic import Array, Floats, Integers

#: An array of float32 or float64 as kernels take it: its address, its item size, and the bytes
#: from one lane's number to the next.
Strided: TypeAlias = tuple[int, int, int]
#: The item size and step of each input, as constants of a kernel; what is left out is open.
Layout: TypeAlias = tuple[tuple[int, ...], ...]


def strided(arrays: Sequence[Array], steps: Sequence[int]) -> tuple[Strided, ...]:
    """Describe arrays to a kernel."""
    return tuple((a.ctypes.data, a.itemsize, int(n)) for a, n in zip(arrays, steps, strict=False))


def fixed_layout(arrays: Sequence[Strided]) -> Layout:
    """Fix the layout if values are adjacent, and each other input adjacent or one float64.

    A kernel that tests the dtype and stride at each load runs at half the speed.
    """
    layout = tuple(array[1:] for array in arrays)
    is_plain = layout[0][1] and all(size == step or (size, step) == (8, 0) for size, step in layout)
    return layout if is_plain else ()


class Axis(NamedTuple):
    """A length, and the bytes between steps in each of several arrays."""

    length: int
    strides: tuple[int, ...]


def fused_axes(arrays: Sequence[Array], axes: Sequence[int]) -> list[Axis]:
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
    table = np.zeros((*(axis.length for axis in axes), count), np.int64)
    for position, axis in enumerate(axes):
        steps = np.arange(axis.length).reshape(-1, *[1] * (len(axes) - position - 1))
        for column in range(count):
            table[..., column] += steps * axis.strides[column]
    return table.reshape(-1, count)


def outermost_first(array: Array, axes: Sequence[int]) -> list[int]:
    """Order axes as they lie in memory. Broadcast ones come first."""
    strides = [abs(step) * (n > 1) for step, n in zip(array.strides, array.shape, strict=True)]
    return sorted(axes, key=lambda axis: (strides[axis] != 0, -strides[axis]))


def by_group(codes: Array) -> Integers:
    """Return the order that sorts entries by group, without those in none."""
    return np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]


def pieces_of(owners: Array, before: Integers, most: int) -> Integers:
    """Cut entries sorted by group into pieces, given the points that come before each entry."""
    new = np.diff(owners, prepend=-1) != 0
    if len(before) and before[-1] >= most:
        within = before - np.maximum.accumulate(np.where(new, before, 0))
        new |= np.diff(within // most, prepend=0) != 0
    return np.append(np.flatnonzero(new), len(owners))


def scratch_space(size: int) -> Array:
    """Return zeroed bytes that start on a cache line."""
    space = np.zeros(size + 64, np.uint8)
    return space[-space.ctypes.data % 64 :][:size]


class Workspace(threading.local):
    """Lends each thread the same arrays again: fresh pages cost more than the work done in them."""

    def __call__(self, name: str, shape: tuple[int, ...]) -> Floats:
        """Return a float64 array, which holds zeros or what its last user left."""
        size = math.prod(shape)
        if len(vars(self).get(name, ())) < size:
            vars(self)[name] = scratch_space(16 * size).view(np.float64)
        return vars(self)[name][:size].reshape(shape)


def frozen(array: Array, dtype: type) -> Array:
    """Return a flat, read-only array of this dtype: to numba, each variation is a signature."""
    view = np.require(array, dtype, ["C", "A"]).reshape(-1)
    view.flags.writeable = False
    return view
