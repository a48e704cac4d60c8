"""Gap and phase weights along the last axis of arrays, which each task needs whole."""

import itertools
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
from xmoments._engine.reduction import Points
from xmoments._engine.series import Batch, Series, as_table, batches_of, floats_from_first, taken
from xmoments._engine.tiles import Tile, run_all, thread_count, tiles
from xmoments._stats.arithmetic import Array, Floats
from xmoments._weights.gap_kernel import Gaps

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
    if not out.size:
        return out
    cells, tolerance = max(1, _POINTS // shape[-1]), tolerance_of(samples.others)
    batches = list(batches_of(np.zeros(shape[-1], np.int8) if codes is None else codes, _POINTS))

    def work(unit: tuple[Tile, Batch]) -> None:
        tile, batch = unit
        points = Points(samples._asdict(), (), (len(shape) - 1,))[tile]
        series = batch.rows_of(as_table(points))
        weights = _weigh(series, scheme, tolerance)
        # A short group's last step is repeated, and must get its own weight each time.
        last = np.minimum(np.arange(series.shape[1]), series.lengths[:, None] - 1)
        weights = weights if series.lengths.min() == series.shape[1] else taken(weights, last)
        places = slice(None) if codes is None else batch.places()
        out[tile][..., places] = weights.reshape(
            *points.cells, *batch.groups.shape * (codes is not None), -1
        )

    run_all(
        work, list(itertools.product(tiles(shape, range(len(shape) - 1), cells), batches)), threads
    )
    return out


def _weigh(series: Series, scheme: Scheme, tolerance: Callable[[], float]) -> Floats:
    values, times = readable(series.inputs["values"]), floats_from_first(series.inputs["times"])
    used = ~np.isnan(values) & ~np.isnan(times)
    if series.lengths.min() < series.shape[1]:
        used &= series.is_inside()
    periods = readable(series.inputs["periods"]) if scheme.wraps else None
    if periods is not None and np.isnan(periods).any():
        used &= ~np.isnan(periods)
    if not scheme.mixes_others:
        return Gaps(times, periods, used).weights(used, None, scheme.mix)
    inputs = {"values": values, "weights": series.inputs["others"]}
    others = without_bad_points(inputs, tolerance)["weights"]
    counts = used & (others > 0)
    weights = Gaps(times, periods, counts).weights(counts, others, scheme.mix)
    return np.where(used & (others == 0), 0, weights)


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
