"""Recasts the labels and attributes that one format, or a saved state, holds and another can't."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf.times import calendar_of, in_utc, without_time_zone
from xmoments._datasets.saving.grid import with_edges


def storable(result: xr.Dataset) -> xr.Dataset:
    """Return a Dataset that both NetCDF and Zarr can store."""
    levels = [d for d in result.dims if isinstance(result.indexes.get(d), pd.MultiIndex)]
    result = result.reset_index(levels).copy()
    for variable in result.variables.values():
        if variable.dtype.kind == "O":  # only its values can tell what it holds
            variable.load()
    for name in list(result.coords):
        result = _with_bins_as_cells(result, name)
        coord = without_time_zone(result[name])
        values = coord.data if isinstance(coord.dtype, np.dtype) else np.asarray(coord, object)
        if coord.dtype != result[name].dtype or _is_foreign(values):
            if _is_foreign(values):
                values = np.vectorize(_as_text, [object])(np.asarray(values)).astype(str)
            result.coords[name] = (coord.dims, values, result[name].attrs)
        if values.dtype.kind in "SUTO" and not calendar_of(values):
            for key in "axis", "positive", "units":  # which bins with names have inherited
                result.variables[name].attrs.pop(key, None)
    holders: list[Any] = [result, *result.variables.values()]
    for holder in holders:
        holder.attrs = {key: _attribute(value) for key, value in holder.attrs.items()}
    return result


def _with_bins_as_cells(result: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Label bins by their middles, or by their one finite edge, and give them bounds."""
    coord = result.variables[name]
    if coord.dtype.kind != "O" or not coord.size:
        return result
    labels = np.asarray(coord.data, object).ravel()
    if not all(isinstance(label, pd.Interval) for label in labels):
        return result
    bins = pd.IntervalIndex(labels)
    left, right = in_utc(bins.left), in_utc(bins.right)
    if left.dtype.kind in "Mm":
        middles = left + (right - left) / 2
    else:
        inner = np.where(np.isinf(left), right, left), np.where(np.isinf(right), left, right)
        left, right, middles = left.astype(float), right.astype(float), np.mean(inner, axis=0)
    attrs = coord.attrs | {"closed": bins.closed}
    result = result.assign_coords({name: (coord.dims, middles.reshape(coord.shape), attrs)})
    return with_edges(result, name, "bounds", np.stack([left, right], 1).reshape(*coord.shape, 2))


def _as_text(label: Any) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    return "" if pd.isna(label) is True else str(label)


def _is_foreign(values: Any) -> bool:
    if values.dtype.kind != "O" or calendar_of(values := np.asarray(values)):
        return False
    return not all(isinstance(value, str | bytes) for value in values.flat)


def _attribute(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    items = list(value) if isinstance(value, list | tuple) else [value]
    is_number = [isinstance(v, int | float | np.number) and not isinstance(v, bool) for v in items]
    if all(is_number) or all(isinstance(item, str) for item in items):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "iuf":
        return value
    return json.dumps(value, default=str)
