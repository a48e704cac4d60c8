"""Finds the cells that an ocean grid repeats along its edges, where it wraps round or folds."""

from functools import partial

import numpy as np
import xarray as xr

from xmoments._cf.attributes import degrees_in
from xmoments._engine.checks import readable
from xmoments._stats.arithmetic import Array, Floats

#: A halo and the cells that it copies lie within so many steps of an edge.
_RIM = 8
#: A position that more cells share than this is a stand-in, as for land that was left out.
_MOST_COPIES = 6


def without_halo(areas: xr.Variable, lats: xr.Variable, lons: xr.Variable) -> xr.Variable:
    """Return areas with zero for the outer copies of a cell, which are those that files mask."""
    if lats.ndim != 2 or not lats.size:
        return areas
    positions = [angles.to_base_variable() * degrees_in(angles) for angles in (lats, lons)]
    grid = list(lats.dims)
    once = xr.apply_ufunc(
        np.vectorize(_counted_once, [float], signature="(j,i),(j,i),(j,i)->(j,i)"),
        areas,
        *positions,
        input_core_dims=[grid] * 3,
        output_core_dims=[grid],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    return once.transpose(*areas.dims)


def _counted_once(areas: Floats, lats: Array, lons: Array) -> Floats:
    from scipy.spatial import KDTree

    lats, lons = (readable(angles).astype(float) for angles in (lats, lons))
    rows, columns = np.mgrid[: len(lats), : lats.shape[1]]
    depths = np.minimum(rows, rows[::-1]), np.minimum(columns, columns[:, ::-1])
    near_edge = np.minimum(*depths) < _RIM
    cells = np.flatnonzero(near_edge & (areas > 0) & (abs(lats) <= 90) & np.isfinite(lons))
    if len(cells) < 2:
        return areas
    # Longitudes wrap round. Taken twice, the remainder of a tiny negative one isn't 360.
    points = np.column_stack([lats.flat[cells] + 90, lons.flat[cells] % 360 % 360])
    spacing = np.median(np.hypot(*np.diff(points, axis=0).T))
    nearest = partial(KDTree(points, boxsize=360).query, distance_upper_bound=1e-3 * spacing)
    _, copies = nearest(points, _MOST_COPIES + 1)

    # The innermost copy comes first, and of those alike the earliest. The last rank is for none.
    depth = np.ravel(np.minimum(depths, _RIM).sum(0))[cells]
    ranks = np.append(np.argsort(np.argsort(-depth, kind="stable")), len(cells))
    is_outer = (ranks[copies].min(1) < ranks[:-1]) & (copies[:, -1] == len(cells))
    once = areas.copy()
    once.flat[cells[is_outer]] = 0
    return once
