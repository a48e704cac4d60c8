"""Groups of consecutive points: the blocks of `coarsen` and the rows of a ragged array."""

import contextlib
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf.as_read import cleaned
from xmoments._cf.attributes import axis_of, degrees_in
from xmoments._cf.encoding import COARSENED, without_bounds
from xmoments._cf.roles import auxiliaries
from xmoments._cf.times import ticks, without_time_zone
from xmoments._engine.arrays import Either, in_memory, is_numeric, is_whole, listed
from xmoments._engine.factors import Runs
from xmoments._groups.groups import GroupDim, Groups, Unlabelled
from xmoments._labels.comparison import index_of, same
from xmoments._labels.names import require_dims, variable_named
from xmoments._stats.arithmetic import Integers

_BOUNDARIES = ("exact", "trim", "pad")


def blocks(obj: Either, windows: Mapping[Hashable, int], boundary: Any) -> Groups:
    """Return blocks of so many steps along each dimension."""
    require_dims(obj, windows)
    if boundary not in _BOUNDARIES:
        raise ValueError(f"unknown boundary {boundary!r}; use {listed(_BOUNDARIES)}")
    results = []
    for dim, window in windows.items():
        if not is_whole(window) or window < 1:
            raise ValueError(
                f"a block along {dim!r} must be a positive number of steps: {window!r}"
            )
        length = obj.sizes[dim]
        size, rest = divmod(length, window)
        if rest and boundary == "exact":
            raise ValueError(
                f"{dim!r} has length {length}, which blocks of {window} don't divide; "
                "use boundary='trim' or 'pad'"
            )
        if rest and boundary == "pad":
            size += 1
        step = int(min(window, max(1, length)))
        codes = Runs(range(0, size * step + 1, step), (length,))
        results.append(GroupDim(dim, Unlabelled((dim,), codes), int(size)))
    if boundary == "pad":  # xarray would build all the padding
        windows = {dim: min(window, max(1, obj.sizes[dim])) for dim, window in windows.items()}
    return Groups(tuple(windows), tuple(results), _block_centres(obj, windows, boundary))


def _block_centres(obj: Either, windows: Mapping[Hashable, int], boundary: Any) -> xr.Coordinates:
    """Average the coordinates as xarray does. Text, flags and bounds have no average."""
    coords = obj.coords.to_dataset()
    skipped, centres = auxiliaries(coords.variables), {}
    for name, variable in coords.variables.items():
        steps = {dim: window for dim, window in windows.items() if dim in variable.dims}
        if steps and name not in skipped:
            with contextlib.suppress(TypeError):
                centres[name] = _averaged(variable.to_base_variable(), steps, boundary)
            if is_numeric(variable) and axis_of(name, variable) in ("longitude", "rlon", "ra"):
                centres[name].data = _mean_angles(variable.to_base_variable(), steps, boundary).data
    return xr.Dataset(coords=centres).coords


def _averaged(variable: xr.Variable, windows: Mapping[Hashable, int], boundary: Any) -> xr.Variable:
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        utc = _averaged(without_time_zone(xr.DataArray(variable)).variable, windows, boundary)
        mean = pd.DatetimeIndex(utc.values, tz="UTC").tz_convert(variable.dtype.tz)
    elif is_numeric(variable) or variable.dtype.kind in "Mm":
        mean = variable.coarsen(windows, "mean", boundary, "left").data
    elif variable.dtype.kind == "O" and variable.size:  # xarray can't pad cftime's dates
        dates = variable.values
        elapsed = variable.copy(data=ticks(dates) - ticks(dates.ravel()[:1]))
        steps = elapsed.coarsen(windows, "mean", boundary, "left").values.round()
        mean = dates.flat[0] + steps.astype("m8[us]").astype(object)
    else:
        raise TypeError(f"{variable.dtype} has no average")
    attrs, encoding = without_bounds(variable.attrs), without_bounds(variable.encoding)
    return xr.Variable(variable.dims, mean, attrs, encoding | {COARSENED: True})


def _mean_angles(
    angles: xr.Variable, windows: Mapping[Hashable, int], boundary: Any
) -> xr.Variable:
    """Average each block with the circle cut where the block isn't."""
    turn = 360 / degrees_in(angles)

    def mean_and_range(cut: xr.Variable) -> tuple[xr.Variable, xr.Variable, xr.Variable]:
        mean, low, high = (
            cut.coarsen(windows, how, boundary, "left") for how in ("mean", "min", "max")
        )
        return mean, low, high - low

    best, lowest, narrowest = mean_and_range(angles)
    start = (lowest < 0) * (-turn / 2)  # the range of longitudes that the block uses
    for cut in 0, -turn / 2:
        mean, _, width = mean_and_range((angles - cut) % turn + cut)
        is_better = (width < narrowest - 1e-3 * turn) & (width < turn / 2)
        best = best.where(~is_better, ((mean - start) % turn + start).astype(best.dtype))
        narrowest = narrowest.where(~is_better, width)
    return best


def rows(obj: Either, row_size: xr.DataArray | Hashable) -> Groups:
    """Return the rows of a CF contiguous ragged array."""
    if isinstance(row_size, xr.DataArray):
        row_sizes = row_size
    elif isinstance(row_size, Hashable):
        row_sizes = variable_named(obj, row_size, "row_size")
    else:
        raise TypeError(f"row_size must be a DataArray or a name, not {type(row_size).__name__}")
    (dim, sizes), row = cut_by(obj, row_sizes), row_sizes.dims[0]
    codes = Runs(np.append(0, np.cumsum(sizes)), (obj.sizes[dim],))
    return Groups((dim,), (GroupDim(row, Unlabelled((dim,), codes), len(sizes)),), row_sizes.coords)


def cut_by(obj: Either, row_size: xr.DataArray) -> tuple[Hashable, Integers]:
    """Return the dimension that the sizes of rows cut, and those sizes, checked."""
    if row_size.ndim != 1 or not is_numeric(row_size):
        raise ValueError(
            f"row_size must be 1-D numbers, not {row_size.dtype} on {listed(row_size.dims)}"
        )
    (row,) = row_size.dims
    others = [dim for dim in obj.dims if dim != row]
    dim = row_size.attrs.get("sample_dimension", others[0] if len(others) == 1 else None)
    if dim is None:
        raise ValueError(
            f"can't tell which of {listed(others)} the rows cut; name it in the attribute "
            "sample_dimension of row_size"
        )
    require_dims(obj, [dim])
    labels, theirs = index_of(obj, row), index_of(row_size, row)
    if labels is not None and theirs is not None and not same(labels, theirs):
        raise ValueError(f"row_size and the data have different labels along {row!r}")

    sizes = np.ma.filled(in_memory(cleaned(row_size.variable, row_size.name)).astype(float), np.nan)
    sizes = np.nan_to_num(sizes, posinf=-1)  # CF leaves unused rows missing
    if (bad := sizes[(sizes < 0) | (sizes % 1 != 0)]).size:
        raise ValueError(f"row_size must hold whole numbers from 0 up, not {listed(bad[:4], 3)}")
    is_short = sizes.sum() < obj.sizes[dim]
    if sizes.sum() != obj.sizes[dim] and not (is_short and _is_unused(obj, row_size, dim, sizes)):
        raise ValueError(
            f"row_size adds up to {sizes.sum():.0f}, but {dim!r} has length {obj.sizes[dim]}"
        )
    return dim, sizes.astype(np.int64)


def _is_unused(obj: Either, row_size: xr.DataArray, dim: Hashable, sizes: Any) -> bool:
    """Tell room that a file has left for later from the points of rows that were cut away."""
    if row_size.encoding.get("original_shape") == row_size.shape:
        return True
    arrays = obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]
    rests = [own.isel({dim: slice(int(sizes.sum()), None)}) for own in arrays if dim in own.dims]
    return all(cleaned(own.variable, own.name).isnull().all() for own in rests)
