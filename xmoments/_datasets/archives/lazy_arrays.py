"""Variables that xarray indexes, and that are joined, before any of their values is read.

A Dask array for each file would cost more than reading a small one. So each variable of all the
files is one backend array, and only that is cut into chunks.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
import xarray as xr
from xarray.core import indexing  # what xarray's guide has backends use

from xmoments._cf import times
from xmoments._cf.as_read import FAULT
from xmoments._cf.attributes import Attrs
from xmoments._engine.arrays import WHOLE, laid_out
from xmoments._files.variable import Key
from xmoments._labels.comparison import agree
from xmoments._stats.arithmetic import Array, Integers


class _Unread(xr.backends.BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: Any, read: Callable[[Key], Array]) -> None:
        self.shape, self.dtype, self._read = shape, np.dtype(dtype), read

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._values)

    def _values(self, key: tuple[Any, ...]) -> Array:
        """Hand `read` only keys that keep every axis and pick something."""
        scalars = tuple(axis for axis, item in enumerate(key) if isinstance(item, int | np.integer))
        key = tuple(_as_key(item, length) for item, length in zip(key, self.shape, strict=True))
        shape = [item.stop - item.start if isinstance(item, slice) else len(item) for item in key]
        values = np.empty(shape, self.dtype) if 0 in shape else self._read(key)
        return values.squeeze(scalars)


def _as_key(item: Any, length: int) -> slice | Integers:
    if isinstance(item, np.ndarray):
        return item
    places = range(length)[item]
    if isinstance(places, int):
        return slice(places, places + 1)
    if places.step == 1:
        return slice(places.start, max(places.start, places.stop))
    return np.arange(places.start, places.stop, places.step)


def unread(
    sizes: Mapping[Hashable, int],
    dtype: Any,
    read: Callable[[Key], Array],
    attrs: Attrs,
    encoding: Attrs,
) -> xr.Variable:
    """Return a variable whose values come from a function, when they are needed."""
    array = indexing.LazilyIndexedArray(_Unread(tuple(sizes.values()), dtype, read))
    return xr.Variable(tuple(sizes), array, attrs, encoding | {_UNREAD: True})


_UNREAD = "xmoments_unread"


def is_unread(variable: xr.Variable) -> bool:
    return _UNREAD in variable.encoding


def without_mark(variable: xr.Variable) -> xr.Variable:
    """Return a variable as users get it."""
    variable = variable.copy(deep=False)
    variable.encoding.pop(_UNREAD, None)
    return variable


def cached(variable: xr.Variable) -> xr.Variable:
    """Return a variable that keeps its values once they are read, as xarray's own do."""
    array = _Unread(variable.shape, variable.dtype, partial(values_along, variable, variable.dims))
    lazy: Any = indexing.LazilyIndexedArray(array)
    kept = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
    return xr.Variable(variable.dims, kept, variable.attrs, variable.encoding)


def with_values(variable: xr.Variable, values: Array) -> xr.Variable:
    """Return a variable with other values, in memory."""
    encoding = without_mark(variable).encoding
    return xr.Variable(variable.dims, values, variable.attrs, encoding, fastpath=True)


def refused(like: Any, sizes: Mapping[Hashable, int], cause: str) -> xr.Variable:
    """Return a variable that is an error to use, so that it stops no job but its own."""
    dtype = like.dtype if like.dtype.kind in "biufMm" else object
    lengths = {dim: sizes.get(dim, length) for dim, length in like.sizes.items()}
    return unread(lengths, dtype, partial(_refuse, cause), like.attrs, {FAULT: cause})


def _refuse(cause: str, key: Key) -> NoReturn:
    raise ValueError(cause)


def values_along(variable: xr.Variable, dims: Sequence[Hashable], key: Key = ()) -> Array:
    """Read a variable with its axes in this order, to which the key refers too."""
    if key:
        variable = variable[tuple(key[dims.index(dim)] for dim in variable.dims)]
    return laid_out(np.asarray(variable.values, variable.dtype), variable.dims, dims)


def with_dim(variable: xr.Variable, dim: Hashable) -> xr.Variable:
    """Return a variable with a new first dimension, of length one."""
    if not is_unread(variable):
        return variable.set_dims((dim, *variable.dims))
    sizes, read = {dim: 1, **variable.sizes}, partial(_as_step, variable)
    return unread(sizes, variable.dtype, read, variable.attrs, variable.encoding)


def _as_step(variable: xr.Variable, key: Key) -> Array:
    return values_along(variable, variable.dims, key[1:])[None][key[0]]


def end_to_end(parts: Sequence[xr.Variable], dim: Hashable, attrs: Attrs) -> xr.Variable:
    """Join variables along a dimension. If all are in memory, so is the result."""
    first = parts[0]
    dtype = _common_dtype(parts)
    encoding = dict(first.encoding)
    if any(part.encoding.get(WHOLE) != encoding.get(WHOLE) for part in parts):
        encoding.pop(WHOLE, None)
    if not any(map(is_unread, parts)):
        pieces = [values_along(part, first.dims) for part in parts]
        values = _concatenated(pieces, first.dims.index(dim), dtype)
        return xr.Variable(first.dims, values, attrs, encoding, fastpath=True)
    edges = np.cumsum([0, *(part.sizes[dim] for part in parts)])
    sizes = {**first.sizes, dim: int(edges[-1])}
    return unread(sizes, dtype, partial(_across, list(parts), dim, edges, dtype), attrs, encoding)


def _common_dtype(parts: Sequence[xr.Variable]) -> np.dtype[Any]:
    dtypes = {part.dtype for part in parts}
    kinds = {dtype.kind for dtype in dtypes}
    has_long_ids = len(kinds) > 1 and any(
        part.dtype.kind in "iu" and not is_unread(part) and abs(part.values).max(initial=0) > 2**53
        for part in parts
    )
    if len(kinds) == 1 or (kinds <= set("biuf") and not has_long_ids):
        return np.result_type(*dtypes)
    return np.dtype(object)


def _concatenated(pieces: list[Array], axis: int, dtype: np.dtype[Any]) -> Array:
    if len(pieces) == 1:
        return pieces[0].astype(dtype, copy=False)
    if dtype.kind == "O":
        pieces = times.in_one_form(pieces)
    return np.concatenate(pieces, axis, dtype=dtype)


def _across(
    parts: list[xr.Variable], dim: Hashable, edges: Integers, dtype: np.dtype[Any], key: Key
) -> Array:
    dims = parts[0].dims
    axis = dims.index(dim)
    wanted = key[axis]
    first, last = (wanted.start, wanted.stop - 1) if isinstance(wanted, slice) else wanted[[0, -1]]
    pieces = []
    for i in range(np.searchsorted(edges, first, "right") - 1, np.searchsorted(edges, last + 1)):
        start, stop = int(edges[i]), int(edges[i + 1])
        within: slice | Integers
        if isinstance(wanted, slice):
            within = slice(max(first, start) - start, min(last + 1, stop) - start)
        else:
            within = wanted[(start <= wanted) & (wanted < stop)] - start
        pieces.append(values_along(parts[i], dims, (*key[:axis], within, *key[axis + 1 :])))
    return _concatenated(pieces, axis, dtype)


def agreed_on(variables: Sequence[xr.Variable], causes: Sequence[str]) -> xr.Variable:
    """Return the first variable, which on being read is compared with the others.

    `causes` holds the error for each of those.
    """
    first, read = variables[0], partial(_agreed, list(variables), causes)
    return unread(first.sizes, first.dtype, read, first.attrs, first.encoding)


def _agreed(variables: list[xr.Variable], causes: Sequence[str], key: Key) -> Array:
    first, *others = variables
    values = values_along(first, first.dims, key)
    for other, cause in zip(others, causes, strict=True):
        if not agree(values, values_along(other, first.dims, key)):
            raise ValueError(cause)
    return values
