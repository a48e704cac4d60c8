"""The graph of the gap schemes, whose tasks each need whole series."""

from functools import partial

import dask.array as da
import numpy as np

from xmoments._dask import gather
from xmoments._dask.gather import AnyArray, chunked, common_chunks, is_lazy, joined, split
from xmoments._dask.shuffle import take
from xmoments._families.arithmetic import Floats
from xmoments._numpy.checks import Array
from xmoments._numpy.tiles import thread_count
from xmoments._weights import gap_series as blocks


def gap_weights(arrays: list[AnyArray], codes: Array | None, scheme: blocks.Scheme) -> AnyArray:
    """Weigh the series along the last axis. `arrays` are the fields of `Samples`.

    Codes, if any, number the groups along that axis in order of appearance.
    """
    shape = arrays[0].shape
    if not is_lazy(*arrays):
        threads = thread_count(8 * arrays[0].size)
        return blocks.gap_weights(blocks.Samples(*arrays), codes, scheme, threads)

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
        arrays = [_in_order(array, order, lengths) for array in arrays]
    # A chunk may grow to the budget, or stay as large as it came.
    points = max(gather.INPUT_BYTES // 16, int(np.prod([max(own) for own in given])))
    chunks = split([*given[:-1], lengths], range(len(shape) - 1), points // max(1, *lengths))

    arrays[-1] = gather.judged(arrays[-1], chunks)
    if codes is not None:
        arrays.append(codes.reshape(*[1] * (len(shape) - 1), -1))
    weights = da.map_blocks(
        partial(_gap_weights, scheme),
        *(gather.declared(chunked(array, chunks)) for array in arrays),
        chunks=tuple(chunks),
        meta=np.empty((0,) * len(shape)),
    )
    return gather.regular(weights if order is None else _in_order(weights, np.argsort(order)))


def _in_order(array: AnyArray, order: Array, lengths: tuple[int, ...] | None = None) -> AnyArray:
    if array.shape[-1] == 1:
        return array
    return take(array, array.ndim - 1, order, lengths) if is_lazy(array) else array[..., order]


def _gap_weights(scheme: blocks.Scheme, *arrays: Array) -> Floats:
    codes = arrays[4].ravel() if len(arrays) > 4 else None
    return blocks.gap_weights(blocks.Samples(*arrays[:4]), codes, scheme)
