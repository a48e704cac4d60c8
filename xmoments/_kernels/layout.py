"""Describes how broadcast arrays lie in memory, as tables of byte offsets."""

import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmoments._families.arithmetic import Floats, Integers
from xmoments._numpy.checks import Array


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


def offsets(axes: Sequence[Axis]) -> Integers:
    """Return, for each position on these axes, its byte offsets in the first two arrays."""
    table = np.zeros((*(axis.length for axis in axes), 2), np.int64)
    for position, axis in enumerate(axes):
        steps = np.arange(axis.length).reshape(-1, *[1] * (len(axes) - position - 1))
        for column in range(2):
            table[..., column] += steps * axis.strides[column]
    return table.reshape(-1, 2)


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
