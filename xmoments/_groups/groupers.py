"""Groups by label, bin and period: from xarray's groupers to codes."""

import copy
import datetime
import math
from collections.abc import Hashable, Mapping
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from xarray.groupers import (
    BinGrouper,
    Grouper,
    Resampler,
    SeasonResampler,
    TimeResampler,
    UniqueGrouper,
)

from xmoments._cf.as_read import cleaned
from xmoments._cf.encoding import without_bounds
from xmoments._cf.times import is_time, period_edges
from xmoments._engine.arrays import (
    NO_LABELS,
    WHOLE,
    Either,
    LacksError,
    in_memory,
    is_lazy,
    is_measurable,
    is_whole,
    listed,
)
from xmoments._engine.checks import unbroadcast
from xmoments._engine.factors import Runs
from xmoments._groups.groups import GroupDim, Groups, Unlabelled
from xmoments._groups.lengths import Lengths
from xmoments._groups.links import links_in, on_samples
from xmoments._groups.numbering import SAMPLE, distinct, in_intervals
from xmoments._groups.observed import combinations
from xmoments._groups.seasons import season_edges, seasons_of
from xmoments._labels.comparison import index_of
from xmoments._labels.inputs import matched
from xmoments._labels.names import contents, variable_named
from xmoments._stats.arithmetic import Array

#: More groups than this, and than there are labels, can only be a mistake.
MOST_GROUPS = 10_000_000
#: The same for those that each take a Python object: bins, and periods of cftime's dates.
MOST_BINS = 1_000_000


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


def resampler(
    freq: Any, offset: Any = None, closed: Any = None, label: Any = None, origin: Any = "start_day"
) -> Any:
    """Return the grouper for the arguments of `resample`."""
    if not isinstance(freq, Real) or isinstance(freq, bool | np.timedelta64):
        return (
            freq
            if isinstance(freq, Resampler)
            else TimeResampler(freq, closed, label, origin, offset)
        )
    if {closed, label} - {None, "left"} or origin != "start_day":
        raise ValueError(
            "periods of numbers hold their starts and are labelled by them; use offset"
        )
    return Lengths(freq, 0 if offset is None else offset)


def by_labels(obj: Either, wanted: list[tuple[Any, Grouper]], observed: bool = False) -> Groups:
    """Return a group for each combination of what the groupers find, or for those `observed`."""
    if not wanted:
        raise ValueError("groupby needs at least one set of labels")
    arrays, numbered = [], []
    for group, grouper in wanted:
        labels = labels_for(
            obj, group, may_be_lazy=_works_by_chunk(grouper) and is_lazy_object(obj)
        )
        if _is_unique(grouper) and NO_LABELS in labels.encoding:
            raise ValueError(labels.encoding[NO_LABELS])
        runs = _sorted_ids(labels, grouper) if len(wanted) == 1 else None
        arrays.append(labels)
        numbered.append(runs or _number(labels, grouper))
    names = [one_set.name for one_set in numbered]
    if len(set(names)) < len(names):
        raise ValueError(f"the groups need different names, and have {listed(names)}")
    dims = tuple(dict.fromkeys(dim for array in arrays for dim in array.dims))
    sources = dict(zip(names, arrays, strict=True))
    if observed and len(numbered) > 1:
        _, codes, indexes, _ = zip(*numbered, strict=True)
        joint, index = combinations(codes, indexes, names)
        numbered = [_Numbered("group_" if "group" in index.names else "group", joint, index)]

    results = tuple(GroupDim(n.name, n.codes, len(n.labels), n.edges) for n in numbered)
    count = math.prod(result.size for result in results)
    way_on = ", or pass observed=True for those that occur" * (len(results) > 1)
    _require_few(count, math.prod(obj.sizes[dim] for dim in dims), "groups", MOST_GROUPS, way_on)
    used = tuple(group for group, _ in wanted if isinstance(group, Hashable))
    return Groups(dims, results, _coords(obj, numbered, sources), used, exhaustive=True)


def is_lazy_object(obj: Either) -> bool:
    variables = obj.data_vars.variables.values() if isinstance(obj, xr.Dataset) else [obj.variable]
    return any(variable.chunks is not None for variable in variables)


def _works_by_chunk(grouper: Grouper) -> bool:
    return _is_unique(grouper) or type(grouper) in (BinGrouper, TimeResampler, Lengths)


def _is_unique(grouper: Grouper) -> bool:
    return type(grouper) is UniqueGrouper and grouper.labels is None


def _coords(
    obj: Either, numbered: list[_Numbered], sources: Mapping[Hashable, xr.DataArray]
) -> xr.Coordinates:
    """Return the groups' labels, with the attributes of the arrays that they came from."""
    coords = xr.Dataset()
    for name, _, index, _ in numbered:
        if isinstance(index, pd.MultiIndex):
            coords = coords.assign_coords(xr.Coordinates.from_pandas_multiindex(index, name))
            for level in sources.keys() & set(index.names):
                coords.variables[level].attrs = without_bounds(sources[level].attrs)
        elif name not in obj.dims or name in obj.coords:
            attrs, encoding = map(without_bounds, (sources[name].attrs, sources[name].encoding))
            coords = coords.assign_coords({name: ([name], index.rename(None), attrs, encoding)})
    return coords.coords


def labels_for(obj: Either, group: Any, may_be_lazy: bool = False) -> xr.DataArray:
    """Return labels, given as an array or by name, lined up with the data."""
    if isinstance(group, xr.DataArray | xr.Variable):
        labels = matched(xr.DataArray(group), obj, "group labels")
        source = labels.variable.copy(deep=False)
        source.encoding = group.encoding
    elif isinstance(group, Hashable) and not isinstance(group, Grouper):
        labels = variable_named(obj, group, "group labels")
        source = labels.variable
    else:
        raise TypeError(f"group labels must be a DataArray or a name, not {type(group).__name__}")
    if (spread := on_samples(obj, labels, _measured_dims(obj, labels.name))) is not labels:
        labels, source = spread, spread.variable
    if not labels.dims or any(dim not in obj.dims for dim in labels.dims):
        raise LacksError(
            f"group labels must lie on dimensions of the data, {listed(obj.dims)}; these have "
            f"{listed(labels.dims)}. In a ragged array, make its counts or indexes coordinates; "
            "open a table of lists with explode=True"
        )
    name = "group" if labels.name is None else labels.name
    if labels.dims == (name,) and isinstance(index_of(labels, name), pd.MultiIndex):
        return labels
    variable = cleaned(source, name)
    stays_lazy = may_be_lazy and is_lazy(variable.data) and variable.data.npartitions > 1
    if isinstance(variable.dtype, np.dtype) and not stays_lazy:
        variable = _loaded(variable)
    array = xr.DataArray(variable.to_base_variable(), name=name)
    array.encoding = variable.encoding
    return array


def _measured_dims(obj: Either, label: Hashable) -> set[Hashable]:
    if isinstance(obj, xr.DataArray):
        return set(obj.dims)
    others = {label, *(link.name for link in links_in(obj.variables))}
    variables = [own for name, own in obj.data_vars.variables.items() if name not in others]
    return {dim for own in variables if is_measurable(own) for dim in own.dims}


def _loaded(labels: xr.Variable) -> xr.Variable:
    values = in_memory(labels)
    if np.ma.is_masked(values) or values.dtype.kind == "T":
        values = np.where(np.ma.getmask(values), None, np.ma.getdata(values).astype(object))  # type: ignore[call-overload]
    values = np.asarray(values)
    # xarray would look for dates among the objects, and pandas then copies every string.
    is_text = (
        values.dtype == object
        and values.size > SAMPLE
        and pd.api.types.infer_dtype(values.flat[:SAMPLE]) == "string"
    )
    return xr.Variable(labels.dims, values, labels.attrs, labels.encoding, fastpath=is_text)


def data_of(labels: xr.DataArray) -> Any:
    """Return labels as a NumPy or Dask array, or as an index if their dtype is one of pandas'."""
    return labels.data if isinstance(labels.dtype, np.dtype) else labels.to_index()


def _require_few(count: int, labels: int, what: str, most: int, way_on: str = "") -> None:
    if count > max(most, labels):
        raise ValueError(
            f"that makes {count:,} {what} from {labels:,} labels; more than {most:,} are refused "
            f"unless there are as many labels. Choose coarser ones{way_on}."
        )


def _sorted_ids(labels: xr.DataArray, grouper: Grouper) -> _Numbered | None:
    """Return the groups of a long table that is sorted by its ids, with no code for each row."""
    from xmoments._kernels.layout import falls
    from xmoments._kernels.numbering import run_starts

    ids = data_of(labels)
    if not (_is_unique(grouper) and isinstance(ids, np.ndarray) and ids.ndim == 1):
        return None
    if ids.dtype.kind not in "iu" or not ids.dtype.isnative or falls(ids[:: len(ids) // 99 + 1]):
        return None
    if (starts := run_starts(ids)) is None or falls(firsts := ids[starts]):
        return None
    codes = Runs(np.append(starts, len(ids)), ids.shape)
    return _Numbered(labels.name, Unlabelled(labels.dims, codes), pd.Index(firsts))


def _number(labels: xr.DataArray, grouper: Grouper) -> _Numbered:
    if not isinstance(grouper, Grouper | Lengths):
        raise TypeError(f"{labels.name!r} needs a Grouper from xarray.groupers, not {grouper!r}")
    name, edges, data = labels.name, None, data_of(labels)
    if labels.ndim > 1 and isinstance(data, np.ndarray):
        data = unbroadcast(data, range(labels.ndim))
    if type(grouper) is BinGrouper:
        name, (codes, index) = (
            f"{name}_bins",
            in_intervals(data, partial(_bins, grouper, data.size)),
        )
    elif isinstance(grouper, Lengths):
        if labels.dtype.kind not in "iuf":
            raise TypeError(
                f"the period is a number, but {name!r} holds {contents(labels)}; for dates, give "
                "one such as '1D'"
            )
        codes, index = in_intervals(data, partial(_by_length, grouper, data.size))
    elif isinstance(grouper, Resampler):
        if not is_time(labels.dtype) and labels.size:
            raise TypeError(
                f"resampling needs dates or durations; {name!r} holds {contents(labels)}"
            )
        codes, index = in_intervals(data, partial(_periods, grouper, name, data.size))
        if isinstance(grouper, TimeResampler):
            edges = period_edges(index, grouper)
        elif type(grouper) is SeasonResampler:
            edges = season_edges(index, grouper)
    elif _is_unique(grouper) and not _is_special(labels):
        codes, index = distinct(data)
        index = _as_stored(index, labels)
    else:
        encoded = copy.deepcopy(grouper).factorize(labels)
        # The extra dimension of overlapping seasons must differ between groupers.
        dims = tuple(dim if dim in labels.dims else (dim, name) for dim in encoded.codes.dims)
        codes = Unlabelled(dims, np.asarray(encoded.codes))
        return _Numbered(encoded.unique_coord.dims[0], codes, encoded.full_index)
    return _Numbered(name, Unlabelled(labels.dims, codes), index, edges)


def _is_special(labels: xr.DataArray) -> bool:
    """Tell whether xarray would order these labels in some way other than ascending."""
    if labels.dims != (labels.name,) or not labels.size:
        return False
    index = labels.variable.to_index()
    return isinstance(index, pd.MultiIndex) or (index.is_monotonic_decreasing and index.is_unique)


def _as_stored(index: pd.Index, labels: xr.DataArray) -> pd.Index:
    """Make whole numbers again of labels that became floats only to make room for NaN."""
    stored = labels.encoding.get(WHOLE)
    if stored is None or index.dtype.kind != "f":
        return index
    if len(index) and abs(index).max() >= 2**53:
        raise ValueError(
            f"the ids in {labels.name!r} have more digits than the floats that they were read as; "
            "open them with xarray's mask_and_scale=False"
        )
    with np.errstate(invalid="ignore"):
        whole = index.to_numpy().astype(stored)
    return pd.Index(whole) if (whole == index).all() else index


def _bins(grouper: BinGrouper, size: int, flat: Any) -> tuple[Array, pd.Index]:
    bins: Any = grouper.bins
    _require_few(int(bins) if is_whole(bins) else len(bins) - 1, size, "bins", MOST_BINS)
    if pd.api.types.infer_dtype(flat[:SAMPLE]) == "string":
        raise TypeError("bins need numbers or dates, and these labels are text; use groupby")
    options = ("right", "labels", "precision", "include_lowest", "duplicates")
    flat = pd.Series(flat).infer_objects().to_numpy() if flat.dtype == object else flat
    if flat.dtype in (np.float16, np.float32) and not is_whole(bins):
        flat = _on_edges(flat, bins)
    cut = pd.cut(flat, bins, **{name: getattr(grouper, name) for name in options})
    if isinstance(bins, pd.IntervalIndex) and grouper.labels is not None:
        return cut.codes, pd.Index(grouper.labels)
    return cut.codes, cut.categories


def _by_length(lengths: Lengths, size: int, flat: Any) -> tuple[Array, pd.Index]:
    flat = np.asarray(flat, float) if flat.dtype == object else np.asarray(flat)
    if np.isinf(flat).any():
        raise ValueError("an infinite number lies in no period; mask it")
    if not (is_known := ~np.isnan(flat)).any():
        return np.full(len(flat), -1, np.int32), pd.Index([], float)
    low, high = float(np.nanmin(flat)), float(np.nanmax(flat))
    _require_few(lengths.steps_to(high) - lengths.steps_to(low), size, "periods", MOST_GROUPS)
    edges = lengths.edges(low, high)
    places = np.searchsorted(edges, _on_edges(flat, edges) if flat.dtype == "f4" else flat, "right")
    first, last = places[is_known].min(), places[is_known].max()
    return np.where(is_known, places - first, -1).astype(np.int32), pd.Index(
        edges[first - 1 : last]
    )


def _on_edges(labels: Array, bins: Any) -> Array:
    """Widen labels, and put those that are an edge in their own precision exactly on it."""
    edges = bins.left.append(bins.right) if isinstance(bins, pd.IntervalIndex) else bins
    edges = np.sort(np.asarray(edges, float))
    with np.errstate(over="ignore"):
        narrow = edges.astype(labels.dtype)
    nearest = np.searchsorted(narrow, labels).clip(max=len(edges) - 1)
    return np.where(narrow[nearest] == labels, edges[nearest], labels)


def _periods(resampler: Resampler, name: Hashable, size: int, flat: Any) -> tuple[Array, pd.Index]:
    """Resample the distinct times, so that they may come repeated, missing or in any order."""
    codes, times = distinct(flat)
    index = xr.Variable(["time"], times).to_index()
    if not len(index):
        return codes, times
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | xr.CFTimeIndex):
        raise TypeError(f"resampling needs dates or durations; {name!r} holds {flat.dtype}")
    if isinstance(resampler, TimeResampler):
        most = MOST_BINS if isinstance(index, xr.CFTimeIndex) else MOST_GROUPS
        _require_few(_period_count(index, resampler.freq), size, "periods", most)
    if type(resampler) is SeasonResampler and not isinstance(index, pd.TimedeltaIndex):
        periods, labels = seasons_of(index, resampler)
    else:
        encoded = copy.deepcopy(resampler).factorize(xr.Dataset(coords={"time": index})["time"])
        periods, labels = encoded.codes.values, encoded.full_index
    return np.append(periods, -1).astype(np.int32)[codes], labels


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
