"""Arrays that are labelled by group, such as a period for each star."""

from typing import Any

import numpy as np
import xarray as xr

from xmoments._cf.as_read import cleaned
from xmoments._engine.arrays import is_lazy, listed
from xmoments._groups.groups import GroupDim, Groups, Unlabelled
from xmoments._groups.numbering import array_of
from xmoments._labels.comparison import kind_of, positions, snapped
from xmoments._labels.inputs import matched
from xmoments._stats.arithmetic import Array


def of_groups(
    groups: Groups, array: xr.DataArray, role: str
) -> tuple[GroupDim, xr.Variable] | None:
    """Return an array along a dimension of the groups, if it is labelled so. It may lack some."""
    coords = groups.coords
    for result in groups.results:
        # The groups that occur have one dimension, whose levels are the sets of labels.
        names = [name for name, labels in coords.items() if labels.dims == (result.name,)]
        for name in {result.name, *names}.intersection(array.dims).difference(groups.dims):
            variable = cleaned(array.variable, array.name).to_base_variable()
            if name not in coords or name not in array.indexes:
                matched(array, xr.DataArray(np.empty(result.size), dims=[name]), role)
            else:
                variable = _at_labels(variable, name, array.indexes[name], coords[name], role)
            dims = [result.name if dim == name else dim for dim in variable.dims]
            return result, xr.Variable(dims, variable.data, variable.attrs)
    return None


def _at_labels(
    variable: xr.Variable, dim: Any, index: Any, labels: xr.DataArray, role: str
) -> xr.Variable:
    wanted, offered = snapped(xr.Variable([dim], np.asarray(labels)).to_index(), index)
    if wanted.equals(offered):
        return variable
    if not offered.is_unique:
        raise ValueError(
            f"the {role} repeat {listed(index[offered.duplicated()][:4], 3)} of {dim!r}"
        )
    places = positions(wanted, offered) if kind_of(wanted) == kind_of(offered) else np.full(1, -1)
    if (places < 0).all():
        raise ValueError(
            f"the {role} and the data share no {dim!r}: they have {listed(index[:4], 3)}, "
            f"and it has {listed(wanted[:4], 3)}"
        )
    found = variable.compute().isel({dim: places})
    if (places >= 0).all():
        return found
    is_known = xr.Variable([dim], places >= 0).set_dims(found.sizes).values
    return found.copy(data=with_gaps(found.values, is_known))


def dtype_with_gaps(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return a dtype that has room for a missing value, and loses no digit of an id."""
    if dtype.kind in "fMm":
        return dtype
    return np.dtype(float if dtype.kind in "biu" and dtype.itemsize < 8 else object)


def with_gaps(values: Array, is_known: Array) -> Array:
    """Return values that are missing unless they are known."""
    out = values.astype(dtype_with_gaps(values.dtype))
    out[~is_known] = {"M": "NaT", "m": "NaT"}.get(out.dtype.kind, np.nan)
    return out


def at_points(result: GroupDim, values: Array, missing: Any) -> Unlabelled:
    """Give each point its group's value, lazily if its label is lazy."""
    codes, table = array_of(result.codes.data), np.append(values, np.array(missing, values.dtype))
    if not is_lazy(codes):
        return Unlabelled(result.codes.dims, table[codes])
    from xmoments._engine.graphs.labels import mapped

    return Unlabelled(result.codes.dims, mapped(codes, _entries, table, table.dtype))


def _entries(codes: Array, table: Array) -> Array:
    return table[codes]
