"""Reads one file: its labels at once, and its data when that is needed."""

import math
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf.attributes import referenced
from xmoments._cf.encoding import bounds_of
from xmoments._datasets.archives.as_stored import DESCRIBING, StoredFile, Variables, open_stored
from xmoments._datasets.archives.data_file import DataFile, measured_in
from xmoments._datasets.archives.layouts import describes_layout
from xmoments._datasets.archives.lazy_arrays import refused, with_values
from xmoments._datasets.archives.variables import Treatment, decoded
from xmoments._files import decoding
from xmoments._files.dates import counts_time
from xmoments._files.remote import Location
from xmoments._files.variable import Stored
from xmoments._labels.timeline import NAMES

#: The values in a chunk that is worth a task.
CHUNK_POINTS = 2**23
#: Labels and static variables of up to this size are read while their file is open anyway.
_SMALL = 2**12
_OF_DATES = "units", "calendar", "month_lengths", "units_metadata"


class ReadOptions(NamedTuple):
    """What to take from each file."""

    group: str | None = None
    #: None for all of them.
    variables: Collection[Hashable] | None = None
    sentinels: Sequence[str] = ()
    #: Whether to grow the chunks on disk to a size that is worth a task.
    grows_chunks: bool = True


def read_file(path: Location, options: ReadOptions) -> DataFile:
    """Return a file's contents. A variable that is at fault stops only whoever uses it."""
    with open_stored(path, options.group) as file:
        if options.variables is not None:  # without those, a selection couldn't reach the data
            layout = {name for name, v in file.variables.items() if describes_layout(v.attrs)}
            file = file._replace(coords=file.coords | layout.difference(options.variables))
        ranks = {
            name: file.variables[name].ndim for name in measured_in(file.variables, file.coords)
        }
        most = max(ranks.values(), default=0)
        mains = frozenset(name for name in ranks if ranks[name] == most)
        stored = _with_units_of_bounds(_wanted(file, options.variables))
        measured = [stored[name] for name in measured_in(stored, file.coords)]
        used_dims = {dim for variable in measured for dim in variable.dims}
        dates = [
            stored[dim] for dim in used_dims if dim in stored and counts_time(stored[dim].attrs)
        ]
        bounds_of_dates = [name for variable in dates for name in referenced(variable, "bounds")]
        variables = {}
        for name, treatment in _treatments(file, stored, measured, options).items():
            try:
                variables[name] = _read(path, name, stored[name], treatment)
            except ValueError as error:
                cause = (
                    str(error) if repr(str(path)) in str(error) else f"in {str(path)!r}, {error}"
                )
                if name in bounds_of_dates:  # which may move the dates
                    raise ValueError(cause) from None
                if name not in file.coords:
                    variables[name] = refused(stored[name], {}, cause)
                elif used_dims.issuperset(stored[name].dims):
                    raise ValueError(cause) from None
    chunks = _chunks(stored.values(), options.grows_chunks)
    coords = file.coords.intersection(variables)
    variables = _with_centred_stamps(variables, coords)
    return DataFile(path, variables, coords, file.attrs, chunks, file.version, mains)


def _wanted(file: StoredFile, names: Collection[Hashable] | None) -> Variables:
    """Return these variables, all coordinates, and whatever describes either."""
    if names is None:
        return file.variables
    for name in names:
        if name in file.left_out:
            raise ValueError(f"can't read {name!r} in {str(file.path)!r}: it {file.left_out[name]}")
    wanted = [name for name in file.variables if name in names or name in file.coords]
    wanted += [name for name in file.variables if str(name).lower() in NAMES and name not in wanted]
    for name in wanted:
        for attribute in DESCRIBING:
            others = referenced(file.variables[name], attribute)
            wanted += [other for other in others if other in file.variables and other not in wanted]
    return {name: variable for name, variable in file.variables.items() if name in wanted}


def _with_units_of_bounds(stored: Variables) -> Variables:
    """CF lets the bounds of dates go without units and calendar. Some files say only "days"."""
    stored = dict(stored)
    for variable in list(stored.values()):
        if not counts_time(variable.attrs):
            continue
        inherited = {key: value for key, value in variable.attrs.items() if key in _OF_DATES}
        unit, since, origin = inherited["units"].partition("since")
        for name in stored.keys() & bounds_of(variable):
            attrs = inherited | stored[name].attrs
            if not counts_time(attrs):
                attrs["units"] = f"{str(attrs['units']).strip() or unit.strip()} {since}{origin}"
            stored[name] = stored[name]._replace(attrs=attrs)
    return stored


def _treatments(
    file: StoredFile, stored: Variables, measured: list[Stored], options: ReadOptions
) -> dict[Hashable, Treatment]:
    # Files are mostly joined along the first dimension of their data. What lacks it is static.
    largest = max(measured, key=lambda variable: variable.size, default=None)
    leading = set(largest.dims[:1]) if largest else set()
    bounds: dict[Hashable, Hashable] = {
        name: owner for owner in stored for name in bounds_of(stored[owner])
    }
    treatments = {}
    for name, variable in stored.items():
        owner = bounds.get(name, name)
        is_label = owner in file.coords
        if stored[owner].dims == (owner,):
            is_loaded = True
        else:
            is_loaded = variable.size <= _SMALL and (is_label or leading.isdisjoint(variable.dims))
        is_data = not is_label or (name == owner and name in (options.variables or ()))
        treatments[name] = Treatment(is_loaded or not variable.ndim, is_data, options.sentinels)
    return treatments


def _read(path: Location, name: Hashable, stored: Stored, treatment: Treatment) -> xr.Variable:
    if "grid_mapping_name" in stored.attrs and not stored.ndim:  # only its attributes count
        return xr.Variable((), np.int32(0), decoding.decoded_attrs(stored.attrs, keep_limits=False))
    if "aggregated_dimensions" in stored.attrs:
        raise ValueError(
            f"{name!r} has aggregated_dimensions, and only points to the files that hold its "
            "values; open those"
        )
    return decoded(path, name, stored, treatment)


def _with_centred_stamps(
    variables: dict[Hashable, xr.Variable], coords: Collection[Hashable]
) -> dict[Hashable, xr.Variable]:
    """Move each time that is stamped at the end of its cell to the middle.

    Some models stamp January's mean on the first of February.
    """
    for name in coords:
        dates = variables[name]
        bounds = _bounds_of_dates(dates, variables)
        if bounds is None:
            continue
        stamps, edges = dates.values.reshape(-1), bounds.values.reshape(-1, 2)
        known = np.flatnonzero(~pd.isna(stamps) & ~pd.isna(edges).any(1))
        starts, ends = edges[known].min(1), edges[known].max(1)
        at_end = (stamps[known] == ends) & (starts < ends)
        if at_end.any():
            stamps = stamps.copy()
            stamps[known[at_end]] = starts[at_end] + (ends[at_end] - starts[at_end]) / 2
            variables = variables | {name: with_values(dates, stamps.reshape(dates.shape))}
    return variables


def _bounds_of_dates(
    dates: xr.Variable, variables: dict[Hashable, xr.Variable]
) -> xr.Variable | None:
    for name in referenced(dates, "bounds") if counts_time(dates.encoding) else ():
        bounds = variables.get(name)
        if (
            bounds is not None
            and bounds.shape == (*dates.shape, 2)
            and counts_time(bounds.encoding)
        ):
            return bounds if bounds.dtype.kind == dates.dtype.kind else None
    return None


def _chunks(variables: Iterable[Stored], grows: bool) -> dict[Hashable, tuple[int, ...]]:
    """Return chunks for all variables, from those that the largest have on disk."""
    lengths: dict[Hashable, int] = {}
    sizes: dict[Hashable, int] = {}
    for variable in sorted(variables, key=lambda variable: -variable.size):
        sizes |= variable.sizes
        chunk = {}
        for dim in variable.dims:
            chunk[dim] = lengths.get(dim, variable.on_disk.get(dim, 1 if grows else sizes[dim]))
        for dim in reversed(variable.dims):  # the innermost first, whose values lie together
            if dim not in lengths:
                times = CHUNK_POINTS // max(1, math.prod(chunk.values())) if grows else 1
                chunk[dim] = max(1, min(chunk[dim] * max(1, times), sizes[dim]))
        lengths |= chunk
    return {
        dim: tuple(min(n, sizes[dim] - start) for start in range(0, sizes[dim], n)) or (0,)
        for dim, n in lengths.items()
    }
