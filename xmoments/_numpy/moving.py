"""Moving windows along the last axis of arrays in memory."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xmoments._families.arithmetic import FIELDS, Floats, Integers
from xmoments._families.statistics import Finish, KeepStates
from xmoments._kernels import scans as kernels
from xmoments._kernels.codegen.lanes import WIDTH
from xmoments._kernels.codegen.memory import source
from xmoments._kernels.layout import Workspace, frozen, fused_axes, offsets
from xmoments._numpy.checks import Array, readable, screened, tolerance_of
from xmoments._numpy.extents import Extents, Listed
from xmoments._numpy.reduction import partial_of, reduce
from xmoments._numpy.runs import Factor, Points
from xmoments._numpy.state_arrays import CHAIN, finish_into, merged, pooled, pooled_rows
from xmoments._numpy.tiles import Tile, even_slices, part, run_all, tiles

#: Windows of one series that a thread takes at a time.
_STRETCH = 2**18
#: Windows whose states are finished together, while they are in cache.
_WINDOWS = 20_000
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
    series = tiles(shape, range(len(shape) - 1), max(_SERIES, _STRETCH // 4 // shape[-1]))
    # Each stretch reads a whole window first, so it must not be much shorter than one.
    stretches = even_slices(shape[-1], max(_STRETCH, extents.longest // 4))

    # Most stretches of a sliding window are alike.
    batches_of, space = functools.lru_cache(threads + 1)(_batches), Workspace()

    def work(unit: tuple[slice, Tile]) -> None:
        stretch, (*cells, _) = unit
        held, own = parts[stretch.start]
        earlier = None if before is None else before[(slice(None), *cells)]
        into = out[(slice(None), *cells, stretch)]
        ready = steps.checked((*cells, held), tolerance)
        _slide(ready, *batches_of(own), earlier, finish, space, into)

    parts: dict[int, tuple[slice, Extents]] = {own.start: extents.part(own) for own in stretches}
    run_all(work, list(itertools.product(stretches, series)), threads)
    return out


def _batches(extents: Extents) -> tuple[Floats, Floats, Integers]:
    """Return the bounds of the windows, and where each batch of them starts."""
    lo, hi = (frozen(bound, np.float64) for bound in extents.bounds())
    starts = np.empty(len(lo) + 1, np.int64)
    return lo, hi, starts[: kernels.cut_batches(lo, hi, starts) + 1]


def _slide(
    steps: Steps,
    lo: Floats,
    hi: Floats,
    starts: Integers,
    before: Floats | None,
    finish: Finish,
    space: Workspace,
    out: Floats,
) -> None:
    cores = _cores(steps, lo[starts[1:] - 1].astype(int), hi[starts[:-1]].astype(int), before)

    if steps.weights is None:
        x, w, pitch = steps.values[0], steps.values[0], steps.values.strides[0]
    else:
        (x, w), pitch = np.broadcast_arrays(steps.values, steps.weights), 0
    series = offsets(fused_axes((x, w), range(x.ndim - 1)))
    jobs, scratch = np.empty(kernels.JOB_SHAPE), space("scans", (kernels.SCRATCH_BYTES // 8,))
    sources, lengths = (source(x, x.strides[-1]), source(w, w.strides[-1]), pitch), np.diff(starts)
    at_once = max(1, _WINDOWS // len(series) // int(lengths.max()))
    for first in range(0, len(lengths), at_once):
        batches = starts[first : first + at_once + 1]
        into = out[..., batches[0] : batches[-1]]
        # Each four batches take the room of their longest.
        own = np.repeat(lengths[first : first + at_once], len(series))
        room = WIDTH * int(np.maximum.reduceat(own, np.arange(0, len(own), WIDTH)).sum())
        states, values = space("states", (FIELDS, room)), space("values", (len(finish), room))
        places = space("places", (len(series), into.shape[-1])).view(np.int64)
        work = kernels.Work(
            *sources,
            0 if cores is None else cores[:, first:].ctypes.data,
            0 if cores is None else cores.strides[0],
            scratch.ctypes.data,
            states.ctypes.data,
            states.strides[0],
            steps.skipna,
        )
        kernels.window_states(work, series, lo, hi, batches, jobs, places)
        finish_into(states, finish, values)
        for row, own in zip(into, values, strict=True):
            ordered = row if row.flags.c_contiguous else space("row", row.shape)
            row[...] = own.take(places.reshape(row.shape), out=ordered, mode="wrap")


def _cores(steps: Steps, lo: Integers, hi: Integers, before: Floats | None) -> Floats | None:
    """Return the states of the stretches `lo[i]:hi[i]`, unless the kernel can scan them itself."""
    if before is None and (hi - lo).max() <= kernels.BATCH:
        return None
    length = steps.shape[-1]
    edges = np.sort(np.concatenate([lo, hi, np.arange(0, length, CHAIN), [length]]), kind="stable")
    edges = edges[np.diff(edges, prepend=-1) > 0]
    # They are windows too, over the far fewer states between their bounds.
    coarse = Steps(np.moveaxis(steps.totals(edges), 1, -1), None, steps.skipna)
    cores = windows(
        coarse, Listed(np.searchsorted(edges, lo), np.searchsorted(edges, hi)), KeepStates()
    )
    cores = np.ascontiguousarray(np.moveaxis(cores, -1, 1))
    if before is None:
        return cores
    return merged(cores, np.broadcast_to(before.reshape(FIELDS, 1, -1), cores.shape))
