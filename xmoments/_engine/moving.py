"""Moving windows along the last axis of arrays in memory."""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmoments._engine.checks import has_unwritten, readable, tolerance_of, without_bad_points
from xmoments._engine.extents import Extents, Listed, Sliding
from xmoments._engine.factors import Factor
from xmoments._engine.reduction import Points, group_states, reduce
from xmoments._engine.tiles import Tile, even_slices, part, run_all, tiles
from xmoments._kernels import scans, slide
from xmoments._kernels.codegen.lanes import WIDTH
from xmoments._kernels.estimate import finished
from xmoments._kernels.layout import borrowed, frozen, fused_axes, offsets, strided
from xmoments._kernels.merge import CHAIN, merged, pooled, pooled_rows
from xmoments._stats.arithmetic import Array, Floats, Integers
from xmoments._stats.family import Family, family_of
from xmoments._stats.moments import SQUARES
from xmoments._stats.request import Request

#: Windows of one series that a thread takes at a time.
_STRETCH = 2**18
#: Windows whose states are finished together, while they are in cache.
_WINDOWS = 20_000
#: The fewest series taken together, which fills a cache line where they lie side by side.
_SERIES = 16


@dataclass(frozen=True)
class Steps:
    """Series along the last axis: points, or the one input `states`, as (field, *series, step)."""

    family: Family
    inputs: Mapping[str, Array]

    @property
    def states(self) -> Floats | None:
        return self.inputs.get("states")

    @property
    def shape(self) -> tuple[int, ...]:
        shape = np.broadcast_shapes(*(array.shape for array in self.inputs.values()))
        return shape if self.states is None else shape[1:]

    def checked(self, tile: Tile, tolerance: Callable[[], float]) -> "Steps":
        """Return a tile that is ready for the kernel."""
        if self.states is not None:
            return Steps(self.family, {"states": self.states[(slice(None), *tile)]})
        inputs = {name: part(array, tile) for name, array in self.inputs.items()}
        return Steps(self.family, without_bad_points(inputs, tolerance))

    def total(self) -> Floats:
        """Return the state of each whole series, as (field, *series)."""
        if self.states is not None:
            return pooled(self.family, self.states, [len(self.shape)])
        return reduce(Request(self.family), Points(self.inputs, (), (len(self.shape) - 1,)), 1)

    def totals(self, edges: Integers) -> Floats:
        """Return the states between edges that span the series, as (field, interval, series)."""
        count, last = len(edges) - 1, len(self.shape) - 1
        codes = np.repeat(np.arange(count, dtype=np.int32), np.diff(edges))
        if self.states is not None:
            states = pooled_rows(self.family, np.moveaxis(self.states, -1, 1), codes, count)
        else:
            factor = Factor(codes.reshape(*[1] * last, -1), count)
            states = group_states(self.family, Points(self.inputs, (factor,), (last,))).states
        return states.reshape(len(states), count, -1)


def windows(
    steps: Steps, extents: Extents, request: Request, before: Floats | None = None, threads: int = 1
) -> Floats:
    """Return the finished states, as (result, *series, window).

    `before`, as (field, *series), is merged into every window.
    """
    shape = (*steps.shape[:-1], len(extents))
    out = np.empty((len(request), *shape))
    if not out.size:
        return out
    tolerance = tolerance_of(steps.inputs.get("weights", np.empty(0)))
    is_short = isinstance(extents, Sliding) and extents.hi - extents.lo <= slide.LONGEST
    is_direct = is_short and steps.states is None and before is None
    most = _STRETCH
    if is_direct:  # that kernel needs no bounds and no states, so it can take more
        most = max(most, min(4 * _STRETCH, out[0].size // threads))
    series = tiles(shape, range(len(shape) - 1), max(_SERIES, most // 4 // shape[-1]))
    # Each stretch reads a whole window first, so it must not be much shorter than one.
    stretches = even_slices(shape[-1], max(most, extents.longest // 4))

    # Most stretches of a sliding window are alike.
    batches_of = functools.lru_cache(threads + 1)(_batches)

    def work(unit: tuple[slice, Tile]) -> None:
        stretch, (*cells, _) = unit
        held, extent = parts[stretch.start]
        earlier = None if before is None else before[(slice(None), *cells)]
        into = out[(slice(None), *cells, stretch)]
        if not (is_direct and _slid(steps, (*cells, held), extent, request, tolerance, into)):
            ready = steps.checked((*cells, held), tolerance)
            _scan(ready, *batches_of(extent), earlier, request, into)

    parts = {stretch.start: extents.part(stretch) for stretch in stretches}
    run_all(work, list(itertools.product(stretches, series)), threads)
    return out


def _slid(
    steps: Steps,
    tile: Tile,
    extent: Any,
    request: Request,
    tolerance: Callable[[], float],
    out: Floats,
) -> bool:
    """Fill in short sliding windows, unless so many need the careful route that it may take all."""
    names, width = steps.family.inputs, extent.hi - extent.lo
    inputs = [readable(part(steps.inputs[name], tile)) for name in names]
    if any(map(has_unwritten, inputs)):
        return False
    arrays, out = [array[None] for array in np.broadcast_arrays(*inputs)], out[:, None]
    series, starts = slide.slide(request, arrays, extent.lo, width, out)
    if not len(starts):
        return True
    # Only those series and windows, and the steps that they hold, go to the careful route.
    series, left = (
        _covered(series, 1, out[0].size // len(extent)),
        _covered(starts, width, len(extent)),
    )
    if 3 * len(series) * len(left) > out[0].size:
        return False
    rows = np.unravel_index(series[:, None], out.shape[1:-1])
    held = _covered(starts + extent.lo, 2 * width - 1, extent.length)
    few = {name: array[(*rows, held)] for name, array in zip(names, arrays, strict=True)}
    extents = Listed(*(np.searchsorted(held, left + end) for end in (extent.lo, extent.hi)))
    redone = np.empty((len(out), len(series), len(left)))
    ready = Steps(steps.family, without_bad_points(few, tolerance))
    _scan(ready, *_batches(extents), None, request, redone)
    for result, values in zip(out, redone, strict=True):
        result[(*rows, left)] = values
    return True


def _covered(starts: Integers, width: int, length: int) -> Integers:
    """Return the places below a length that lie in any of the stretches with these starts."""
    starts = np.sort(starts)
    stops = np.minimum(starts + width, length)
    starts = np.maximum(starts, np.append(0, stops[:-1]).clip(0))
    counts = (stops - starts).clip(0)
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


def _batches(extents: Extents) -> tuple[Floats, Floats, Integers]:
    """Return the bounds of the windows, and where each batch of them starts."""
    lo, hi = (frozen(bound, np.float64) for bound in extents.bounds())
    starts = np.empty(len(lo) + 1, np.int64)
    return lo, hi, starts[: scans.cut_batches(lo, hi, starts) + 1]


def _scan(
    steps: Steps,
    lo: Floats,
    hi: Floats,
    starts: Integers,
    before: Floats | None,
    request: Request,
    out: Floats,
) -> None:
    cores = _cores(steps, lo[starts[1:] - 1].astype(int), hi[starts[:-1]].astype(int), before)

    family, pitch = steps.family, 0
    if steps.states is not None:
        family, arrays, pitch = family.of_states, [steps.states[0]], steps.states.strides[0]
    else:
        arrays = list(np.broadcast_arrays(*(steps.inputs[name] for name in family.inputs)))
        # With a core there may be so many points that p2 would cancel if it came from e2.
        if cores is not None:
            family = family_of(frozenset([*family.parts, SQUARES]), family.skipna)
    series = offsets(fused_axes(arrays, range(arrays[0].ndim - 1)), len(arrays))
    inputs, lengths = strided(arrays, [array.strides[-1] for array in arrays]), np.diff(starts)
    scratch = borrowed("scans", (scans.room_for(family).size // 8,))
    at_once = max(1, _WINDOWS // len(series) // int(lengths.max()))
    for first in range(0, len(lengths), at_once):
        batches = starts[first : first + at_once + 1]
        into = out[..., batches[0] : batches[-1]]
        # Each four batches take the room of their longest.
        jobs = np.repeat(lengths[first : first + at_once], len(series))
        room = WIDTH * int(np.maximum.reduceat(jobs, np.arange(0, len(jobs), WIDTH)).sum())
        states = borrowed("states", (len(family.fields), room))
        values = borrowed("values", (len(request), room))
        places = borrowed("places", (len(series), into.shape[-1])).view(np.int64)
        at_cores = (0, 0) if cores is None else (cores[:, first:].ctypes.data, cores.strides[0])
        work = scans.Work(
            inputs, pitch, *at_cores, scratch.ctypes.data, states.ctypes.data, states.strides[0]
        )
        scans.kernel_for(family, steps.states is None)(work, series, lo, hi, batches, places)
        finished(request, states, values)
        for row, by_lane in zip(into, values, strict=True):
            ordered = row if row.flags.c_contiguous else borrowed("row", row.shape)
            row[...] = by_lane.take(places.reshape(row.shape), out=ordered, mode="wrap")


def _cores(steps: Steps, lo: Integers, hi: Integers, before: Floats | None) -> Floats | None:
    """Return the states of the stretches `lo[i]:hi[i]`, unless the kernel can scan them itself."""
    if before is None and (hi - lo).max() <= scans.BATCH:
        return None
    length = steps.shape[-1]
    edges = np.sort(np.concatenate([lo, hi, np.arange(0, length, CHAIN), [length]]), kind="stable")
    edges = edges[np.diff(edges, prepend=-1) > 0]
    # They are windows too, over the far fewer states between their bounds.
    coarse = Steps(steps.family, {"states": np.moveaxis(steps.totals(edges), 1, -1)})
    cores = windows(
        coarse,
        Listed(np.searchsorted(edges, lo), np.searchsorted(edges, hi)),
        Request(steps.family),
    )
    cores = np.ascontiguousarray(np.moveaxis(cores, -1, 1))
    if before is None:
        return cores
    return merged(
        steps.family, cores, np.broadcast_to(before.reshape(len(before), 1, -1), cores.shape)
    )
