"""Refuses files that don't belong together, and gives the others labels of one form."""

from collections.abc import Hashable, Sequence
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xmoments._files.data_file import DataFile
from xmoments._xarray import times
from xmoments._xarray.arrays import listed
from xmoments._xarray.comparison import (
    identical,
    kind_of,
    mapping_difference,
    require_one_precision,
    snapped,
)
from xmoments._xarray.selection import auxiliaries

#: When the Gregorian calendar began.
_REFORM = np.datetime64("1582-10-15", "us")


def harmonised(sources: Sequence[DataFile], needed: Sequence[Hashable]) -> Sequence[DataFile]:
    """Return the files with equal labels wherever theirs are the same."""
    first = sources[0]
    gregorian = _after_the_reform(sources)
    own = _traits(first, needed, gregorian)
    for other in sources[1:]:
        theirs = _traits(other, needed, gregorian)
        for what in own:
            if what in theirs and own[what] != theirs[what]:
                raise ValueError(
                    f"{first} and {other} differ in {what}: {own[what]} and {theirs[what]}"
                )
        if difference := mapping_difference(first.variables, other.variables):
            raise ValueError(f"{first} and {other} differ in {difference}")
    for name, variable in first.variables.items():
        if "units" in variable.encoding:
            sources = _with_dates_alike(sources, name)
        elif name in first.sizes and variable.dtype.kind in "iuf":
            sources = _with_labels_snapped(sources, name)
    return sources


def _after_the_reform(sources: Sequence[DataFile]) -> bool:
    """Tell whether all dates are so late that the two Gregorian calendars agree on them."""
    coords = (source.variables[name] for source in sources for name in source.coords)
    dated = [coord for coord in coords if "units" in coord.encoding]
    return all(v.dtype.kind == "M" and not (v.values < _REFORM).any() for v in dated)


def _traits(data: DataFile, needed: Sequence[Hashable], gregorian: bool) -> dict[str, Any]:
    """Describe a file. A trait that another file lacks goes with a difference in its variables."""
    roles = auxiliaries(data.variables)
    names = [n for n in data.variables if n in needed or (n not in data.coords and n not in roles)]
    traits = {"variables": listed(sorted(map(str, names)), 1000)}
    for name, variable in data.variables.items():
        if name in names:
            traits[f"the dimensions of {name!r}"] = listed(sorted(map(str, variable.dims)))
        calendar = variable.attrs.get("calendar")
        if "units" in variable.encoding:
            calendar = str(variable.encoding.get("calendar", "standard")).lower()
            calendar = cftime.datetime(2000, 1, 1, calendar=calendar).calendar
            calendar = "standard" if gregorian else calendar
        elif name in data.indexes and variable.size:
            traits[f"the labels of {name!r}"] = kind_of(data.indexes[name])
        if name in names or name in data.coords:
            units = variable.attrs.get("units")
            traits[f"the units of {name!r}"] = repr(units and str(units).strip())
            traits[f"the calendar of {name!r}"] = repr(calendar)
    return traits


def _with_values(source: DataFile, name: Hashable, values: Any) -> DataFile:
    old = source.variables[name]
    return source.assign({name: xr.Variable(old.dims, values, old.attrs, old.encoding)})


def _with_dates_alike(sources: Sequence[DataFile], name: Hashable) -> Sequence[DataFile]:
    if not all(name in source.variables for source in sources):
        return sources
    given = [source.variables[name].values for source in sources]
    pairs = zip(sources, given, times.in_one_form(given), strict=True)
    return [s if new is old else _with_values(s, name, new) for s, old, new in pairs]


def _with_labels_snapped(sources: Sequence[DataFile], dim: Hashable) -> Sequence[DataFile]:
    """Give files whose labels differ only by rounding the very same ones."""
    grids: list[pd.Index] = []
    owners: list[DataFile] = []
    places: list[int | None] = []
    starts = np.empty(len(sources))
    for source in sources:
        index = source.indexes.get(dim)
        if index is None or not len(index) or index.dtype.kind not in "iuf":
            places.append(None)
            continue
        if grids and index.dtype == grids[0].dtype and index.equals(grids[0]):
            places.append(0)
            continue
        labels = np.asarray(index, float)
        reach = max(1e-3 * np.ptp(labels) / len(labels), 2e-7 * abs(labels[0]))
        # Comparing with all earlier files would take the square of their number.
        for place in np.flatnonzero(~(abs(starts[: len(grids)] - labels[0]) > reach)).tolist():
            try:
                known, own = snapped(grids[place], index)
                require_one_precision(known, own)
            except ValueError as error:
                raise ValueError(
                    f"{owners[place]} and {source} differ along {dim!r}: {error}"
                ) from None
            if identical(known, own):
                grids[place] = known
                break
        else:
            place, starts[len(grids)] = len(grids), labels[0]
            grids.append(index)
            owners.append(source)
        places.append(place)
    return [
        source
        if place is None or np.array_equal(source.indexes[dim], grids[place])
        else _with_values(source, dim, np.asarray(grids[place]))
        for source, place in zip(sources, places, strict=True)
    ]
