"""The one place that decides how results are encoded, and which grid variables go with them."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf import times
from xmoments._cf.attributes import referenced
from xmoments._engine.arrays import Either, is_lazy
from xmoments._engine.extents import Extents
from xmoments._files.dates import dates as decoded_dates
from xmoments._files.variable import Stored

#: The attributes that name a coordinate's bounds.
BOUNDS = ("bounds", "climatology")
#: The key, in the encoding of a result's times, of its periods' labels and their edges.
PERIODS = "xmoments_periods"
#: The key, in the encoding of a coordinate, that marks its cells as blocks of the source's.
COARSENED = "xmoments_coarsened"
#: The key, in the encoding of a coordinate that windows have moved along, of their `Reach`.
WINDOWS = "xmoments_windows"
_FOR_SAVING = PERIODS, COARSENED, WINDOWS
#: The key, in the encoding of a statistic by month, season or day, of its `cell_methods` as a
#: climatology: in general, and if each year gave it one step.
OVER_YEARS = "xmoments_over_years"
#: The key, in the encoding of a Dataset of results, of the variable and the statistic behind each.
MEANINGS = "xmoments_meanings"
_PACKING = {"scale_factor", "add_offset", "_Unsigned"}
_LIMITS = ("valid_range", "valid_min", "valid_max")
_DATES = xr.coders.CFDatetimeCoder()


@dataclass(frozen=True, eq=False)
class Reach:
    """The coordinates that some windows moved along, and which of their steps each one held."""

    steps: Mapping[Any, xr.Variable]
    extents: Extents

    def __deepcopy__(self, _: object) -> "Reach":
        return self  # xarray copies encodings with their variables


def bounds_of(variable: xr.Variable | Stored) -> list[str]:
    """Return the name of a coordinate's bounds, if it has any."""
    return [name for attribute in BOUNDS for name in referenced(variable, attribute)]


def without_bounds(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return attributes, or an encoding, for a coordinate whose cells are now others."""
    return {key: value for key, value in attrs.items() if key not in (*BOUNDS, PERIODS, WINDOWS)}


def grid_variables(
    obj: Either, data: Iterable[xr.Variable], coords: xr.Dataset
) -> dict[Hashable, xr.Variable]:
    """Return the data variables that map this data's grid, or bound these coordinates."""
    if not isinstance(obj, xr.Dataset):
        return {}
    wanted: dict[Hashable, tuple[Hashable, ...]] = {
        name: () for variable in data for name in referenced(variable, "grid_mapping")
    }
    for key, coord in coords.variables.items():
        # The bounds of a coordinate that groups have replaced are those of its old cells.
        if key in obj.coords and coord.dims == obj.variables[key].dims:
            for name in bounds_of(coord):
                if name in obj.variables and (axes := obj.variables[name].dims):
                    sides = [dim for dim in axes if dim not in coord.dims]
                    wanted[name] = (*coord.dims, *sides[-1:])
    grid: dict[Hashable, xr.Variable] = {}
    for key, dims in wanted.items():
        if key in obj.data_vars and key not in coords and obj[key].size:
            variable = obj.variables[key]
            # Joining files gives the joined dimension to every variable.
            variable = variable.isel({dim: 0 for dim in variable.dims if dim not in dims})
            if variable.ndim == len(dims):
                grid[key] = variable.transpose(*dims)
    return grid


def forget_storage(variable: xr.Variable) -> None:
    """Drop how a source stored a variable that is kept, and the limits that were true only then.

    Dates keep their units and calendar, which `date_encoding` tries first.
    """
    old = variable.encoding
    if "units" in old or _PACKING & old.keys():
        stale = (*_LIMITS, "actual_range") if "units" in old else _LIMITS
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in stale}
    new = {key: old[key] for key in (*BOUNDS, *_FOR_SAVING) if key in old}
    if " since " in str(old.get("units")):
        new |= {key: str(old[key]) for key in ("units", "calendar") if key in old}
        whole = np.dtype(old.get("dtype", float)).kind in "iu" and not _PACKING & old.keys()
        new["dtype"] = "int64" if whole else "float64"
    variable.encoding = new


def date_encoding(dates: Sequence[xr.Variable], wishes: Iterable[Mapping[str, Any]]) -> Any:
    """Return the first of these encodings from which all the dates read back the same, or None."""
    for wish in wishes:
        for dtype in dict.fromkeys([wish["dtype"], "float64"]):
            encoding = {key: wish[key] for key in ("units", "calendar") if key in wish}
            if all(_reads_back(variable, encoding | {"dtype": dtype}) for variable in dates):
                return encoding | {"dtype": dtype}
    return None


def _reads_back(variable: xr.Variable, encoding: dict[str, Any]) -> bool:
    dates = variable.values.ravel()
    missing = pd.isna(dates)
    if missing.any() and encoding["dtype"] == "int64":
        return False
    if not (dates := dates[~missing]).size:
        return True
    try:
        with warnings.catch_warnings(record=True):
            warnings.simplefilter("always")
            stored = _DATES.encode(xr.Variable(["time"], dates, encoding=encoding))
            theirs = np.asarray(_DATES.decode(stored).values)
            ours = decoded_dates(stored.values, np.zeros(dates.shape, bool), stored.attrs)
        # xarray picks finer units if whole numbers can't hold the dates.
        kept = stored.attrs["units"][:3] == encoding["units"].strip().lower()[:3]
        if not kept or ours is None:
            return False
        dates, *read = times.in_one_form([dates, theirs, ours])
        return all(np.array_equal(dates, back) for back in read)
    except (ValueError, TypeError, OverflowError, KeyError):
        return False


def made_storable(kept: xr.Dataset) -> xr.Dataset:
    """Return the coordinates and other variables of a result so that xarray can save them."""
    kept = kept.copy()
    indexes = kept.xindexes
    levels = {n for d in indexes for n in indexes.get_all_coords(d) if n != d}
    for name, variable in list(kept.variables.items()):
        if name not in levels and (plain := _in_numpy_dtype(variable)) is not None:
            into = kept.coords if name in kept.coords else kept
            into[name] = (variable.dims, plain, variable.attrs)
    for variable in kept.variables.values():
        if variable.__dask_graph__() is not None and is_lazy(variable.data):
            from xmoments._engine.graphs.gather import regular

            variable.data = regular(variable.data)
    _settle_dates(kept.variables)
    return kept


def _settle_dates(variables: Mapping[Any, xr.Variable]) -> None:
    """Keep the source's units only where they hold the dates exactly; bounds share them."""
    bounds = {name for variable in variables.values() for name in bounds_of(variable)}
    for name in sorted(variables, key=lambda name: name not in bounds):
        variable = variables[name]
        old, exact = variable.encoding, None
        edges = [variables[other] for other in bounds_of(variable) if other in variables]
        if "units" in old and times.is_time(variable.dtype) and variable.chunks is None:
            # Lazy dates can't be tried. Floats hold whatever bounds came in the same units.
            tried = [dates for dates in edges if dates.chunks is None]
            wish = old if len(tried) == len(edges) else old | {"dtype": "float64"}
            exact = date_encoding([variable, *tried], [wish])
        references = {key: old[key] for key in BOUNDS if old.get(key) in variables}
        hints = {key: old[key] for key in _FOR_SAVING if key in old}
        variable.encoding = references | hints | (exact or {})
        for dates in edges:
            dates.encoding = dict(exact or {})


def _in_numpy_dtype(variable: xr.Variable) -> Any:
    """Return labels that have a dtype of pandas' or NumPy's that files lack, or else None."""
    dtype = variable.dtype
    if isinstance(dtype, np.dtype):
        return variable.values.astype(object) if dtype.kind == "T" else None
    held = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
    if isinstance(held, pd.IntervalDtype | pd.DatetimeTZDtype | pd.PeriodDtype):
        return None
    values = np.asarray(variable.data, object)
    if pd.api.types.is_numeric_dtype(held):
        complete = not pd.isna(values).any()
        numbers = getattr(held, "numpy_dtype", held) if complete else float
        return np.where(pd.isna(values), np.nan, values).astype(numbers)
    return np.asarray(variable.data) if held.kind in "Mm" else values
