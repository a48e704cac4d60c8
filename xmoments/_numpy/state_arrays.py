"""Merges arrays of states, and finishes them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmoments._families.arithmetic import FIELDS, Floats, Integers
from xmoments._families.statistics import Finish, KeepStates
from xmoments._kernels import estimate
from xmoments._kernels.codes import number
from xmoments._kernels.layout import frozen
from xmoments._kernels.merge import merge_into
from xmoments._numpy.checks import Array
from xmoments._numpy.tiles import outermost_first

#: The most states merged one after another, which bounds the drift of rounding errors.
CHAIN = 1024


class Partial(NamedTuple):
    """The states, as (field, group, *cells), of only those groups that some points fall in."""

    groups: Integers
    states: Floats


def absorb(target: Floats, rows: Array, states: Floats) -> None:
    """Merge `states[:, i]` into `target[:, rows[i]]`. The target must be C-contiguous."""
    cells = math.prod(target.shape[2:])
    into = target.reshape(*target.shape[:2], cells)
    states = np.asarray(states, np.float64).reshape(FIELDS, len(rows), cells)
    merge_into(
        into.ctypes.data,
        (into.strides[0], into.strides[1]),
        frozen(rows, np.float64),
        states.ctypes.data,
        (states.strides[0], states.strides[1], states.strides[2]),
        cells,
    )


def merged(first: Floats, second: Floats) -> Floats:
    """Merge two arrays of states of one shape, cell by cell."""
    total = np.array(first, np.float64, order="C")
    absorb(total[:, None], np.zeros(1, np.int64), second[:, None])
    return total


def pooled_rows(states: Floats, rows: Array, count: int) -> Floats:
    """Return `count` rows of states, each the merge of those that `rows` assigns to it."""
    total = np.zeros((FIELDS, count, *states.shape[2:]))
    absorb(total, rows, states)
    return total


def pooled(states: Floats, axes: Sequence[int]) -> Floats:
    """Merge the states along some axes, which stay with length one."""
    shape = [1 if axis in axes else size for axis, size in enumerate(states.shape)]
    count = math.prod(states.shape[axis] for axis in axes)
    states = np.moveaxis(states, axes, range(1, len(axes) + 1))
    states = states.reshape(FIELDS, count, math.prod(shape[1:]))
    while count != 1:
        rows = np.arange(count) // CHAIN
        count = max(1, -(-count // CHAIN))
        states = pooled_rows(states, rows, count)
    return states.reshape(shape)


def combined(partials: Sequence[Partial]) -> Partial:
    """Merge partial results group by group."""
    if len(partials) == 1:
        return partials[0]
    first = partials[0]
    if all(np.array_equal(partial.groups, first.groups) for partial in partials[1:]):
        total = np.array(first.states, order="C")
        for partial in partials[1:]:
            absorb(total, np.arange(len(first.groups)), partial.states)
        return Partial(first.groups, total)
    groups, rows = number(np.concatenate([partial.groups for partial in partials]))
    total = np.zeros((FIELDS, len(groups), *first.states.shape[2:]))
    for partial in partials:
        own, rows = np.split(rows, [len(partial.groups)])
        absorb(total, own, partial.states)
    return Partial(groups, total)


def finish_into(states: Floats, finish: Finish, out: Floats) -> None:
    """Finish an array of states."""
    if isinstance(finish, KeepStates):
        out[...] = states
        return
    if not states.flags.c_contiguous:
        order = [0, *outermost_first(states, range(1, states.ndim))]
        states, out = states.transpose(order), out.transpose(order)
    fields = frozen(states, np.float64).reshape(FIELDS, -1)
    for row, name in enumerate(finish.names):
        into = out[row, ...]
        values = into if into.flags.c_contiguous else np.empty(into.shape)
        kernel = estimate.kernel_for(name, finish.unbiased, finish.frequency)
        kernel(fields, float(finish.min_count), values.reshape(-1))
        if values is not into:
            into[...] = values


def finished(states: Floats, finish: Finish) -> Floats:
    """Return the finished form of an array of states."""
    out = np.empty((len(finish), *states.shape[1:]))
    finish_into(np.asarray(states), finish, out)
    return out


def finish_groups(partial: Partial, finish: Finish, out: Floats) -> None:
    """Fill `out`, as (result, group, *cells). Groups that hold no points count as empty."""
    if len(partial.groups) == out.shape[1]:
        finish_into(partial.states, finish, out)
    else:
        out[...] = finished(np.zeros((FIELDS, *[1] * (out.ndim - 1))), finish)
        out[:, partial.groups] = finished(partial.states, finish)
