"""Weights from the size of a coordinate's cells."""

import re
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf import times
from xmoments._cf.attributes import axis_of, degrees_in, referenced
from xmoments._engine.arrays import elementwise, in_memory, listed, split_units
from xmoments._engine.checks import readable
from xmoments._labels.names import contents, variable_named
from xmoments._stats.arithmetic import Array, Floats

_DAYS = {"d": 1.0, "h": 1 / 24, "min": 1 / 1440, "s": 1 / 86_400}
_TIME_UNITS = re.compile(
    r"(?:(d)(?:ays?)?|(h)(?:ours?|r)?|(min)(?:utes?)?|(s)(?:ec(?:ond)?s?)?) +since"
)


def cell_weights(obj: xr.DataArray | xr.Dataset, coord: Hashable) -> xr.DataArray:
    """Return the size of a 1-D coordinate's cells, from its CF bounds.

    That is days for time, in any calendar; the difference of sines for latitude; and otherwise
    the width, wrapped for longitude. A latitude without bounds gives its cosine. Only a Dataset
    can hold bounds. The latitudes of a mesh or of stations say nothing of areas, and are refused.

    Examples
    --------
    >>> grid = xr.Dataset(coords={"lat": [0.0, 60.0, 90.0]})
    >>> xmoments.cell_weights(grid, "lat").values.round(6)
    array([1. , 0.5, 0. ])
    """
    if isinstance(coord, list | set) or (isinstance(coord, tuple) and coord not in obj.coords):
        raise TypeError(
            f"cell_weights takes one coordinate, not {listed(coord)}; call it for each, and "
            "multiply the results"
        )
    centres = variable_named(obj, coord, "the coordinate")
    if centres.ndim > 1:
        raise ValueError(
            f"{coord!r} lies on {listed(centres.dims)}, and only a 1-D coordinate has cell widths; "
            "use area_weights, or the grid's cell-area variable"
        )
    axis = axis_of(coord, centres.variable)
    if axis == "latitude" and centres.ndim and not _on_a_grid(obj, centres):
        raise ValueError(
            f"{coord!r} holds the latitudes of a mesh or of stations, which don't give the sizes "
            "of the cells; use the cell areas, from area_weights"
        )
    is_sigma = re.fullmatch("(atmosphere|ocean)_sigma_coordinate", axis)  # a share of the column
    if referenced(centres.variable, "formula_terms") and not is_sigma:
        raise ValueError(
            f"{coord!r} has formula_terms, so its steps aren't the thicknesses of its layers; "
            "compute those from the terms, and use them as weights"
        )
    degree = degrees_in(centres.variable)
    names = referenced(centres.variable, "bounds")
    size: Callable[..., Floats]
    if names and isinstance(obj, xr.Dataset) and names[0] in obj.variables:
        size = _measure(centres, obj.variables[names[0]], axis, degree)
        arrays = [centres.variable, *_edges(obj.variables[names[0]], centres, names[0])]
    elif axis == "latitude":
        size, arrays = partial(_cosine, degree=degree), [centres.variable]
    else:
        lost = f" ({names[0]!r} isn't here; pass the Dataset)" if names else ""
        if " since " in str(centres.attrs.get("units")):
            lost += f", and holds {contents(centres)}, not dates"
        raise ValueError(
            f"{coord!r} has no bounds{lost}. Use area_weights or a cell-area variable, or for "
            "monthly data time.dt.days_in_month."
        )
    whole = arrays[-1]
    plain = [array.to_base_variable().set_dims(whole.sizes) for array in arrays]
    if lazy := next((array.chunksizes for array in reversed(plain) if array.chunks), None):
        plain = [array.chunk(lazy) for array in plain]
    sizes = elementwise(size, np.float64, *(split_units(array)[0] for array in plain))
    # Joining files gives the joined dimension to the bounds too.
    if gained := tuple(i for i, dim in enumerate(whole.dims) if dim not in centres.dims):
        check = partial(_unchanging, name=names[0])
        sizes = elementwise(check, np.float64, sizes.min(gained), sizes.max(gained))
    if axis == "longitude" and centres.ndim and not gained:
        sizes = sizes / _repeats(arrays[0], arrays[1], arrays[2], 360 / degree)
    return xr.DataArray(sizes, centres.coords, centres.dims, "weights", _units(centres, axis))


def _units(centres: xr.DataArray, axis: str) -> dict[str, str]:
    units = str(centres.attrs.get("units", "")).strip()
    if times.is_time(centres.dtype) or " since " in units:
        return {"units": "day"}
    return {"units": units} if units and axis not in ("latitude", "longitude") else {}


def _repeats(centres: xr.Variable, first: xr.Variable, second: xr.Variable, turn: float) -> Floats:
    """Count how often an axis has each cell, as one from 0 to 360 has its first twice."""
    labels, starts, ends = (_floats(in_memory(v)) / turn for v in (centres, first, second))
    repeats = np.ones(len(labels))
    if not len(labels) or starts.shape != labels.shape:
        return repeats
    slack = 1e-3 * np.nanmin(abs(ends - starts), initial=1)
    for i in np.flatnonzero(labels - np.nanmin(labels) > 1 - slack):  # on a second turn
        gaps = np.stack([labels[i] - labels, starts[i] - starts, ends[i] - ends])
        same = (gaps[0] > 0.5) & (abs(gaps - gaps.round()) < slack).all(0)
        repeats[same] += 1
        repeats[i] += same.sum()
    return repeats


def _on_a_grid(obj: xr.DataArray | xr.Dataset, centres: xr.DataArray) -> bool:
    """Tell whether latitudes are the rows of a rectangular grid, which may have been stacked."""
    variables = (obj if isinstance(obj, xr.Dataset) else obj.coords).variables
    longitudes = [
        name
        for name, variable in variables.items()
        if variable.dims == centres.dims and axis_of(name, variable) == "longitude"
    ]
    if centres.size < 2 or (not longitudes and centres.dims == (centres.name,)):
        return True
    lat = pd.Index(in_memory(centres.variable).astype(float))
    index = obj.indexes.get(centres.dims[0])
    stacked = isinstance(index, pd.MultiIndex) and centres.name in index.names
    if not longitudes:
        return stacked or lat.is_monotonic_increasing or lat.is_monotonic_decreasing
    lon = pd.Index(in_memory(variables[longitudes[0]]).astype(float))
    if pd.MultiIndex.from_arrays([lat, lon]).nunique() == lat.nunique() * lon.nunique():
        return bool(lat.nunique() > 1 and lon.nunique() > 1) or stacked
    # A stacked grid may have lost its land, and then still has its evenly spaced levels.
    if not stacked or longitudes[0] not in index.names:  # type: ignore[union-attr]
        return False
    steps = np.diff(np.sort(index.levels[index.names.index(longitudes[0])]))  # type: ignore[union-attr]
    return not lat.is_unique and bool(np.allclose(steps, steps[:1], rtol=1e-3))


def _unchanging(least: Floats, most: Floats, name: str) -> Floats:
    if (most - least > 1e-5 * most).any():
        raise ValueError(f"the bounds {name!r} vary along another dimension; select one step of it")
    return most


def _edges(bounds: xr.Variable, centres: xr.DataArray, name: str) -> list[xr.Variable]:
    sides = [dim for dim in bounds.dims if dim not in centres.dims]
    if not sides or bounds.sizes[sides[-1]] != 2 or not set(centres.dims) <= set(bounds.dims):
        raise ValueError(
            f"the bounds {name!r} must hold two edges for each cell along {listed(centres.dims)}, "
            f"but have sizes {dict(bounds.sizes)}; use area_weights, or a cell-area variable"
        )
    return [bounds.isel({sides[-1]: side}) for side in (0, 1)]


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
    if match := _TIME_UNITS.match(units):
        return partial(_width, unit=_DAYS["".join(filter(None, match.groups()))])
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


def latitudes(angles: Array, degree: float) -> Floats:
    """Return latitudes in degrees, unless they can't be any."""
    degrees = _floats(angles) * degree
    if (abs(degrees) > 90.001).any():
        raise ValueError(
            f"latitudes must lie within ±90 degrees, and reach {np.nanmax(abs(degrees)):g}"
        )
    return degrees


def _cosine(centres: Array, degree: float) -> Floats:
    from_pole = np.maximum(90 - abs(latitudes(centres, degree)), 0)
    return np.sin(np.deg2rad(from_pole))  # exactly 0 at the poles


def _band(centres: Array, first: Array, second: Array, degree: float) -> Floats:
    latitudes(centres, degree)  # a cell that reaches over a pole is cut there, but none lies beyond
    a, b = (np.deg2rad(np.clip(_floats(edge) * degree, -90, 90)) for edge in (first, second))
    return abs(2 * np.cos((a + b) / 2) * np.sin((b - a) / 2))  # sin b - sin a, without cancelling


def _arc(centres: Array, first: Array, second: Array, turn: float) -> Floats:
    """Bounds such as (359, 1) mean the short way round, unless the centre lies on the long one."""
    width = _width(centres, first, second)
    into = (_floats(centres) - np.minimum(_floats(first), _floats(second))) % turn
    wrapped = (turn / 2 < width) & (width < turn) & ~((into > 0) & (into < width))
    return np.where(wrapped, turn - width, width)
