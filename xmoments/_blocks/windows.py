"""Moving windows along the last axis of arrays in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xmoments._algebra.state import FIELDS, Floats, Integers
from xmoments._algebra.statistics import Finish, KeepStates
from xmoments._blocks.extents import Extents
from xmoments._blocks.inputs import Array, readable, screened, tolerance_of
from xmoments._blocks.layout import frozen, fused_axes, offsets, scratch_space
from xmoments._blocks.points import Factor, Points
from xmoments._blocks.reduce import partial_of, reduce
from xmoments._blocks.states import CHAIN, merged, pooled, pooled_rows
from xmoments._blocks.tiles import CELLS, Tile, even_slices, part, run_all, tiles
from xmoments._kernels import windows as kernels
from xmoments._kernels.memory import source

#: Windows of one series that a thread takes at a time.
_STRETCH = 2**17
#: The fewest series taken together, which fills a cache line where they lie side by side.
_SERIES = 16


@dataclass(frozen=True)
class Steps:
    """Series along the last axis: points, or without weights, states as (field, *series, step)."""

    values: Array
    weights: Array | None
    skipna: bool

    @property
    def shape(self) -> tuple[int, ...]:
        if self.weights is None:
            return self.values.shape[1:]
        return np.broadcast_shapes(self.values.shape, self.weights.shape)

    def checked(self, tile: Tile, tolerance: Callable[[], float]) -> "Steps":
        """Return a tile that is ready for the kernel."""
        if self.weights is None:
            return Steps(self.values[(slice(None), *tile)], None, self.skipna)
        x = readable(part(self.values, tile))
        return Steps(x, screened(x, part(self.weights, tile), tolerance), self.skipna)

    def total(self) -> Floats:
        """Return the state of each whole series, as (field, *series)."""
        if self.weights is None:
            return pooled(self.values, [self.values.ndim - 1])[..., 0]
        points = Points(self.values, self.weights, (), (self.values.ndim - 1,), self.skipna)
        return reduce(points, KeepStates())

    def totals(self, edges: Integers) -> Floats:
        """Return the states between edges that span the series, as (field, interval, series)."""
        count = len(edges) - 1
        codes = np.repeat(np.arange(count, dtype=np.int32), np.diff(edges))
        if self.weights is None:
            states = pooled_rows(np.moveaxis(self.values, -1, 1), codes, count)
        else:
            last = self.values.ndim - 1
            factor = Factor(codes.reshape(*[1] * last, -1), count)
            points = Points(self.values, self.weights, (factor,), (last,), self.skipna)
            states = partial_of(points).states
        return states.reshape(FIELDS, count, -1)


def windows(
    steps: Steps, extents: Extents, finish: Finish, before: Floats | None = None, threads: int = 1
) -> Floats:
    """Return the finished states, as (result, *series, window).

    `before`, as (field, *series), is merged into every window.
    """
    shape = (*steps.shape[:-1], len(extents))
    out = np.empty((len(finish), *shape))
    if not out.size:
        return out
    tolerance = tolerance_of(np.empty(0) if steps.weights is None else steps.weights)
    series = tiles(shape, range(len(shape) - 1), max(_SERIES, 8 * CELLS // shape[-1]))
    # Each stretch reads a whole window first, so it must not be much shorter than one.
    stretches = even_slices(shape[-1], max(_STRETCH, extents.longest // 4))

    def work(unit: tuple[Tile, slice]) -> None:
        cells, stretch = unit[0][:-1], unit[1]
        held, own = extents.part(stretch)
        earlier = None if before is None else before[(slice(None), *cells)]
        into = out[(slice(None), *cells, stretch)]
        _slide(steps.checked((*cells, held), tolerance), own, earlier, finish, into)

    run_all(work, [(tile, stretch) for tile in series for stretch in stretches], threads)
    return out


def _slide(
    steps: Steps, extents: Extents, before: Floats | None, finish: Finish, out: Floats
) -> None:
    lo, hi = (frozen(bound, np.int64) for bound in extents.bounds())
    starts = np.empty(len(lo) + 1, np.int64)
    starts = starts[: kernels.cut_batches(lo, hi, starts) + 1]
    cores = _cores(steps, lo[starts[1:] - 1], hi[starts[:-1]], before)

    if steps.weights is None:
        x, w, pitch = steps.values[0], steps.values[0], steps.values.strides[0]
    else:
        (x, w), pitch = np.broadcast_arrays(steps.values, steps.weights), 0
    series = offsets(fused_axes((x, w), range(x.ndim - 1)))
    jobs, scratch = np.empty(kernels.JOB_SHAPE), scratch_space(kernels.SCRATCH_BYTES)
    at_once = max(1, CELLS // len(series) // int(np.diff(starts).max()))
    for first in range(0, len(starts) - 1, at_once):
        batches = starts[first : first + at_once + 1]
        into = out[..., batches[0] : batches[-1]]
        states = np.empty((FIELDS, *into.shape[1:]))
        kernels.window_states(
            source(x, x.strides[-1]),
            source(w, w.strides[-1]),
            pitch,
            series,
            lo,
            hi,
            batches,
            0 if cores is None else cores[:, first:].ctypes.data,
            0 if cores is None else cores.strides[0],
            steps.skipna,
            jobs,
            scratch.ctypes.data,
            states.ctypes.data,
        )
        finish(states, into)


def _cores(steps: Steps, lo: Integers, hi: Integers, before: Floats | None) -> Floats | None:
    """Return the states of the stretches `lo[i]:hi[i]`, unless the kernel can scan them itself."""
    if before is None and (hi - lo).max() <= kernels.BATCH // 4:
        return None
    length, count = steps.shape[-1], math.prod(steps.shape[:-1])
    edges = np.unique(np.concatenate([lo, hi, np.arange(0, length, CHAIN), [length]]))
    level = steps.totals(edges)
    at = np.searchsorted(edges, lo)
    left = np.searchsorted(edges, hi) - at
    cores = np.zeros((FIELDS, len(lo), count))
    if before is not None:
        cores[...] = before.reshape(FIELDS, 1, count)
    # Row i of a level holds `width` intervals from i on; the binary digits pick the levels.
    width = 1
    while True:
        take = np.flatnonzero(left & width)
        cores[:, take] = merged(cores[:, take], level[:, at[take]])
        at[take] += width
        if 2 * width > left.max():
            return cores
        level, width = merged(level[:, :-width], level[:, width:]), 2 * width
