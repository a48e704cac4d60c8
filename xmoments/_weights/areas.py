"""Weights from the areas of a grid's cells."""

import re
from collections.abc import Collection, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf.as_read import cleaned
from xmoments._cf.attributes import axis_of, degrees_in, referenced
from xmoments._cf.roles import auxiliaries
from xmoments._cf.units import units_of_weights
from xmoments._engine.arrays import Either, in_memory, is_lazy, listed, split_units
from xmoments._engine.checks import readable
from xmoments._stats.arithmetic import Array, Floats
from xmoments._weights.cells import cell_weights, latitudes
from xmoments._weights.halos import without_halo

#: Of the Earth, in metres, so that computed areas have the scale of those that files hold.
_RADIUS = 6_371_000.0

#: The key, in the encoding of an axis that a selection has cut, of the labels that it had.
WHOLE_AXIS = "xmoments_whole_axis"

#: By a variable of ROMS, WRF, POP, MPAS and NEMO.
_OF_MODELS = {
    "pm": "1 / (pm * pn)",
    "MAPFAC_M": "MAPFAC_M ** -2",
    "TAREA": "TAREA",
    "areaCell": "areaCell",
    "e1t": "e1t * e2t",
}

Variables = Mapping[Any, Any]


def area_weights(obj: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Return the areas of the cells of any grid.

    They come from the variable that ``cell_measures`` names, if it is there; else from the
    corners of the cells, as on curvilinear grids and meshes; else from 1-D latitudes and
    longitudes, rotated ones too. Computed areas are in m² on a sphere the size of the Earth.
    Only a Dataset can hold corners and bounds. Where the edges of a grid repeat other cells, the
    outer copies have an area of zero.

    Examples
    --------
    >>> grid = xr.Dataset(coords={"lat": [-60.0, 0, 60], "lon": [0.0, 180]})
    >>> areas = xmoments.area_weights(grid)
    >>> (areas.sum("lon") / areas.sum()).values.round(6)
    array([0.25, 0.5 , 0.25])
    """
    if not isinstance(obj, xr.DataArray | xr.Dataset):
        raise TypeError(f"expected a DataArray or a Dataset, not {type(obj).__name__}")
    if isinstance(obj, xr.Dataset):
        roles = auxiliaries(obj.variables)
        data = [obj.variables[name] for name in obj.data_vars if name not in roles]
        return _areas_from(obj, _area_sources(obj.variables, data))
    return _areas_from(obj, _area_sources(obj.coords.variables, [obj.variable]))


def _area_measures(data: Collection[Any]) -> list[str]:
    """Return the variables that these name as their cells' areas."""
    texts = (str(v.attrs.get("cell_measures", v.encoding.get("cell_measures", ""))) for v in data)
    matches = (re.search(r"(?:\barea:\s*|^\s*(?=area\w*\s*$))([^\s:]+)", text) for text in texts)
    return list(dict.fromkeys(match[1].rpartition("/")[2] for match in matches if match))


def _area_sources(variables: Variables, data: Collection[Any]) -> tuple[Hashable, ...]:
    """Name the variable of areas for some data, or else its latitude and longitude."""
    named = _area_measures(data)
    sources: list[tuple[Hashable, ...]] = [(name,) for name in named if name in variables]
    lats, lons = (_positions(variables, data, axis) for axis in ("latitude", "longitude"))
    pairs = [(lat, lon) for lat in lats for lon in lons]
    together = [p for p in pairs if set(variables[p[0]].dims) == set(variables[p[1]].dims)]
    edges = {name: _edge_count(variables, name) for name in (*lats, *lons)}
    sources = sources or [pair for pair in together if edges[pair[0]] == edges[pair[1]] > 2]
    sources = sources or [
        (lat, lon)
        for lat, lon in pairs
        if max(variables[lat].ndim, variables[lon].ndim) == 1
        and ((lat, lon) not in together or edges[lat] == edges[lon] == 2)
    ]
    if len(sources) > 1:
        raise ValueError(
            f"the variables lie on several grids, of {listed(sources[0])} and of "
            f"{listed(sources[1])}; select those of one"
        )
    if not sources:
        lacking = [f"the area variable {listed(named)}" if named else "cell_measures"]
        if pairs:
            lacking.append(f"the corners (CF bounds) of {listed(pairs[0])}, which aren't axes")
        else:
            lacking.append("a longitude" if lats else "a latitude" if lons else "coordinates")
        raise ValueError(
            f"found no cell areas, for want of {' and of '.join(lacking)}. Areas come from an "
            "area variable, from corners in a Dataset, or from axes of latitude and longitude"
            + own_areas_in(variables)
        )
    return sources[0]


def own_areas_in(names: Collection[Hashable]) -> str:
    """Return the end of a message. Only the user knows on which of a model's grids the data is."""
    found = [weights for name, weights in _OF_MODELS.items() if name in names]
    return f". At the cells' centres, this model's weights are {found[0]}" if found else ""


def _positions(variables: Variables, data: Collection[Any], axis: str) -> list[Hashable]:
    roles = auxiliaries(variables)
    return [
        name
        for name, variable in variables.items()
        if (axis_of(name, variable) == axis or name == f"r{axis[:3]}")
        and name not in roles
        and (not data or any(set(variable.dims) <= set(values.dims) for values in data))
    ]


def _bounds(variables: Variables, name: Hashable) -> Any:
    return next(
        (variables[n] for n in referenced(variables[name], "bounds") if n in variables), None
    )


def _edge_count(variables: Variables, name: Hashable) -> int:
    bounds = _bounds(variables, name)
    sides = [] if bounds is None else [d for d in bounds.dims if d not in variables[name].dims]
    return int(bounds.sizes[sides[-1]]) if sides else 0


def _areas_from(obj: Either, sources: tuple[Hashable, ...]) -> xr.DataArray:
    """Return the areas that `_area_sources` has found the variables for."""
    variables = (obj if isinstance(obj, xr.Dataset) else obj.coords).variables
    first = obj[sources[0]]
    if len(sources) == 1:
        return stored_areas(first, variables)
    if _edge_count(variables, sources[0]) > 2:
        corners = [_corners(variables, name, first.dims) for name in sources]
        area = partial(_polygon, [degrees_in(variables[name]) for name in sources])
        areas = xr.apply_ufunc(
            area,
            *corners,
            input_core_dims=[[_CORNER]] * 2,
            dask="parallelized",
            output_dtypes=[float],
        )
        areas = without_halo(areas, *(variables[name] for name in sources))
        return xr.DataArray(areas.data, first.coords, first.dims, "weights", {"units": "m2"})
    bands, arcs = map(partial(_extents, variables), sources, ("latitude", "longitude"))
    areas = bands * arcs * (np.deg2rad(degrees_in(variables[sources[1]])) * _RADIUS**2)
    coords = {n: c for n, c in obj.coords.items() if set(c.dims) <= set(areas.dims)}
    return xr.DataArray(areas.data, coords, areas.dims, "weights", {"units": "m2"})


def stored_areas(areas: xr.DataArray, variables: Variables) -> xr.DataArray:
    """Return a variable of areas as weights. The grid's positions are among `variables`."""
    plain = xr.Variable(areas.dims, split_units(cleaned(areas.variable, areas.name))[0])
    plain = plain.astype(float)
    lats, lons = (_positions(variables, [plain], axis) for axis in ("latitude", "longitude"))
    pairs = [(variables[lat], variables[lon]) for lat in lats for lon in lons]
    if pairs := [(lat, lon) for lat, lon in pairs if lat.ndim == 2 and lat.dims == lon.dims]:
        plain = without_halo(plain, *pairs[0])
    attrs = {"units": units} if (units := units_of_weights(areas, areas)) else {}
    return xr.DataArray(plain.data, areas.coords, areas.dims, "weights", attrs)


_CORNER = "__xmoments_corner__"


def _corners(variables: Variables, name: Hashable, dims: tuple[Hashable, ...]) -> xr.Variable:
    bounds = _bounds(variables, name)
    *gained, side = (dim for dim in bounds.dims if dim not in dims)
    # Joining files gives the joined dimension to the bounds too.
    data = split_units(bounds.isel(dict.fromkeys(gained, 0)).transpose(*dims, side))[0]
    return xr.Variable((*dims, _CORNER), data.rechunk({-1: -1}) if is_lazy(data) else data)


def _polygon(degrees: list[float], lats: Array, lons: Array) -> Floats:
    """Return the areas inside great circles between corners, some of which may be missing."""
    lat = np.deg2rad(latitudes(lats, degrees[0]))
    lon = np.deg2rad(readable(lons).astype(float) * degrees[1])
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    known = np.isfinite(points).all(-1)
    corners = list(np.moveaxis(points, -2, 0))
    for _ in range(2):  # a missing corner repeats the one before it, and so adds no area
        for i, corner in enumerate(corners):
            corners[i] = np.where(
                np.isfinite(corner).all(-1, keepdims=True), corner, corners[i - 1]
            )
    area: Any = abs(
        sum(_triangle(corners[0], *corners[i : i + 2]) for i in range(1, len(corners) - 1))
    )
    if len(corners) == 4:
        # Four corners given row by row cross over. They turn left twice and right twice.
        turns = np.array([_triangle(corners[i - 2], corners[i - 1], corners[i]) for i in range(4)])
        crossed = (turns != 0).all(0) & (np.sign(turns).sum(0) == 0)
        area = np.where(crossed, abs(turns).sum(0) / 2, area)
    return np.where(known.sum(-1) > 2, area * _RADIUS**2, np.nan)


def _triangle(a: Floats, b: Floats, c: Floats) -> Floats:
    """Return the signed solid angle, by the formula of Van Oosterom and Strackee (1983)."""
    volume = np.vecdot(a, np.cross(b - a, c - a))  # of differences, or small cells would cancel
    return 2 * np.arctan2(volume, 1 + np.vecdot(a, b) + np.vecdot(b, c) + np.vecdot(c, a))


def _extents(variables: Variables, name: Hashable, axis: str) -> xr.Variable:
    """Return the differences of sines of latitudes, or the widths of longitudes."""
    centres, bounds = variables[name], _bounds(variables, name)
    degree = degrees_in(centres)
    if bounds is None:
        edges = _edges_without_bounds(name, centres, axis)
        bounds = xr.Variable((*centres.dims, _CORNER), edges.reshape(*centres.shape, 2) / degree)
    attrs = {"standard_name": axis, "bounds": "edges", "units": "radians" * (degree != 1)}
    alone = xr.Dataset({"edges": bounds}, {name: (centres.dims, centres.data, attrs)})
    return cell_weights(alone, name).variable


def _edges_without_bounds(name: Hashable, centres: xr.Variable, axis: str) -> Floats:
    """Return edges in degrees, halfway to each cell's neighbours, which may have been cut away."""
    labels = in_memory(centres).astype(float).ravel()
    whole = pd.unique(np.asarray(centres.encoding.get(WHOLE_AXIS, labels), float))
    if not np.isin(labels, whole).all():
        whole = pd.unique(labels)
    if len(whole) == 1:
        way_on = "cell_weights of the latitude" if axis == "longitude" else "no weights"
        raise ValueError(
            f"{name!r} has one label and no bounds, so its cells have no known size. Take the "
            f"areas before selecting it, give it CF bounds, or use {way_on}"
        )
    edges = _halfway(whole * degrees_in(centres), axis == "longitude")
    return edges[pd.Index(whole).get_indexer(labels)]


def _halfway(centres: Floats, wrapped: bool) -> Floats:
    """Return edges halfway between the centres of an axis, in degrees."""
    centres = np.unwrap(centres, period=360) if wrapped else centres
    order = np.argsort(centres)
    steps = np.diff(centres[order]) if len(centres) > 1 else np.ones(1)
    # A long step between two like ones is a gap that a selection has left.
    before, after = steps[:-2], steps[2:]
    is_gap = (steps[1:-1] > 1.5 * before) & (abs(after - before) <= 0.05 * before)
    steps[1:-1] = np.where(is_gap, before, steps[1:-1])
    below, above = (
        np.append(steps[0], steps)[: len(order)],
        np.append(steps, steps[-1])[: len(order)],
    )
    edges = np.empty((len(centres), 2))
    edges[order] = centres[order, None] + np.stack([-below, above], 1) / 2
    return edges
