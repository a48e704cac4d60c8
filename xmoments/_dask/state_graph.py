"""Merging and finishing arrays of states, as (field, *cells), that may be lazy."""

from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np

from xmoments._dask.gather import AnyArray, chunked, common_chunks, is_lazy, regular
from xmoments._families.arithmetic import Floats
from xmoments._families.statistics import Finish
from xmoments._numpy import state_arrays as blocks


def _meta(states: AnyArray) -> Floats:
    return np.empty((0,) * states.ndim)


def _whole_fields(*arrays: AnyArray) -> list[da.Array]:
    shape = arrays[0].shape
    chunks = [shape[:1], *common_chunks(shape, *arrays)[1:]]
    return [chunked(array, chunks) for array in arrays]


def merged(first: AnyArray, second: AnyArray) -> AnyArray:
    """Merge two arrays of one shape, cell by cell."""
    if not is_lazy(first, second):
        return blocks.merged(first, second)
    pair = _whole_fields(first, second)
    return da.map_blocks(blocks.merged, *pair, meta=_meta(first))


def _pool(states: Floats, axis: tuple[int, ...], keepdims: bool, **_: object) -> Floats:
    total = blocks.pooled(states, axis)
    return total if keepdims else total.squeeze(axis)


def pooled(states: AnyArray, axes: Sequence[int]) -> AnyArray:
    """Merge the cells along some axes."""
    if not axes:
        return states
    if not is_lazy(states):
        return _pool(states, tuple(axes), keepdims=False)
    (states,) = _whole_fields(states)
    return da.reduction(
        states, _pool, _pool, tuple(axes), dtype=np.float64, split_every=4, name="wmoments-pool"
    )


def finished(states: AnyArray, finish: Finish) -> AnyArray:
    """Return the finished states, as (result, *cells)."""
    if not is_lazy(states):
        return blocks.finished(states, finish)
    (states,) = _whole_fields(states)
    chunks = ((len(finish),), *states.chunks[1:])
    task = partial(blocks.finished, finish=finish)
    return regular(da.map_blocks(task, states, chunks=chunks, meta=_meta(states)))
