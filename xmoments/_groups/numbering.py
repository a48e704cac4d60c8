"""Turns labels into codes from zero up, with -1 for a missing one. Lazy labels give lazy codes."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from xmoments._engine.arrays import is_lazy
from xmoments._engine.factors import Coded, LazyCodes, concatenated
from xmoments._stats.arithmetic import Array, Integers

#: Takes flat labels, and returns their codes and what those stand for.
Cutter: TypeAlias = Callable[[Any], tuple[Array, pd.Index]]

#: The labels from which the nature of a long array of objects is judged.
SAMPLE = 2**16


def distinct(labels: Any) -> tuple[Any, pd.Index]:
    """Return codes in the shape of the labels, and the distinct labels in order.

    xarray's own grouper lists each group's positions, which costs more than the statistics.
    """
    if is_lazy(labels):
        from xmoments._engine.graphs.labels import codes_of, survey

        seen = survey(labels, _of_block)
        places, index = distinct(seen.labels)
        seen = seen._replace(counts=np.bincount(places + 1, seen.counts, len(index) + 1)[1:])
        if isinstance(seen.labels, np.ndarray):
            seen = seen._replace(labels=_as_array(index, seen.labels))
            index = pd.Index(seen.labels.astype("f4") if seen.labels.dtype == "f2" else seen.labels)
        else:  # the words of `Coded`
            seen, index = seen._replace(labels=index), pd.Index(index.to_numpy(object))
        return codes_of(labels, seen, _places_among, len(index)), index.infer_objects()
    if not isinstance(labels, np.ndarray):  # one of pandas' own
        return pd.factorize(labels, sort=True)
    if np.ma.is_masked(labels):
        codes, known = np.full(labels.shape, -1, np.int32), ~np.ma.getmaskarray(labels)
        codes[known], index = distinct(np.ma.getdata(labels)[known])
        return codes, index
    flat = np.asarray(labels).reshape(-1)
    codes, index = _flat_distinct(flat.astype(object) if flat.dtype.kind == "T" else flat)
    return codes.reshape(labels.shape), index


def _flat_distinct(flat: Array, sorts_objects: bool = True) -> tuple[Array, pd.Index]:
    from xmoments._kernels.numbering import number

    flat = flat.astype(flat.dtype.newbyteorder("="), copy=False)
    if flat.dtype == object and flat.size > SAMPLE and _shares_objects(flat[:SAMPLE]):
        addresses, codes = number(np.frombuffer(flat.tobytes(), np.intp))
        places = np.empty(len(addresses), np.intp)
        places[codes] = np.arange(flat.size)
        merged, index = _factorized(flat[places], sorts_objects)
        return merged.astype(np.int32)[codes], index
    if flat.dtype.kind not in "iu":
        return _factorized(flat, sorts_objects or flat.dtype != object)
    if flat.dtype == np.uint64:  # flipping the top bit keeps the order
        top = np.uint64(2**63)
        keys, codes = number((flat ^ top).view(np.int64))
        return codes, pd.Index(keys.view(np.uint64) ^ top)
    keys, codes = number(flat)
    return codes, pd.Index(keys.astype(flat.dtype))


def _shares_objects(sample: Array) -> bool:
    """Tell whether labels repeat as the very same objects, which their addresses tell apart."""
    return len(pd.unique(np.frombuffer(sample.tobytes(), np.intp))) < 0.95 * len(sample)


def _factorized(flat: Array, sort: bool) -> tuple[Array, pd.Index]:
    codes, labels = pd.factorize(flat.astype("f4") if flat.dtype == "f2" else flat, sort=sort)
    index = pd.Index(labels, dtype=None if sort else object)
    # Numbers and NumPy's dates come as objects if some are missing.
    return codes, index.infer_objects() if sort and (codes < 0).any() else index


def _as_array(index: pd.Index, like: Array) -> Array:
    """Return labels in a dtype that is the same for every block."""
    return index.to_numpy(object if like.dtype.kind in "OSUT" else like.dtype.newbyteorder("="))


def _of_block(block: Array | Coded) -> tuple[Array, Array]:
    """Return a block's codes and its distinct labels. Objects are slow to sort, and aren't."""
    if isinstance(block, Coded):
        codes, used = occurring(block.codes)
        return codes, block.words[used]
    if not isinstance(block, np.ndarray):
        return pd.factorize(block)
    if block.dtype != object or np.ma.isMaskedArray(block):
        codes, index = distinct(block)
    else:
        codes, index = _flat_distinct(block.reshape(-1), sorts_objects=False)
    return codes, _as_array(index, block)


def _places_among(block: Array, labels: Array) -> Array:
    from xmoments._kernels.numbering import looked_up

    is_plain = type(block) is np.ndarray and block.dtype.kind in "iu"
    if is_plain and (places := looked_up(block, labels)) is not None:
        return places
    codes, held = _of_block(block)
    if held.dtype.kind in "OU":
        places = pd.factorize(concatenated([labels, held]))[0][len(labels) :]
        is_known = (places < len(labels)).all()
    else:
        places = np.searchsorted(labels, held)
        is_known = (places < len(labels)).all() and (labels[places] == held).all()
    if not is_known:
        raise ValueError("lazy labels have changed since the groups were formed from them")
    if np.array_equal(places, np.arange(len(labels))):
        return codes
    return np.append(places, -1).astype(np.int32)[codes]


def in_intervals(labels: Any, cut: Cutter) -> tuple[Any, pd.Index]:
    """Return codes for bins or periods, which depend on no labels but the first and the last."""
    if not is_lazy(labels):
        codes, index = cut(_flat(labels))
        return codes.reshape(labels.shape), index
    from xmoments._engine.graphs.labels import codes_of, survey

    seen = survey(labels, _extremes)
    index = cut(seen.labels)[1]
    return codes_of(labels, seen, partial(_cut_within, cut), len(index)), index


def _flat(labels: Any) -> Any:
    if not isinstance(labels, np.ndarray):
        return labels
    if np.ma.is_masked(labels):
        return np.where(np.ma.getmask(labels), None, np.ma.getdata(labels)).reshape(-1)  # type: ignore[call-overload]
    return np.asarray(labels).reshape(-1)


def _extremes(block: Array) -> tuple[None, Array]:
    known = np.ma.compressed(block)
    known = known[~pd.isna(known)]
    return None, known[[known.argmin(), known.argmax()]] if len(known) else known


def _cut_within(cut: Cutter, block: Array, ends: Array) -> Array:
    flat = _flat(np.asanyarray(block))
    return cut(np.concatenate([flat, ends]))[0][: flat.size]


def array_of(codes: Any) -> Any:
    """Return codes as a NumPy or Dask array."""
    return codes.array if isinstance(codes, LazyCodes) else codes[(slice(None),) * codes.ndim]


def occurring(keys: Any) -> tuple[Any, Integers]:
    """Number the keys that occur, in order. A negative one is missing."""
    if is_lazy(keys):
        masked = keys.map_blocks(np.ma.masked_less, 0, meta=np.empty((0,) * keys.ndim, keys.dtype))
        codes, index = distinct(masked)
        return codes, index.to_numpy(np.int64)
    codes, index = distinct(keys)
    if len(index) and index[0] < 0:
        return codes - np.int32(1), index.to_numpy(np.int64)[1:]
    return codes, index.to_numpy(np.int64)


def translated(codes: Any, table: Integers) -> Any:
    """Replace each code by its entry in a table."""
    if not isinstance(codes, LazyCodes):
        return _entries(codes, table)
    from xmoments._engine.graphs.labels import mapped

    return LazyCodes.below(mapped(codes.array, _entries, table), int(table.max(initial=-1)) + 1)


def _entries(codes: Array, table: Integers) -> Array:
    return np.append(table, -1)[codes]


def paired(first: Any, second: Any, size: int) -> Any:
    """Return a key for each pair of codes, of which the second are below `size`; else -1."""
    if not (is_lazy(first) or is_lazy(second)):
        return _paired(first, second, size)
    import dask.array as da

    from xmoments._engine.graphs.gather import chunked, common_chunks

    chunks = common_chunks(np.broadcast_shapes(first.shape, second.shape), first, second)
    first, second = chunked(first, chunks), chunked(second, chunks)
    meta = np.empty((0,) * first.ndim, np.int64)
    return da.map_blocks(_paired, first, second, size, chunks=tuple(chunks), meta=meta)


def _paired(first: Array, second: Array, size: int) -> Integers:
    return np.where((first < 0) | (second < 0), -1, first * np.int64(size) + second)
