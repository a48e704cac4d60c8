"""Finds what files differ in, and gives those that belong together labels of one form."""

import functools
import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf import times
from xmoments._datasets.archives.data_file import DataFile
from xmoments._datasets.archives.lazy_arrays import is_unread, with_values
from xmoments._engine.arrays import listed
from xmoments._files.dates import REFORM, counts_time
from xmoments._labels.comparison import (
    identical,
    kind_of,
    mapping_difference,
    require_one_precision,
    snapped,
)

#: Where two files both have one of these attributes, it must agree, or their numbers mean
#: different things.
_MEANINGS = "positive", "compress", "flag_meanings", "flag_values", "flag_masks"
_BY_XARRAY = '; open them apart, convert_calendar("noleap") each, and join them with xr.concat'
_METHODS = re.compile(r":\s*(?!mean\b|point\b)(\w+)\b(?!\s*:)")


def alike(first: DataFile, second: DataFile, dim: Hashable) -> bool:
    """Tell whether two files have the same labels, or the same length, along a dimension."""
    a, b = first.indexes.get(dim), second.indexes.get(dim)
    if a is None or b is None:
        return first.sizes.get(dim) == second.sizes.get(dim)
    return identical(a, b)


def misfits(files: Sequence[DataFile]) -> dict[Hashable, str]:
    """Return the data variables that some file lacks, or has in another form, with the cause."""
    first, gregorian = files[0], _after_the_reform(files)
    causes: dict[Hashable, str] = {}
    names = [name for name in first.variables if name not in first.coords]
    traits = {name: _traits(first, name, gregorian) for name in names}
    for other in files[1:]:
        for name in dict.fromkeys([*names, *other.measured]):
            if name in first.variables and name in other.variables:
                cause = _difference(traits.get(name, {}), _traits(other, name, gregorian))
            else:
                cause = f"variables: only one has {name!r}"
            if cause:
                causes.setdefault(name, f"{first} and {other} differ in {cause}")
    return causes


def with_labels_alike(files: Sequence[DataFile], dims: Collection[Hashable]) -> Sequence[DataFile]:
    """Return the files with equal labels wherever theirs are the same, unless the grids differ."""
    first, gregorian = files[0], _after_the_reform(files)
    coords = [name for name in first.variables if name in first.coords]
    coords = [name for name in coords if all(dim in dims for dim in first.variables[name].dims)]
    traits = {name: _traits(first, name, gregorian) for name in coords}
    for other in files[1:]:
        causes = [
            _difference(traits[name], _traits(other, name, gregorian))
            for name in coords
            if name in other.variables
        ]
        for cause in filter(None, [*causes, mapping_difference(first.variables, other.variables)]):
            way_on = _BY_XARRAY if cause.startswith("the calendar") else ""
            raise ValueError(f"{first} and {other} differ in {cause}{way_on}")
    for name in filter(dims.__contains__, first.indexes):
        if counts_time(first.variables[name].encoding):
            files = _with_dates_alike(files, name)
        elif first.variables[name].dtype.kind in "iuf":
            files = _with_labels_snapped(files, name)
    return files


def _after_the_reform(files: Sequence[DataFile]) -> bool:
    """Tell whether all dates are so late that the two Gregorian calendars agree on them."""
    for file in files:
        for dates in map(file.variables.__getitem__, file.coords):
            if not counts_time(dates.encoding):
                continue
            if dates.dtype.kind != "M" or (not is_unread(dates) and (dates.values < REFORM).any()):
                return False
    return True


def _traits(file: DataFile, name: Hashable, gregorian: bool) -> dict[str, str]:
    """Describe what must be the same of a variable in every file."""
    variable: xr.Variable = file.variables[name]
    traits = {}
    if name not in file.coords:
        traits[f"the dimensions of {name!r}"] = listed(sorted(map(str, variable.dims)))
    calendar = variable.attrs.get("calendar")
    if counts_time(variable.encoding):
        calendar = _usual_name(str(variable.encoding.get("calendar", "standard")))
        if gregorian and calendar == "proleptic_gregorian":
            calendar = "standard"
    elif name in file.indexes and variable.size:
        traits[f"the labels of {name!r}"] = kind_of(file.indexes[name])
    units = variable.attrs.get("units")
    traits[f"the units of {name!r}"] = repr(units and str(units).strip())
    traits[f"the calendar of {name!r}"] = repr(calendar)
    return traits | {f"the {key} of {name!r}": text for key, text in _meanings(variable.attrs)}


def _meanings(attrs: dict[Any, Any]) -> Iterator[tuple[str, str]]:
    for key in filter(attrs.__contains__, _MEANINGS):
        yield key, repr(" ".join(" ".join(map(str, np.ravel(attrs[key]))).lower().split()))
    if "cell_methods" in attrs:  # means and points are spelt in many ways, and often go unsaid
        methods = _METHODS.findall(re.sub(r"\(.*?\)", "", str(attrs["cell_methods"])))
        yield "cell_methods", repr(" ".join(sorted(set(methods))) or "mean")
    if kind := re.search(r"temperature:\s*(on_scale|difference)", str(attrs.get("units_metadata"))):
        yield "units_metadata", repr(kind[1])
    multiplier = np.ravel(attrs.get("standard_error_multiplier", 1))[0]
    yield "standard_error_multiplier", str(multiplier).removesuffix(".0")


@functools.cache
def _usual_name(calendar: str) -> str:
    return str(cftime.datetime(2000, 1, 1, calendar=calendar.lower()).calendar)


def _difference(first: dict[str, str], second: dict[str, str]) -> str | None:
    for trait, value in first.items():
        if second.get(trait, value) != value:
            return f"{trait}: {value} and {second[trait]}"
    return None


def _with_labels(file: DataFile, dim: Hashable, labels: np.ndarray) -> DataFile:
    return file.assign({dim: with_values(file.variables[dim], labels)})


def _with_dates_alike(files: Sequence[DataFile], dim: Hashable) -> Sequence[DataFile]:
    if not all(dim in file.variables for file in files):
        return files
    dates = [file.variables[dim].values for file in files]
    changes = zip(files, dates, times.in_one_form(dates), strict=True)
    return [file if new is old else _with_labels(file, dim, new) for file, old, new in changes]


def _with_labels_snapped(files: Sequence[DataFile], dim: Hashable) -> Sequence[DataFile]:
    """Give files whose labels differ only by rounding the very same ones."""
    grids: list[pd.Index] = []
    owners: list[DataFile] = []
    places: list[int | None] = []
    starts = np.empty(len(files))
    for file in files:
        index = file.indexes.get(dim)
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
                known, theirs = snapped(grids[place], index)
                require_one_precision(known, theirs)
            except ValueError as error:
                raise ValueError(
                    f"{owners[place]} and {file} differ along {dim!r}: {error}"
                ) from None
            if identical(known, theirs):
                grids[place] = known
                break
        else:
            place, starts[len(grids)] = len(grids), labels[0]
            grids.append(index)
            owners.append(file)
        places.append(place)
    return [
        file
        if place is None or np.array_equal(file.indexes[dim], grids[place])
        else _with_labels(file, dim, np.asarray(grids[place]))
        for file, place in zip(files, places, strict=True)
    ]
