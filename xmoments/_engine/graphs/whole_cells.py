"""Brings the points of each cell together in one task, in memory that doesn't grow with the data.

A strip is a range of groups times a tile of the axes that are kept, small enough for one task. A
task for each block cuts it into a piece for each strip, and a task for each strip joins its pieces.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import DataNode, Task, TaskRef

from xmoments._engine.checks import TooLargeError, readable
from xmoments._engine.factors import Factor, LazyCodes, Runs, joint_codes
from xmoments._engine.graphs import gather
from xmoments._engine.graphs.gather import Chunks, spans_of
from xmoments._engine.reduction import Points
from xmoments._engine.series import growth_for
from xmoments._engine.tiles import Tile, part
from xmoments._stats.arithmetic import Array, Floats, Integers

#: The most points in one cell, unless the data came in larger chunks.
MOST_POINTS = 2**25
#: The points in a strip, and those up to which thin chunks are joined.
STRIP_POINTS = 2**21
#: Each piece costs some 50 µs, so beyond this many the strips grow.
_MOST_PIECES = 2**19
_CODES = "__codes__"


@dataclass(frozen=True)
class _Job:
    """What all the tasks of a graph share."""

    work: Callable[..., Floats]
    #: A task is given the blocks of these inputs, and then those of each factor's codes.
    names: tuple[str, ...]
    groups: tuple[int, ...]
    axes: tuple[int, ...]
    #: The inputs that differ from step to step.
    varying: frozenset[str]
    #: Where each range of groups begins, and the last ends.
    edges: Integers


@dataclass(frozen=True, eq=False)
class _Layered:
    """Work on points that each lie in several groups, along a first axis that only labels have.

    Whole series are gathered once, and get their labels in the task.
    """

    work: Callable[..., Floats]
    shared: Mapping[str, Array]
    factors: tuple[Factor, ...]
    #: That of the steps.
    axis: int

    @classmethod
    def of(cls, work: Callable[..., Floats], points: Points) -> "_Layered | None":
        has_layers = 0 in points.axes and points.inputs["values"].shape[0] == 1 < points.shape[0]
        if not (has_layers and len(points.axes) == 2 and points.factors and all(points.shape)):
            return None
        axis, shared = max(points.axes), {n: a for n, a in points.inputs.items() if a.shape[0] > 1}
        arrays = [*shared.values(), *(factor.codes for factor in points.factors)]
        are_few = all(
            isinstance(a, np.ndarray) and a.size == a.shape[0] * a.shape[axis] for a in arrays
        )
        if not are_few or points.shape[axis] > STRIP_POINTS // 8:
            return None
        return cls(work, shared, points.factors, axis)

    def __call__(self, points: Points, threads: int) -> Floats:
        inputs = {name: np.moveaxis(own[None], 1, self.axis) for name, own in points.inputs.items()}
        found = self.work(Points(inputs | dict(self.shared), self.factors, (0, self.axis)), threads)
        return found.reshape(-1, 1, *points.cells)


def of_whole_cells(work: Callable[..., Floats], rows: int, points: Points) -> da.Array:
    """Return what `work(points, threads)` gives, as (result, *groups, *cells)."""
    shape, kept, axes = points.shape, points.kept, tuple(sorted(points.axes))
    if (layered := _Layered.of(work, points)) is not None:
        moving = {name: own for name, own in points.inputs.items() if name not in layered.shared}
        found = of_whole_cells(layered, rows * math.prod(points.groups), Points(moving, (), axes))
        return gather.regular(found.reshape(rows, *points.groups, *points.cells))
    given = gather.common_chunks(shape, *points.inputs.values())
    counts = _steps_in_groups(points)
    if counts.max(initial=0) > max(MOST_POINTS, math.prod(map(max, given))):
        raise TooLargeError(
            f"a task would have to hold all {counts.max():,} points of a cell. Moments work at any "
            "size, as do a jackknife of them by blocks, such as blocks=20, and the tests of "
            "normality with independent=True"
        )
    chunks = _thickened(given, axes)
    inputs = gather.aligned(points.inputs, given, [(1, n - 1) for n in shape])  # for any cuts
    arrays = [gather.declared(gather.chunked(own, chunks)) for own in inputs.values()]
    arrays += [_lazy_codes(factor.codes, chunks) for factor in points.factors]

    blocks = list(np.ndindex(*(len(chunks[axis]) for axis in axes)))
    most = max(STRIP_POINTS * growth_for(points), math.prod(shape) * len(blocks) // _MOST_PIECES)
    if len(blocks) == 1:  # the cells are whole already
        most = math.prod(map(max, chunks)) + 1
    edges, steps = _ranges_of_groups(counts, most)
    narrow = gather.split(chunks, kept, max(1, most // steps))
    varying = [name for name, own in inputs.items() if any(own.shape[a] != 1 for a in axes)]
    job = _Job(work, (*inputs,), points.groups, axes, frozenset([*varying, "values"]), edges)

    name = "wmoments-cells-" + tokenize(arrays, work, points.groups, axes, edges, narrow)
    shared = DataNode(f"job-{name}", job)
    tasks: list[Any] = [shared]
    columns = itertools.product(*(_cuts(chunks[axis], narrow[axis]) for axis in kept))
    for number, column in enumerate(columns):
        places = [dict(zip(axes, block, strict=True)) for block in blocks]
        of_column = {axis: place for axis, (place, _) in zip(kept, column, strict=True)}
        sources = [[_block_of(array, place | of_column) for array in arrays] for place in places]
        strips = list(itertools.product(*(cuts.items() for _, cuts in column)))
        cuts = [(slice(None), *(cut for _, cut in strip)) for strip in strips]
        keys = [
            (name, 0, group, *(place for place, _ in strip))
            for group in range(len(edges) - 1)
            for strip in strips
        ]
        tasks += _column(name, number, shared.ref(), sources, cuts, keys)
    result = [(rows,), np.diff(edges).tolist(), *(narrow[axis] for axis in kept)]
    found = gather.new_array(name, tasks, result, *arrays)
    return gather.regular(found.reshape(rows, *points.groups, *points.cells))


def _steps_in_groups(points: Points) -> Integers:
    """Return about how many steps each group has, without reading any lazy label."""
    steps = math.prod(points.shape[axis] for axis in points.axes)
    if any(isinstance(factor.codes, LazyCodes) for factor in points.factors):
        shares = np.ones(())
        for factor in points.factors:  # as if the factors had nothing to do with each other
            shares = np.multiply.outer(shares, _shares(factor))
    elif len(points.factors) == 1:
        shares = _shares(points.factors[0])
    else:
        shares = _shares(Factor(points.codes(), math.prod(points.groups)))
    return np.rint(steps * shares.ravel()).astype(np.int64)


def _shares(factor: Factor) -> Floats:
    codes, size = factor
    if isinstance(codes, Runs):
        counts = np.diff(np.clip(codes.edges, 0, codes.shape[codes.axis]))
    elif not isinstance(codes, LazyCodes):
        counts = np.bincount(codes[codes >= 0], minlength=size)
    elif (counts := codes.counts) is None:
        return np.full(size, 1 / max(1, size))
    return counts / max(1, math.prod(codes.shape))


def _ranges_of_groups(counts: Integers, most: int) -> tuple[Integers, int]:
    """Return the edges of ranges with about `most` steps, and the most that any of them has."""
    if not len(counts):
        return np.zeros(2, np.int64), 1
    starts = np.unique((np.cumsum(counts) - counts) // most, return_index=True)[1]
    return np.append(starts, len(counts)), max(1, int(np.add.reduceat(counts, starts).max()))


def _thickened(chunks: Chunks, axes: Sequence[int]) -> list[tuple[int, ...]]:
    """Join thin chunks along the reduced axes, since each block gives a piece to every strip."""
    out = [tuple(lengths) for lengths in chunks]
    for axis in reversed(axes):
        longest = max(1, *out[axis])
        factor = min(gather.MOST_CHUNKS, STRIP_POINTS // max(1, math.prod(map(max, out))))
        out[axis] = gather.joined(out[axis], longest * factor)
    return out


def _lazy_codes(codes: Any, chunks: Chunks) -> da.Array:
    if isinstance(codes, LazyCodes):
        return gather.chunked(codes.array, chunks)
    if not isinstance(codes, Runs):
        return gather.chunked(codes, chunks)
    own = [(1,) if n == 1 else lengths for n, lengths in zip(codes.shape, chunks, strict=True)]
    name = "wmoments-runs-" + tokenize(codes.edges, codes.shape, codes.axis, own)
    shared = DataNode(f"{name}-edges", codes)
    boxes = zip(np.ndindex(*map(len, own)), itertools.product(*map(spans_of, own)), strict=True)
    tasks = [Task((name, *index), Runs.__getitem__, shared.ref(), box) for index, box in boxes]
    return gather.new_array(name, [shared, *tasks], own, dtype=codes.dtype)


def _cuts(wide: Sequence[int], narrow: Sequence[int]) -> list[tuple[int, dict[int, slice]]]:
    """For each wide chunk, return its place, and the places and spans of the narrow ones in it."""
    spans, starts = spans_of(narrow), np.cumsum([0, *wide]).tolist()
    cuts: list[dict[int, slice]] = [{} for _ in wide]
    owners = np.searchsorted(starts[:-1], [span.start for span in spans], "right") - 1
    for place, (span, owner) in enumerate(zip(spans, owners, strict=True)):
        cuts[owner][place] = slice(span.start - starts[owner], span.stop - starts[owner])
    return list(enumerate(cuts))


def _block_of(array: da.Array, place: dict[int, int]) -> TaskRef:
    return TaskRef((array.name, *(place[a] * (n > 1) for a, n in enumerate(array.numblocks))))


def _column(
    name: str,
    column: int,
    job: TaskRef,
    sources: list[list[TaskRef]],
    cuts: list[Tile],
    keys: list[Any],
) -> list[Task]:
    """Return the tasks for the blocks that share their kept axes. Strips have these keys."""
    if len(keys) == 1:
        tables = (Task(None, _as_table, job, *blocks) for blocks in sources)
        return [Task(keys[0], _of_pieces, job, 0, *tables)]
    from xmoments._engine.graphs import exchange

    senders = [
        Task((f"send-{name}", column, i), partial(_send, name, column, i, cuts), job, *blocks)
        for i, blocks in enumerate(sources)
    ]
    barrier = exchange.barrier(name, column, senders, len(keys))
    receivers = [
        Task(key, partial(_receive, name, column, strip, key[2]), job, barrier.ref())
        for strip, key in enumerate(keys)
    ]
    return [*senders, barrier, *receivers]


def _as_table(job: _Job, *blocks: Array) -> dict[str, Array]:
    """Return a block's inputs and codes with one axis for all its steps, and then the others."""
    shape = np.broadcast_shapes(*(block.shape for block in blocks))
    arrays = dict(zip(job.names, blocks, strict=False))
    if factors := list(map(Factor, blocks[len(job.names) :], job.groups)):
        arrays[_CODES] = joint_codes(factors)
    table = {}
    for name, array in arrays.items():
        array = readable(array) if np.ma.isMaskedArray(array) else array
        own = [n for axis, n in enumerate(array.shape) if axis not in job.axes]
        steps = [shape[axis] if name in {_CODES, *job.varying} else 1 for axis in job.axes]
        array = np.moveaxis(array, job.axes, range(len(job.axes)))
        table[name] = np.broadcast_to(array, (*steps, *own)).reshape(math.prod(steps), *own)
    return table


def _pieces(job: _Job, cuts: list[Tile], table: dict[str, Array]) -> Iterator[dict[str, Array]]:
    ends = [0, len(table["values"])]
    if len(job.edges) > 2:
        ranges = np.arange(len(job.edges), dtype=np.min_scalar_type(len(job.edges)))
        # The code -1 picks the last entry, so that points of no group come after all others.
        owners = np.repeat(ranges, [*np.diff(job.edges), 1]).take(table[_CODES].ravel())
        order = np.argsort(owners, kind="stable")
        table = {name: own[order] if len(own) > 1 else own for name, own in table.items()}
        ends = np.cumsum([0, *np.bincount(owners, minlength=len(ranges))])[:-1].tolist()
    for rows, cut in itertools.product(itertools.starmap(slice, itertools.pairwise(ends)), cuts):
        yield {
            name: np.array(
                part(own, cut)[rows if name in {_CODES, *job.varying} else ...], order="C"
            )
            for name, own in table.items()
        }


def _send(name: str, column: int, block: int, cuts: list[Tile], job: _Job, *blocks: Array) -> Any:
    from xmoments._engine.graphs import exchange

    return exchange.send(name, column, block, _pieces(job, cuts, _as_table(job, *blocks)))


def _receive(name: str, column: int, strip: int, group: int, job: _Job, receipts: Any) -> Floats:
    from xmoments._engine.graphs import exchange

    return _of_pieces(job, group, *exchange.receive(name, column, strip, receipts))


def _of_pieces(job: _Job, group: int, *pieces: dict[str, Array]) -> Floats:
    """Do the work for one range of groups."""
    table = dict(pieces[0])
    for name in table.keys() & {_CODES, *job.varying} if pieces[1:] else ():
        table[name] = np.concatenate([piece[name] for piece in pieces])
    first, stop = job.edges[group : group + 2].tolist()
    codes = table.pop(_CODES, np.zeros((1,) * table["values"].ndim, np.int8))
    factor = Factor(np.maximum(codes - np.int64(first), -1), stop - first)
    return job.work(Points(table, (factor,), (0,)), 1)
