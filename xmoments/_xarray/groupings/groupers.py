"""Groups by label, bin and period: from xarray's groupers to codes."""

import copy
import datetime
import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from xarray.groupers import BinGrouper, Grouper, Resampler, TimeResampler, UniqueGrouper

from xmoments._families.arithmetic import Array
from xmoments._numpy.checks import unbroadcast
from xmoments._numpy.factors import Runs
from xmoments._xarray.arrays import Either, in_memory, is_whole, listed, variable_named
from xmoments._xarray.comparison import index_of
from xmoments._xarray.encoding import BOUNDS
from xmoments._xarray.groupings.groups import GroupDim, Groups, Unlabelled
from xmoments._xarray.groupings.observed import combinations
from xmoments._xarray.inputs import matched
from xmoments._xarray.times import period_edges

#: More groups than this, and than there are labels, can only be a mistake.
MOST_GROUPS = 10_000_000
_SAMPLE = 2**16


class _Numbered(NamedTuple):
    name: Hashable
    codes: Unlabelled
    labels: pd.Index
    edges: Array | None = None


def requests(group: Any, groupers: Mapping[Any, Grouper]) -> list[tuple[Any, Grouper]]:
    """Return what `groupby` was given, as pairs of labels (or their name) and a grouper."""
    if (group is None) == (not groupers):
        raise ValueError("give groupby either labels or keywords such as time=Grouper, not both")
    if isinstance(group, list | tuple):
        return [(item, UniqueGrouper()) for item in group]
    if group is not None and not isinstance(group, Mapping):
        return [(group, UniqueGrouper())]
    return list((group or groupers).items())


def by_labels(obj: Either, wanted: list[tuple[Any, Grouper]], observed: bool = False) -> Groups:
    """Return a group for each combination of what the groupers find, or for those `observed`."""
    if not wanted:
        raise ValueError("groupby needs at least one set of labels")
    arrays = [labels_for(obj, group) for group, _ in wanted]
    numbered = [
        (len(wanted) == 1 and _sorted_ids(array, grouper)) or _number(array, grouper)
        for array, (_, grouper) in zip(arrays, wanted, strict=True)
    ]
    names = [own.name for own in numbered]
    if len(set(names)) < len(names):
        raise ValueError(f"the groups need different names, and have {listed(names)}")
    dims = tuple(dict.fromkeys(dim for array in arrays for dim in array.dims))
    level_attrs = {}
    if observed and len(numbered) > 1:
        level_attrs = {name: array.attrs for name, array in zip(names, arrays, strict=True)}
        codes, index = combinations(
            [n.codes for n in numbered], [n.labels for n in numbered], names
        )
        arrays, name = arrays[:1], "group_" if "group" in index.names else "group"
        numbered = [_Numbered(name, codes, index)]
    sizes = [len(own.labels) for own in numbered]
    _require_few(math.prod(sizes), math.prod(obj.sizes[dim] for dim in dims), "groups")

    coords = xr.Dataset()
    for own, array in zip(numbered, arrays, strict=True):
        if isinstance(own.labels, pd.MultiIndex):
            coords = coords.assign_coords(
                xr.Coordinates.from_pandas_multiindex(own.labels, own.name)
            )
        elif own.name not in obj.dims or own.name in obj.coords:
            attrs, encoding = (
                {key: value for key, value in given.items() if key not in BOUNDS}
                for given in (array.attrs, array.encoding)
            )
            index = own.labels.rename(None)
            coords = coords.assign_coords({own.name: ([own.name], index, attrs, encoding)})
    for level in level_attrs.keys() & coords.variables.keys():
        coords.variables[level].attrs = {
            k: v for k, v in level_attrs[level].items() if k not in BOUNDS
        }
    results = tuple(GroupDim(own.name, own.codes, len(own.labels), own.edges) for own in numbered)
    used = tuple(group for group, _ in wanted if isinstance(group, Hashable))
    return Groups(dims, results, coords.coords, used, exhaustive=True)


def labels_for(obj: Either, group: Any) -> xr.DataArray:
    """Return labels, given as an array or by name, in memory and lined up with the data."""
    if isinstance(group, xr.DataArray | xr.Variable):
        labels = matched(xr.DataArray(group), obj, "group labels")
    elif isinstance(group, Hashable) and not isinstance(group, Grouper):
        labels = variable_named(obj, group, "group labels")
    else:
        raise TypeError(f"group labels must be a DataArray or a name, not {type(group).__name__}")
    if not labels.dims or any(dim not in obj.dims for dim in labels.dims):
        raise ValueError(
            f"group labels must lie on dimensions of the data, {listed(obj.dims)}; "
            f"these have {listed(labels.dims)}"
        )
    name = "group" if labels.name is None else labels.name
    variable = labels.variable
    if variable.dims == (name,) and isinstance(index_of(labels, name), pd.MultiIndex):
        return labels
    if isinstance(variable.dtype, np.dtype):
        values = in_memory(variable)
        if np.ma.is_masked(values) or values.dtype.kind == "T":
            values = np.where(np.ma.getmask(values), None, np.ma.getdata(values).astype(object))  # type: ignore[call-overload]
        values = np.asarray(values)
        # xarray would look for dates among the objects, and pandas then copies every string.
        is_text = (
            values.dtype == object
            and values.size > _SAMPLE
            and pd.api.types.infer_dtype(values.flat[:_SAMPLE]) == "string"
        )
        variable = xr.Variable(
            variable.dims, values, variable.attrs, variable.encoding, fastpath=is_text
        )
    found = xr.DataArray(variable.to_base_variable(), name=name)
    found.encoding = variable.encoding
    return found


def _require_few(count: int, labels: int, what: str) -> None:
    if count > max(MOST_GROUPS, labels):
        raise ValueError(
            f"that makes {count:,} {what} from {labels:,} labels; more than {MOST_GROUPS:,} "
            "are refused unless there are as many labels. Choose coarser ones."
        )


def _sorted_ids(labels: xr.DataArray, grouper: Grouper) -> _Numbered | None:
    """Return the groups of a long table that is sorted by its ids, with no code for each row."""
    from xmoments._kernels.layout import falls
    from xmoments._kernels.numbering import run_starts

    is_plain = type(grouper) is UniqueGrouper and grouper.labels is None and labels.ndim == 1
    if not (is_plain and isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iu"):
        return None
    ids = labels.values
    if not ids.dtype.isnative or falls(ids[:: len(ids) // 99 + 1]):
        return None
    if (starts := run_starts(ids)) is None or falls(found := ids[starts]):
        return None
    codes = Runs(np.append(starts, len(ids)), ids.shape)
    return _Numbered(labels.name, Unlabelled(labels.dims, codes), pd.Index(found))


def _number(labels: xr.DataArray, grouper: Grouper) -> _Numbered:
    if not isinstance(grouper, Grouper):
        raise TypeError(f"{labels.name!r} needs a Grouper from xarray.groupers, not {grouper!r}")
    name, edges = labels.name, None
    is_unique = type(grouper) is UniqueGrouper and grouper.labels is None
    if labels.ndim > 1 and (is_unique or type(grouper) is BinGrouper):
        values = unbroadcast(labels.values, range(labels.ndim))
        labels = xr.DataArray(values, dims=labels.dims, name=name)
    if type(grouper) is BinGrouper:
        name, (codes, found) = f"{name}_bins", _bins(labels, grouper)
    elif isinstance(grouper, Resampler):
        codes, found = _periods(labels, grouper)
        edges = period_edges(found, grouper) if isinstance(grouper, TimeResampler) else None
    elif is_unique and not _is_special(labels):
        codes, found = distinct(labels)
    else:
        encoded = copy.deepcopy(grouper).factorize(labels)
        own = Unlabelled(encoded.codes.dims, np.asarray(encoded.codes))
        # The extra dimension of overlapping seasons must differ between groupers.
        dims = tuple(dim if dim in labels.dims else (dim, name) for dim in own.dims)
        return _Numbered(
            encoded.unique_coord.dims[0], Unlabelled(dims, own.data), encoded.full_index
        )
    return _Numbered(name, Unlabelled(labels.dims, codes.reshape(labels.shape)), found, edges)


def _is_special(labels: xr.DataArray) -> bool:
    """Tell whether xarray would order these labels in some way other than ascending."""
    if labels.dims != (labels.name,) or not labels.size:
        return False
    index = labels.variable.to_index()
    return isinstance(index, pd.MultiIndex) or (index.is_monotonic_decreasing and index.is_unique)


def _flat(labels: xr.DataArray) -> Any:
    return labels.values.reshape(-1) if isinstance(labels.dtype, np.dtype) else labels.to_index()


def distinct(labels: xr.DataArray) -> tuple[Array, pd.Index]:
    """Return flat codes, -1 for a missing label, and the distinct labels in order.

    xarray's own grouper lists each group's positions, which costs more than the statistics.
    """
    from xmoments._kernels.numbering import number

    flat = _flat(labels)
    if not isinstance(flat, np.ndarray):
        return pd.factorize(flat, sort=True)
    flat = flat.astype(flat.dtype.newbyteorder("="), copy=False)
    if flat.dtype == object and flat.size > _SAMPLE and _shares_objects(flat[:_SAMPLE]):
        addresses, codes = number(np.frombuffer(flat.tobytes(), np.intp))
        places = np.empty(len(addresses), np.intp)
        places[codes] = np.arange(flat.size)
        merged, index = _factorized(flat[places])
        return merged.astype(np.int32)[codes], index
    if flat.dtype.kind not in "iu":
        return _factorized(flat)
    if flat.dtype == np.uint64:  # flipping the top bit keeps the order
        top = np.uint64(2**63)
        keys, codes = number((flat ^ top).view(np.int64))
        return codes, pd.Index(keys.view(np.uint64) ^ top)
    keys, codes = number(flat)
    return codes, pd.Index(keys.astype(flat.dtype))


def _shares_objects(sample: Array) -> bool:
    """Tell whether labels repeat as the very same objects, which their addresses tell apart."""
    return len(pd.unique(np.frombuffer(sample.tobytes(), np.intp))) < 0.95 * len(sample)


def _factorized(flat: Array) -> tuple[Array, pd.Index]:
    codes, found = pd.factorize(flat.astype("f4") if flat.dtype == "f2" else flat, sort=True)
    index = pd.Index(found)
    # Numbers and NumPy's dates come as objects if some are missing.
    return codes, index.infer_objects() if (codes < 0).any() else index


def _bins(labels: xr.DataArray, grouper: BinGrouper) -> tuple[Array, pd.Index]:
    bins: Any = grouper.bins
    _require_few(int(bins) if is_whole(bins) else len(bins) - 1, labels.size, "bins")
    options = ("right", "labels", "precision", "include_lowest", "duplicates")
    flat = _flat(labels)
    flat = pd.Series(flat).infer_objects().to_numpy() if flat.dtype == object else flat
    cut = pd.cut(flat, bins, **{name: getattr(grouper, name) for name in options})
    if isinstance(bins, pd.IntervalIndex) and grouper.labels is not None:
        return cut.codes, pd.Index(grouper.labels)
    return cut.codes, cut.categories


def _periods(times: xr.DataArray, resampler: Resampler) -> tuple[Array, pd.Index]:
    """Resample the distinct times, so that they may come repeated, missing or in any order."""
    codes, found = distinct(times)
    index = xr.Variable(["time"], found).to_index()
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | xr.CFTimeIndex) and len(index):
        raise TypeError(f"resampling needs dates or durations; {times.name!r} holds {times.dtype}")
    if not len(index):
        return codes, found
    if isinstance(resampler, TimeResampler):
        _require_few(_period_count(index, resampler.freq), times.size, "periods")
    encoded = copy.deepcopy(resampler).factorize(xr.Dataset(coords={"time": index})["time"])
    return np.append(encoded.codes.values, -1).astype(np.int32)[codes], encoded.full_index


def _period_count(index: pd.Index, freq: Any) -> int:
    """Count the periods of a fixed length. Months and years can't run into the millions."""
    try:
        offset = pd.tseries.frequencies.to_offset(freq)
        step = offset.nanos
    except (ValueError, TypeError):
        return 0  # xarray names the cause if the frequency is wrong
    if step <= 0:
        raise ValueError(f"the period must be positive, not {freq!r}")
    first, last = (
        t.to_pydatetime(False) if isinstance(t, pd.Timestamp) else t for t in index[[0, -1]]
    )
    return (last - first) // datetime.timedelta(microseconds=1) * 1000 // step + 1
