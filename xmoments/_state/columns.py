"""Stores any coordinate as variables of numbers or text, with a recipe to read it back."""

import json
import re
from collections.abc import Hashable
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf import times
from xmoments._engine.arrays import is_lazy
from xmoments._state.json_values import cftime_date, from_json, object_array, to_json

Recipe = dict[str, Any]

_CF_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


class Columns:
    """Collects variables under distinct names that NetCDF and Zarr both accept."""

    def __init__(self) -> None:
        self.variables: dict[str, xr.Variable] = {}
        self._taken: set[str] = set()

    def new_name(self, wish: Hashable, suffixes: tuple[str, ...] = ("",)) -> str:
        """Reserve a name like the wish, with each of the suffixes."""
        name = re.sub(r"[^A-Za-z0-9_]", "_", str(wish))[:200].lstrip("_") or "data"
        # Some file systems, and so Zarr stores, don't tell upper from lower case.
        while self._taken & (wanted := {(name + suffix).lower() for suffix in suffixes}):
            name += "_"
        self._taken |= wanted
        return name

    def add(self, name: str, dims: tuple[str, ...], data: Any) -> Recipe:
        """Store an array under a reserved name, and return its recipe."""
        if isinstance(data, pd.Index):
            data = data.to_numpy() if isinstance(data.dtype, np.dtype) else data.array
        if isinstance(data.dtype, np.dtype):
            recipe, data, attrs = _plain(data)
            self.variables[name] = xr.Variable(dims, data, attrs)
            return {"variable": name, **recipe}

        match data.dtype:
            case pd.IntervalDtype():
                ends = {"left": data.left, "right": data.right}
                parts = {
                    k: self.add(self.new_name(f"{name}_{k}"), dims, v) for k, v in ends.items()
                }
                return {"kind": "interval", "closed": data.closed, **parts}
            case pd.CategoricalDtype():
                table = self.new_name(f"{name}_category")
                return {
                    "kind": "category",
                    "ordered": bool(data.ordered),
                    "codes": self.add(name, dims, data.codes),
                    "categories": self.add(table, (table,), data.categories),
                }
            case pd.DatetimeTZDtype():
                utc = self.add(name, dims, data.tz_convert(None).to_numpy())
                return {"kind": "zoned", "zone": _zone_name(data.tz), "utc": utc}
        items = self.add(name, dims, data.to_numpy(object, na_value=None))
        return {"kind": "pandas", "dtype": str(data.dtype), "items": items}


def _zone_name(zone: Any) -> str:
    """Return a name that pandas reads. The instants don't depend on it, so UTC will do at worst."""
    file = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]  # dateutil's zones
    for name in str(zone), file:
        try:
            pd.DatetimeTZDtype(tz=name)
        except (KeyError, ValueError, TypeError, LookupError):
            continue
        return name
    return "UTC"


def _plain(data: Any) -> tuple[Recipe, Any, dict[str, str]]:
    """Return a recipe, what to store, and the CF attributes that let other tools read dates."""
    dtype: Any = np.dtype(object) if data.dtype.kind == "T" else data.dtype.newbyteorder("=")
    recipe = {"kind": "number", "dtype": dtype.str}
    if dtype.kind in "biuf":
        wider = {"b1": "i1", "f2": "f4", "f16": "f8"}.get(dtype.str[1:], dtype)
        return recipe, data.astype(wider), {}
    data = data.compute() if is_lazy(data) else data
    if dtype.kind in "Mm":
        attrs = {"long_name": f"duration in {_CF_UNITS[np.datetime_data(dtype)[0]]}"}
        if dtype.kind == "M":
            attrs = _since_1970(np.datetime_data(dtype)[0], "proleptic_gregorian")
        return recipe | {"kind": "ticks"}, times.ticks(data), attrs

    items = data.ravel().tolist()
    if items and all(isinstance(item, cftime.datetime) for item in items):
        calendars = {(item.calendar, item.has_year_zero) for item in items}
        if len(calendars) == 1:
            ((calendar, year_zero),) = calendars
            recipe = {"kind": "cftime", "calendar": calendar, "has_year_zero": year_zero}
            return recipe, times.ticks(data), _since_1970("us", calendar)
    is_text = all(isinstance(item, str) and item.isprintable() and item for item in items)
    if not is_text:
        items = [json.dumps(to_json(item, strict=True)) for item in items]
    stored = object_array(items).reshape(data.shape) if items else np.zeros(data.shape, np.int8)
    return recipe | {"kind": "text" if is_text else "json"}, stored, {}


def _since_1970(unit: str, calendar: str) -> dict[str, str]:
    return {"units": f"{_CF_UNITS[unit]} since 1970-01-01", "calendar": calendar}


def read(recipe: Recipe, stored: xr.Dataset) -> tuple[tuple[Hashable, ...], Any]:
    """Return the stored dimensions and the array of a recipe."""
    if "variable" in recipe:
        variable = stored.variables[recipe["variable"]]
        return variable.dims, _read_plain(recipe, variable.values)

    parts = {key: read(part, stored) for key, part in recipe.items() if isinstance(part, dict)}
    dims = next(dims for key, (dims, _) in parts.items() if key != "categories")
    arrays = {key: data if data.ndim else data.reshape(1) for key, (_, data) in parts.items()}
    data: Any
    match recipe["kind"]:
        case "interval":
            data = pd.IntervalIndex.from_arrays(arrays["left"], arrays["right"], recipe["closed"])
        case "category":
            data = pd.Categorical.from_codes(
                arrays["codes"], arrays["categories"], recipe["ordered"]
            )
        case "zoned":
            data = pd.DatetimeIndex(arrays["utc"], tz="UTC").tz_convert(recipe["zone"])
        case _:
            data = pd.array(arrays["items"], dtype=recipe["dtype"])
    return dims, pd.Index(data) if dims else object_array(list(data)).reshape(())


def _read_plain(recipe: Recipe, data: Any) -> Any:
    """Read a variable as it is stored, or as xarray has decoded it."""
    match recipe["kind"]:
        case "cftime":
            ticks = times.ticks(data.astype("M8[us]") if data.dtype.kind == "M" else data)
            epoch = cftime_date([1970, 1, 1], recipe["calendar"], recipe["has_year_zero"])
            return np.asarray(epoch + ticks.astype("m8[us]").astype(object), object)
        case "ticks" if data.dtype.kind == "O":
            data = times.ticks(data).astype("M8[us]")
        case "json":
            items = [from_json(json.loads(item)) for item in data.ravel().tolist()]
            data = object_array(items).reshape(data.shape)
        case "text":
            data = data.astype(object)
    return data.astype(recipe["dtype"])
