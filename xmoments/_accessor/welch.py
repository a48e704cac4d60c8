"""`compare`: Welch's test on the results of two jackknives."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xmoments._families.significance import welch_pvalue
from xmoments._families.statistics import NAMED
from xmoments._xarray.arrays import listed, split_units
from xmoments._xarray.inputs import matched
from xmoments._xarray.units import difference_of, unit_of


def compare(a: xr.Dataset | float, b: xr.Dataset | float = 0) -> xr.Dataset:
    """Test whether two independent samples differ, or one differs from a number.

    ``a`` and ``b`` are results of ``jackknife``, from files too. For each statistic that both hold,
    the result has the difference a - b under its name, ``{statistic}_stderr``, and the two-sided
    ``{statistic}_pvalue`` of Welch's test. ``b`` is matched to the labels of ``a`` as weights are.

    Examples
    --------
    >>> found = xmoments.compare(x.wmoments.jackknife(stats=["mean"]), 1.0)
    >>> print(found["mean"].values, found.mean_pvalue.values.round(4))
    5.0 0.1379
    """
    given = [side for side in (a, b) if isinstance(side, xr.Dataset)]
    for side in a, b:
        if not given or not (isinstance(side, xr.Dataset | Real) or np.shape(side) == ()):
            raise TypeError(
                f"compare takes results of jackknife or a number, not {type(side).__name__}"
            )
    held = [_statistics(side) for side in given]
    if not (names := [name for name in held[0] if name in held[-1]]):
        raise ValueError(
            "compare needs a statistic with its _stderr and dof on both sides, as jackknife gives "
            f"them; found {' and '.join(map(listed, held))}"
        )
    results: dict[Hashable, xr.DataArray] = {}
    for name in names:
        results |= _difference(name, held[0][name], a, b, given[0][name])
    return xr.Dataset(results)


def _statistics(results: xr.Dataset) -> dict[str, str]:
    """Map each statistic that has a standard error to the name of its degrees of freedom."""
    found = {}
    for name in (name for name in results.data_vars if isinstance(name, str)):
        prefixes = (name.removesuffix(stat) for stat in NAMED if f"_{name}".endswith(f"_{stat}"))
        for prefix in prefixes:
            if f"{name}_stderr" in results and f"{prefix}dof" in results:
                found[name] = f"{prefix}dof"
    return found


def _difference(
    name: str, dof: str, a: Any, b: Any, like: xr.DataArray
) -> dict[Hashable, xr.DataArray]:
    unit = unit_of(like.data)
    (x, first, dof1), (y, second, dof2) = (_side(side, name, dof, like) for side in (a, b))
    difference = x - y
    options: dict[str, Any] = {
        "dask": "parallelized",
        "output_dtypes": [float],
        "keep_attrs": False,
    }
    found = {
        "": difference,
        "_stderr": xr.apply_ufunc(np.hypot, first, second, **options),
        "_pvalue": xr.apply_ufunc(welch_pvalue, difference, first, second, dof1, dof2, **options),
    }
    spread = (a if isinstance(a, xr.Dataset) else b)[f"{name}_stderr"].attrs
    subject = f"the difference in {like.attrs.get('long_name', name)}"
    for suffix, title in {"": subject[4:], "_stderr": f"standard error of {subject}"}.items():
        own = found[suffix]
        own = own if unit is None else own.copy(data=type(like.data)(own.data, difference_of(unit)))
        found[suffix] = own.drop_attrs(deep=False).assign_attrs(spread, long_name=title)
    found["_pvalue"].attrs = {"long_name": f"p-value of {subject}"}
    return {name + suffix: own.transpose(*difference.dims) for suffix, own in found.items()}


def _side(side: Any, name: str, dof: str, like: xr.DataArray) -> list[xr.DataArray]:
    """Return a side's estimate, standard error and dof: bare, and labelled like the first's."""
    unit = unit_of(like.data)
    if not isinstance(side, xr.Dataset):
        number = side.m_as(unit) if unit is not None and hasattr(side, "m_as") else side
        return [xr.DataArray(own) for own in (float(number), 0.0, 1.0)]
    own = side[name]
    if set(own.dims) - set(like.dims) and set(like.dims) - set(own.dims):
        raise ValueError(
            f"{name!r} lies on {listed(like.dims)} and on {listed(own.dims)}. Is a name misspelt?"
        )
    # Saving a quantity leaves its unit as text.
    units = [
        array.attrs.get("units") if unit_of(array.data) is None else str(unit_of(array.data))
        for array in (like, own)
    ]
    converts = unit is not None and unit_of(own.data) is not None
    if not converts and None not in units and units[0] != units[1]:
        raise ValueError(f"the two sides have {name!r} in different units, {listed(units)}")
    found = []
    for key, wanted in (
        (name, unit),
        (f"{name}_stderr", converts and difference_of(unit)),
        (dof, None),
    ):
        array = side[key]
        data = array.data.m_as(wanted) if converts and wanted is not None else split_units(array)[0]
        array = matched(array.copy(data=data), like, "second results")
        shared = [dim for dim in array.dims if dim in like.indexes]
        if own.variable is not like.variable:  # labels that are the same may not be equal
            array = array.drop_vars(
                {n for d in shared if d in array.xindexes for n in array.xindexes.get_all_coords(d)}
            )
        found.append(array)
    return found
