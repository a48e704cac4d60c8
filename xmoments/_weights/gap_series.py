"""Gap and phase weights along the last axis of arrays, which each task needs whole."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np

from xmoments._engine.arrays import reordered
from xmoments._engine.checks import readable, tolerance_of, without_bad_points
from xmoments._engine.graphs import gather
from xmoments._engine.graphs.gather import AnyArray, chunked, common_chunks, is_lazy, joined, split
from xmoments._engine.tiles import Tile, part, run_all, run_aside, thread_count, tiles
from xmoments._kernels.layout import by_group, frozen
from xmoments._kernels.sorting import LONG, ROOM
from xmoments._kernels.stopping import watched
from xmoments._stats.arithmetic import Array, Floats, Integers
from xmoments._weights.gap_kernel import TOO_SHORT, VARYING, weigh_gaps

_POINTS = 2**16


class Samples(NamedTuple):
    """Arrays with the same axes, of length one where broadcast."""

    values: Array
    #: Floats, or int64 ticks with the smallest for a missing one.
    times: Array
    #: In the unit of the times.
    periods: Array
    others: Array


@dataclass(frozen=True)
class Scheme:
    """Which of the inputs count, and the paper's a and b."""

    wraps: bool
    mixes_others: bool
    mix: tuple[float, float] | None


def _in_memory(samples: Samples, codes: Array | None, scheme: Scheme, threads: int = 1) -> Floats:
    """Weigh each series, or with codes for the last axis each group within it."""
    shape = samples.values.shape
    out = np.empty(shape) if codes is None else np.full(shape, np.nan)
    order: slice | Integers = slice(None)
    starts = np.zeros(1, np.int64)
    if codes is not None:
        order = by_group(codes)
        starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    if not out.size or not len(starts):
        return out
    tolerance = tolerance_of(samples.others)

    def work(tile: Tile) -> None:
        own = [part(array, tile) for array in samples]
        own = [array if array.shape[-1] != shape[-1] else array[..., order] for array in own]
        out[tile][..., order] = _weigh(Samples(*own), starts, scheme, tolerance)

    run_all(work, tiles(shape, range(len(shape) - 1), _POINTS // shape[-1]), threads)
    return out


def weigh_table(samples: Samples, starts: Integers, scheme: Scheme) -> Floats:
    """Weigh series that lie end to end, from these starts."""
    return _weigh(samples, starts, scheme, tolerance_of(samples.others))


def _weigh(
    samples: Samples, starts: Integers, scheme: Scheme, tolerance: Callable[[], float]
) -> Floats:
    values = readable(samples.values)
    shape, nothing = values.shape, frozen(np.empty(0), np.float64)
    starts = np.append(
        (np.arange(0, values.size, shape[-1])[:, None] + starts).ravel(), values.size
    )

    def flat(array: Array) -> Floats:
        return frozen(np.broadcast_to(array, shape), np.float64)

    times = _as_floats(np.broadcast_to(samples.times, shape).ravel(), starts)
    used = np.isfinite(times) & ~np.isnan(values).ravel()
    out, periods, others = np.full(values.size, np.nan), nothing, nothing
    if scheme.wraps:
        given = readable(samples.periods)
        if (bad := given[(given <= 0) | np.isinf(given)]).size:
            raise ValueError(f"a period must be positive and finite, not {bad[0]:g}")
        periods = flat(given)
        used &= ~np.isnan(periods)
    if scheme.mixes_others:
        others = flat(
            without_bad_points({"values": values, "weights": samples.others}, tolerance)["weights"]
        )
        out[used & (others == 0)] = 0
        used &= others > 0

    longest = ROOM * int(np.diff(starts).max())
    scratch = np.empty((2, longest)), np.empty((3, longest), np.int64)
    mix = scheme.mix or (0.0, 0.0)
    times = np.where(used, times, np.nan)

    def weigh() -> int:
        return weigh_gaps(times, periods, others, starts, mix, *scratch, watched.stop.flag, out)

    fault = run_aside(weigh) if longest > ROOM * LONG else weigh()
    if fault == TOO_SHORT:
        raise ValueError("a period is so short, beside the times, that rounding hides the phases")
    if fault == VARYING:
        raise ValueError("the period must be the same for all the points of a series")
    return out.reshape(shape)


def _as_floats(times: Array, starts: Integers) -> Floats:
    """Count ticks from each series' first, since float64 can't hold them from 1970."""
    if times.dtype.kind == "f":
        return times.astype(np.float64, copy=False)
    limits = np.iinfo(np.int64)
    known = times != limits.min
    first = np.minimum.reduceat(np.where(known, times, limits.max), starts[:-1])
    return np.where(known, (times - np.repeat(first, np.diff(starts))).view(np.uint64), np.nan)


def weigh_series(arrays: list[AnyArray], codes: Array | None, scheme: Scheme) -> AnyArray:
    """Weigh the series along the last axis. `arrays` are the fields of `Samples`.

    Codes, if any, number the groups along that axis in order of appearance.
    """
    shape = arrays[0].shape
    if not is_lazy(*arrays):
        threads = thread_count(8 * arrays[0].size)
        return _in_memory(Samples(*arrays), codes, scheme, threads)

    given = common_chunks(shape, *arrays)
    lengths: tuple[int, ...] = (shape[-1],)
    order = None
    if codes is not None and len(given[-1]) > 1:
        if (codes[1:] < codes[:-1]).any():
            order = np.argsort(codes, kind="stable")
            codes = codes[order]
        ends = np.flatnonzero((codes[1:] != codes[:-1]) | (codes[1:] < 0)) + 1
        lengths = joined(np.diff(ends, prepend=0, append=len(codes)).tolist(), max(given[-1]))
    if order is not None:
        arrays = [reordered(array, len(shape) - 1, order, lengths) for array in arrays]
    # A chunk may grow to the budget, or stay as large as it came.
    points = max(gather.INPUT_BYTES // 16, int(np.prod([max(own) for own in given])))
    chunks = split([*given[:-1], lengths], range(len(shape) - 1), points // max(1, *lengths))

    arrays[-1] = gather.aligned({"weights": arrays[-1]}, chunks)["weights"]
    if codes is not None:
        arrays.append(codes.reshape(*[1] * (len(shape) - 1), -1))
    weights = da.map_blocks(
        partial(_gap_weights, scheme),
        *(gather.declared(chunked(array, chunks)) for array in arrays),
        chunks=tuple(chunks),
        meta=np.empty((0,) * len(shape)),
    )
    if order is not None:
        weights = reordered(weights, len(shape) - 1, np.argsort(order))
    return gather.regular(weights)


def _gap_weights(scheme: Scheme, *arrays: Array) -> Floats:
    codes = arrays[4].ravel() if len(arrays) > 4 else None
    return _in_memory(Samples(*arrays[:4]), codes, scheme)
