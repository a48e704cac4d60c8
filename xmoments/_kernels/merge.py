"""Merges arrays of states, whose first axis is that of the fields."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.codegen.lanes import WIDTH, any_lane, lane_numbers, where
from xmoments._kernels.codegen.memory import (
    gather_record,
    load_record,
    read,
    scatter_record,
    store_record,
)
from xmoments._kernels.layout import frozen
from xmoments._kernels.numbering import number
from xmoments._kernels.recycling import recycled
from xmoments._stats.arithmetic import Array, Floats, Integers
from xmoments._stats.family import Family

#: The most states merged one after another, which bounds the drift of rounding errors.
CHAIN = 1024


class GroupStates(NamedTuple):
    """The states, as (field, group, *cells), of only those groups that some points fall in."""

    groups: Integers
    states: Floats


def _absorb(family: Family, target: Floats, rows: Array, states: Floats) -> Floats:
    """Merge `states[:, i]` into `target[:, rows[i]]`. The target must be C-contiguous."""
    cells = math.prod(target.shape[2:])
    into = target.reshape(len(family.fields), target.shape[1], cells)
    states = np.asarray(states, np.float64).reshape(len(into), len(rows), cells)
    given = frozen(rows, np.float64), states.ctypes.data, states.strides, cells
    _kernel_for(family.of_states)(into.ctypes.data, into.strides[:2], *given)
    return target


def merged(family: Family, first: Floats, second: Floats) -> Floats:
    """Merge two arrays of states of one shape, cell by cell."""
    total = np.array(first, np.float64, order="C")
    return _absorb(family, total[:, None], np.zeros(1), second[:, None])[:, 0]


def pooled_rows(family: Family, states: Floats, rows: Array, count: int) -> Floats:
    """Return `count` rows of states, each the merge of those that `rows` assigns to it."""
    return _absorb(family, np.zeros((len(states), count, *states.shape[2:])), rows, states)


def pooled(family: Family, states: Floats, axis: Sequence[int], keepdims: bool = False) -> Floats:
    """Merge the states along some axes."""
    shape = [1 if i in axis else n for i, n in enumerate(states.shape) if keepdims or i not in axis]
    count = math.prod(states.shape[i] for i in axis)
    states = np.moveaxis(states, axis, range(1, len(axis) + 1))
    states = states.reshape(len(states), count, math.prod(shape[1:]))
    while count != 1:
        rows, count = np.arange(count) // CHAIN, max(1, -(-count // CHAIN))
        states = pooled_rows(family, states, rows, count)
    return states.reshape(shape)


def combined(family: Family, parts: Sequence[GroupStates]) -> GroupStates:
    """Merge the states of several sets of points, group by group."""
    first, *others = parts
    if not others:
        return first
    if all(np.array_equal(other.groups, first.groups) for other in others):
        total = recycled(first.states.shape)
        total[...] = first.states
        for other in others:
            _absorb(family, total, np.arange(len(first.groups)), other.states)
        return GroupStates(first.groups, total)
    groups, rows = number(np.concatenate([part.groups for part in parts]))
    total = np.zeros((len(first.states), len(groups), *first.states.shape[2:]))
    for part in parts:
        own, rows = np.split(rows, [len(part.groups)])
        _absorb(family, total, own, part.states)
    return GroupStates(groups, total)


@functools.cache
def _kernel_for(family: Any) -> Callable[..., None]:
    def merge_into(
        target: int, pitches: Any, rows: Floats, states: int, strides: Any, cells: int
    ) -> None:
        """Merge row i of `states` into row `rows[i]` of `target`; both are (field, row, cell)."""
        row, like = 0, family.no_state()
        while row < len(rows):
            # The lanes hold four cells of a row, or four rows of one cell that go to four others.
            if cells == 1 and row + WIDTH < len(rows):
                to = read((rows.ctypes.data + 8 * row, 8, 8), WIDTH)
                if not any_lane(to >= read((rows.ctypes.data + 8 * row + 8, 8, 8), WIDTH)):
                    A = gather_record(like, target, pitches[0], to * pitches[1])
                    B = gather_record(like, states, strides[0], (row + lane_numbers()) * strides[1])
                    scatter_record(family.merge(A, B), target, pitches[0], to * pitches[1])
                    row += WIDTH
                    continue
            for cell in range(0, cells, WIDTH):
                count = cells - cell
                into = target + int(rows[row]) * pitches[1] + cell * 8
                start = states + row * strides[1] + cell * strides[2]
                if count >= WIDTH and strides[2] == 8:
                    A, B = load_record(like, into, pitches[0]), load_record(like, start, strides[0])
                else:
                    lanes = where(lane_numbers() < count, lane_numbers(), 0.0)
                    A = gather_record(like, into, pitches[0], lanes * 8)
                    B = gather_record(like, start, strides[0], lanes * strides[2])
                store_record(family.merge(A, B), into, pitches[0], count)
            row += 1

    return kernel(merge_into, (family,))
