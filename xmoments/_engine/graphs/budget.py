"""Sizes the tasks of a lazy reduction by the bytes of their input and of their states.

A state is some ten times as large as a point. So thin chunks are gathered along the reduced axes,
and blocks with too many cells are split along the others.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from xmoments._engine.factors import Factor, LazyCodes, Runs
from xmoments._engine.graphs import gather
from xmoments._engine.graphs.gather import Chunks, joined, spans_of, split
from xmoments._engine.reduction import Points
from xmoments._stats.family import Family

#: The bytes of states that one task should make or merge.
TASK_BYTES = 16 * 2**20
#: A task that reads less is mostly overhead.
_SMALL_BYTES = 2**20
#: Up to this span a block's codes are listed, which tells December and January from a whole year.
_FEW_CODES = 2**12

#: Codes that include all those in a block.
BlockCodes = range | list[int]


class Budget(NamedTuple):
    """How a reduction is cut into tasks."""

    #: The blocks that go from points to states.
    chunks: Chunks
    #: The length of the result's chunks along each factor.
    box: tuple[int, ...]
    #: For each factor, the codes in each block of its own.
    held: list[dict[tuple[int, ...], BlockCodes]]
    #: How many states one task merges in: those of blocks, and those of earlier merges.
    fan_in: tuple[int, int]


def budget_for(family: Family, points: Points, chunks: Chunks) -> Budget:
    """Budget the reduction of points that come in these chunks."""
    groups, kept = math.prod(points.groups), points.kept
    size = 8 * len(family.fields)
    states = max(1, TASK_BYTES // size)
    held = [_held(factor, chunks) for factor in points.factors]
    thicker = _thickened(points, chunks, _most_groups(points, chunks, held), size)
    if thicker != chunks:
        held = [_held(factor, thicker) for factor in points.factors]
    in_block = _most_groups(points, thicker, held)

    # If a block holds a fair share of all groups, as with months, keep them together. Tasks for
    # the same chunk then advance in step, and none makes the others' states wait in memory.
    together = groups if groups <= 8 * in_block else in_block
    chunks = split(thicker, kept, states // max(1, together))
    cells = _cells(chunks, kept)
    box, room = [], states // cells
    for length in reversed(points.groups):
        box.append(max(1, min(length, room)))
        room //= max(1, length)
    # Each merge copies its running total, so it takes in a fair share of as many.
    total = max(math.prod(box) * cells, _SMALL_BYTES // size)
    fan_in = max(1, total // (2 * in_block * cells)), total // (math.prod(box) * cells)
    return Budget(chunks, tuple(reversed(box)), held, fan_in)


def _cells(chunks: Chunks, axes: list[int]) -> int:
    return math.prod(max(1, *chunks[axis]) for axis in axes)


def _most_groups(
    points: Points, chunks: Chunks, held: list[dict[tuple[int, ...], BlockCodes]]
) -> int:
    groups = math.prod(max(1, *map(len, codes.values())) for codes in held)
    return min(groups, _cells(chunks, list(points.axes)))


def _held(factor: Factor, chunks: Chunks) -> dict[tuple[int, ...], BlockCodes]:
    sizes = zip(factor.codes.shape, chunks, strict=True)
    spans = [enumerate([slice(None)] if n == 1 else spans_of(lengths)) for n, lengths in sizes]
    held: dict[tuple[int, ...], BlockCodes] = {}
    for block in itertools.product(*spans):
        index, tile = tuple(i for i, _ in block), tuple(span for _, span in block)
        if isinstance(factor.codes, Runs | LazyCodes):
            held[index] = factor.codes.held(tile)
            continue
        codes = factor.codes[tile]
        lowest, highest = max(0, int(codes.min(initial=factor.size))), int(codes.max(initial=-1))
        present: BlockCodes = range(lowest, highest + 1)
        if 2 < len(present) <= _FEW_CODES:
            present = (np.flatnonzero(np.bincount(codes[codes >= 0] - lowest)) + lowest).tolist()
        held[index] = present
    return held


def _thickened(points: Points, chunks: Chunks, groups: int, size: int) -> Chunks:
    """Gather chunks along the reduced axes until the input outweighs the states made from it."""
    read = sum(
        array.dtype.itemsize * _cells(chunks, [i for i, n in enumerate(array.shape) if n > 1])
        for array in points.inputs.values()
    )
    made = size * groups * _cells(chunks, points.kept)
    times = min(max(4 * made, _SMALL_BYTES) // read, gather.INPUT_BYTES // read, gather.MOST_CHUNKS)
    if math.prod(points.groups) * size > 8 * TASK_BYTES:
        times = min(times, 8 * TASK_BYTES // size // groups)
    thicker = list(chunks)
    for axis in sorted(points.axes, reverse=True):
        if times > 1:
            thicker[axis] = joined(chunks[axis], times * max(chunks[axis]))
            times //= len(chunks[axis])
    return thicker
