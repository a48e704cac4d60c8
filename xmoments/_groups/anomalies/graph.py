"""The fit and its residuals for lazy data, in two reads or three, between which no chunk waits."""

import functools
from typing import Any

import dask.array as da
import numpy as np
from dask.graph_manipulation import bind

from xmoments._engine.checks import without_rounding
from xmoments._engine.graphs.gather import (
    AnyArray,
    aligned,
    chunked,
    common_chunks,
    declared,
    is_lazy,
)
from xmoments._groups.anomalies import fitting, spread
from xmoments._groups.anomalies.terms import Terms
from xmoments._stats.arithmetic import Array, Floats


def residuals(values: AnyArray, terms: Terms, weights: AnyArray, phases: Floats | None) -> da.Array:
    """The steps lie along the first axis. The weights have as many axes as the values.

    With each step's phase in the cycle, the residuals are standardised.
    """
    chunks = values.chunks if isinstance(values, da.Array) else common_chunks(values.shape, weights)
    weights = aligned({"weights": weights}, chunks)["weights"]
    if not is_lazy(weights):
        weights = without_rounding(weights)
    values, weights = (declared(chunked(array, list(chunks))) for array in (values, weights))
    columns = da.from_array(terms.columns, (chunks[0], -1))
    every = tuple(range(values.ndim))
    boxes, rows = np.empty((0,) * values.ndim, object), (columns, (0, values.ndim))
    by_block = functools.partial(da.blockwise, align_arrays=False, concatenate=True)

    inputs, ones = (values, every, *rows, weights, every), dict.fromkeys(every, 1)
    sums = by_block(_sums, every, *inputs, adjust_chunks=ones, meta=boxes)
    sums = da.reduction(
        sums, _merged, _merged, 0, keepdims=True, dtype=object, split_every=4, meta=boxes
    )
    fits = sums.map_blocks(_solved, terms.asked + 1, meta=boxes)
    meta, lengths = np.empty((0,) * values.ndim), dict(enumerate(chunks))

    def less_fit(after: da.Array) -> da.Array:
        again = bind(values, after) if values.numblocks[0] > 1 else values
        given = again, every, *rows, weights, every, fits, every
        return by_block(_less_fit, every, *given, adjust_chunks=lengths, meta=meta)

    if phases is None:
        return less_fit(fits)
    curves = spread.spread_in_bins(values, less_fit(fits), weights, phases).rechunk(
        (-1, *chunks[1:])
    )
    steps = da.from_array(phases, chunks[:1])
    given = less_fit(curves), every, steps, (0,), curves, (values.ndim, *every[1:])
    return by_block(spread.divided, every, *given, adjust_chunks=lengths, meta=meta)


def _boxed(item: object, axes: int) -> Array:
    box = np.empty((1,) * axes, object)
    box.fill(item)
    return box


def _sums(block: Array, terms: Floats, weights: Array) -> Array:
    return _boxed(fitting.sums_of(block, terms, weights), block.ndim)


def _merged(boxes: Array, **_: Any) -> Array:
    return _boxed(functools.reduce(fitting.merged, boxes.flat), boxes.ndim)


def _solved(box: Array, fewest: int) -> Array:
    return _boxed(fitting.solved(box.item(), fewest), box.ndim)


def _less_fit(block: Array, terms: Floats, weights: Array, box: Array) -> Floats:
    return fitting.less_fit(block, terms, weights, box.item())
