"""Matches one array's labels to another's, and never drops data."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._algebra.state import Integers
from xmoments._labels.arrays import Either, listed, require_known_sizes


def index_of(obj: Either, dim: Hashable) -> pd.Index | None:
    """Return the labels of a dimension, or None if it has none."""
    if dim not in obj.coords or obj.coords[dim].dims != (dim,):
        return None
    variable = obj.coords[dim].variable
    if hasattr(variable.data, "magnitude"):
        return pd.Index(variable.data.magnitude)
    return variable.to_index()


def same(first: pd.Index, second: pd.Index) -> bool:
    """Tell whether two indexes hold the same labels in the same order."""
    return first is second or (kind_of(first) == kind_of(second) and first.equals(second))


def kind_of(index: pd.Index) -> str:
    """Name the sort of label. Different sorts never match, whatever pandas would parse."""
    if isinstance(index, pd.CategoricalIndex):
        return kind_of(index.categories)
    if isinstance(index, xr.CFTimeIndex) and len(index):
        return f"dates of the {index.calendar} calendar"
    if isinstance(index, pd.MultiIndex):
        return f"levels {listed(index.names)}"
    if isinstance(index, pd.DatetimeIndex):
        return "dates with a time zone" if index.tz else "dates"
    kind = index.inferred_type
    return "numbers" if kind in ("integer", "floating", "mixed-integer-float") else kind


def comparable(*indexes: pd.Index) -> list[pd.Index]:
    """Return the indexes in float32 if some are that and others float64.

    Raises ValueError if labels that differ would then be equal.
    """
    if not {np.dtype("f4"), np.dtype("f8")} <= {index.dtype for index in indexes}:
        return list(indexes)
    with np.errstate(over="ignore"):
        narrow = [index.astype(np.float32) for index in indexes]
    for wide, own in zip(indexes, narrow, strict=True):
        if own.nunique() != wide.nunique():
            raise ValueError(
                f"{listed(wide[own.duplicated(keep=False)][:4], 3)} are equal in float32, the "
                "other side's precision"
            )
    return narrow


def _places(wanted: pd.Index, offered: pd.Index) -> Integers | None:
    """Return where each wanted label is on offer, or None if each is in its own place."""
    given = wanted
    wanted, offered = comparable(wanted, offered)
    if same(wanted, offered):
        return None
    if not offered.is_unique:
        raise ValueError(f"they repeat {listed(offered[offered.duplicated()][:4], 3)}")
    places = np.full(len(wanted), -1)
    if kind_of(wanted) == kind_of(offered):
        places = positions(wanted, offered)
    if (places < 0).any():
        lacking, have = listed(given[places < 0][:4], 3), listed(offered[:4], 3)
        raise ValueError(f"they lack the data's labels {lacking}, and have {have}")
    return places


def positions(wanted: pd.Index, offered: pd.Index) -> Integers:
    """Return the place of each wanted label among distinct ones, or -1."""
    if isinstance(offered, pd.IntervalIndex):  # which would look for overlaps
        wanted, offered = wanted.astype(object), offered.astype(object)
    return np.asarray(offered.get_indexer(wanted), np.int64)


def matched(array: xr.DataArray, data: Either, role: str) -> xr.DataArray:
    """Return the array with the data's labels, in their order, along the dimensions they share."""
    require_known_sizes(array)
    for dim in array.dims:
        if dim not in data.dims:
            continue
        wanted, offered = index_of(data, dim), index_of(array, dim)
        try:
            if wanted is not None and offered is not None:
                places = _places(wanted, offered)
                array = array if places is None else array.isel({dim: places})
            elif array.sizes[dim] != data.sizes[dim]:
                raise ValueError(f"they have length {array.sizes[dim]}, not {data.sizes[dim]}")
        except ValueError as error:
            raise ValueError(f"the {role} don't match the data along {dim!r}: {error}") from None
    return array
