"""Weights from the size of a coordinate's cells."""

import re
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import xarray as xr

from xmoments._algebra.state import Floats
from xmoments._blocks.inputs import Array, readable
from xmoments._labels import times
from xmoments._labels.arrays import elementwise, listed, split_units, variable_named
from xmoments._labels.attributes import referenced, standard_name_of

_AXES = {"lat": "latitude", "lon": "longitude"}
_DAYS = {"d": 1.0, "h": 1 / 24, "min": 1 / 1440, "s": 1 / 86_400}
_TIME_UNITS = re.compile(
    r"(?:(d)(?:ays?)?|(h)(?:ours?|r)?|(min)(?:utes?)?|(s)(?:ec(?:ond)?s?)?) +since"
)


def cell_weights(obj: xr.DataArray | xr.Dataset, coord: Hashable) -> xr.DataArray:
    """Return the size of a 1-D coordinate's cells, from its CF bounds.

    That is days for time, in any calendar; the difference of sines for latitude; and otherwise
    the width, wrapped for longitude. A latitude without bounds gives its cosine. Only a Dataset
    can hold bounds.

    Examples
    --------
    >>> grid = xr.Dataset(coords={"lat": [0.0, 60.0, 90.0]})
    >>> xmoments.cell_weights(grid, "lat").values.round(6)
    array([1. , 0.5, 0. ])
    """
    centres = variable_named(obj, coord, "the coordinate")
    if centres.ndim != 1:
        raise ValueError(
            f"{coord!r} lies on {listed(centres.dims)}, and only a 1-D coordinate has cell widths; "
            "use the grid's cell-area variable as weights"
        )
    name = str(coord).lower()
    axis = (standard_name_of(name, centres.attrs) or _AXES.get(name, "")).removeprefix("grid_")
    degree = np.rad2deg(1) if str(centres.attrs.get("units")).startswith("rad") else 1.0
    names = referenced(centres.variable, "bounds")
    size: Callable[..., Floats]
    if names and isinstance(obj, xr.Dataset) and names[0] in obj.variables:
        size = _measure(centres, obj.variables[names[0]], axis, degree)
        arrays = [centres.variable, *_edges(obj.variables[names[0]], centres, names[0])]
    elif axis == "latitude":
        size, arrays = partial(_cosine, degree=degree), [centres.variable]
    else:
        lost = f" ({names[0]!r} isn't here; pass the Dataset)" if names else ""
        raise ValueError(
            f"{coord!r} has no bounds{lost}. Use a cell-area variable as weights, or for monthly "
            "data time.dt.days_in_month."
        )
    lazy = next((array.chunks for array in arrays if array.chunks), None)
    plain = [
        a.to_base_variable().chunk(dict(zip(a.dims, lazy, strict=True))) if lazy else a
        for a in arrays
    ]
    sizes = elementwise(size, np.float64, *(split_units(array)[0] for array in plain))
    return xr.DataArray(sizes, centres.coords, centres.dims, "weights")


def _edges(bounds: xr.Variable, centres: xr.DataArray, name: str) -> list[xr.Variable]:
    sides = [dim for dim in bounds.dims if dim not in centres.dims]
    if bounds.ndim != 2 or len(sides) != 1 or bounds.sizes[sides[0]] != 2:
        raise ValueError(
            f"the bounds {name!r} must hold two edges for each cell along {listed(centres.dims)}, "
            f"but have sizes {dict(bounds.sizes)}; use a cell-area variable as weights"
        )
    return [bounds.isel({sides[0]: side}) for side in (0, 1)]


def _measure(
    centres: xr.DataArray, bounds: xr.Variable, axis: str, degree: float
) -> Callable[..., Floats]:
    if times.is_time(bounds.dtype):
        return _days
    if bounds.dtype.kind not in "iuf":
        raise ValueError(f"bounds of {bounds.dtype} have no size; use a cell-area variable")
    if axis == "latitude":
        return partial(_band, degree=degree)
    if axis == "longitude":
        return partial(_arc, turn=360 / degree)
    units = str(centres.attrs.get("units", centres.encoding.get("units", ""))).strip().lower()
    if found := _TIME_UNITS.match(units):
        return partial(_width, unit=_DAYS["".join(filter(None, found.groups()))])
    if " since " in units:
        raise ValueError(f"can't count days in {units!r}; decode the times and use days_in_month")
    return _width


def _floats(array: Array) -> Floats:
    return readable(array).astype(np.float64)


def _width(_: Array, first: Array, second: Array, unit: float = 1.0) -> Floats:
    return abs(_floats(second) - _floats(first)) * unit


def _days(_: Array, first: Array, second: Array) -> Floats:
    a, b = times.ticks(first), times.ticks(second)
    days = abs(b - a) / (times.DAY / times.tick_of(first.dtype))
    return np.where((a == times.NO_TIME) | (b == times.NO_TIME), np.nan, days)


def _cosine(centres: Array, degree: float) -> Floats:
    latitudes = abs(_floats(centres) * degree)
    if (latitudes > 90.001).any():
        raise ValueError(
            f"latitudes must lie within ±90 degrees, and reach {np.nanmax(latitudes):g}"
        )
    return np.sin(np.deg2rad(np.maximum(90 - latitudes, 0)))  # exactly 0 at the poles


def _band(_: Array, first: Array, second: Array, degree: float) -> Floats:
    a, b = (np.deg2rad(np.clip(_floats(edge) * degree, -90, 90)) for edge in (first, second))
    return abs(2 * np.cos((a + b) / 2) * np.sin((b - a) / 2))  # sin b - sin a, without cancelling


def _arc(centres: Array, first: Array, second: Array, turn: float) -> Floats:
    """Bounds such as (359, 1) mean the short way round, unless the centre lies on the long one."""
    width = _width(centres, first, second)
    into = (_floats(centres) - np.minimum(_floats(first), _floats(second))) % turn
    wrapped = (turn / 2 < width) & (width < turn) & ~((into > 0) & (into < width))
    return np.where(wrapped, turn - width, width)
