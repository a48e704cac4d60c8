"""Works on arrays of states, as (field, *cells), that may be lazy."""

from collections.abc import Callable, Sequence
from functools import partial

import dask.array as da
import numpy as np

from xmoments._dask.gather import AnyArray, chunked, common_chunks, declared, is_lazy, regular
from xmoments._families.arithmetic import Floats
from xmoments._families.family import Family
from xmoments._kernels import merge


def by_cell(work: Callable[..., Floats], rows: int, *arrays: AnyArray) -> AnyArray:
    """Apply a function that takes whole states, and gives so many rows for each cell."""
    if not is_lazy(*arrays):
        return work(*arrays)
    shape = arrays[0].shape
    cells = common_chunks(shape, *arrays)[1:]
    whole = (declared(chunked(array, [array.shape[:1], *cells])) for array in arrays)
    return regular(
        da.map_blocks(work, *whole, chunks=((rows,), *cells), meta=np.empty((0,) * len(shape)))
    )


def pooled(family: Family, axes: Sequence[int], states: AnyArray) -> AnyArray:
    """Merge the cells along some axes."""
    if not axes or not is_lazy(states):
        return merge.pooled(family, states, axes) if axes else states
    whole = chunked(states, [states.shape[:1], *common_chunks(states.shape, states)[1:]])
    pool, meta = partial(merge.pooled, family), np.empty((0,) * (states.ndim - len(axes)))
    return da.reduction(whole, pool, pool, tuple(axes), dtype=float, split_every=4, meta=meta)
