"""`compare` tests the results of jackknives, and `adjust_pvalues` allows for testing many."""

from collections.abc import Hashable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xmoments._cf.units import difference_of, unit_of
from xmoments._engine.arrays import Dims, Labelled, is_numeric, listed, split_units
from xmoments._labels.inputs import matched
from xmoments._labels.names import dims_named
from xmoments._stats import intervals
from xmoments._stats.arithmetic import Floats
from xmoments._stats.intervals import Estimate, Scale, Tails
from xmoments._stats.request import TAILS
from xmoments._stats.statistics import NAMED, Statistic, with_number

_OF_A_USER = Statistic("", 0, None, "")


def compare(a: xr.Dataset | float, b: xr.Dataset | float = 0) -> xr.Dataset:
    """Test whether two independent samples differ, or one differs from a number.

    ``a`` and ``b`` are results of ``jackknife``, from files too. For each statistic that both hold,
    the result has the difference a - b under its name, ``{statistic}_stderr``, ``{statistic}_dof``
    and the two-sided ``{statistic}_pvalue``. Against a number, that is below 0.05 exactly when the
    95% interval misses the number. ``b`` is matched to the labels of ``a`` as weights are.

    Examples
    --------
    >>> found = xmoments.compare(x.wmoments.jackknife(stats=["mean"], independent=True), 1.0)
    >>> print(found["mean"].values, found.mean_pvalue.values.round(4))
    5.0 0.1379
    """
    samples = [side for side in (a, b) if isinstance(side, xr.Dataset)]
    for side in a, b:
        if not samples or not (isinstance(side, xr.Dataset | Real) or np.shape(side) == ()):
            raise TypeError(
                f"compare takes results of jackknife or a number, not {type(side).__name__}"
            )
    held = [_statistics(side) for side in samples]
    if not (names := [name for name in held[0] if name in held[-1]]):
        raise ValueError(
            "compare needs a statistic with its _stderr and dof on both sides, as jackknife gives "
            f"them; found {' and '.join(map(listed, held))}"
        )
    results: dict[Hashable, xr.DataArray] = {}
    for name in names:
        results |= _difference(name, held[0][name], a, b)
    return xr.Dataset(results)


def _statistics(results: xr.Dataset) -> dict[str, str]:
    """Map each variable that has a standard error to its statistic, or to "" if it is a user's."""
    names = [name for name in results.data_vars if isinstance(name, str)]
    of_parts = {
        name for name in names if name.endswith("dof") and f"{name[:-3]}stderr" not in names
    }
    statistics = {}
    for name in (name for name in names if f"{name}_stderr" in names):
        endings = (name.split("_", i)[-1] for i in range(name.count("_") + 1))
        known = [stat for stat in endings if _row_of(stat)]
        # The name of a user's function may only end as that of a statistic does.
        known = [
            stat for stat in known if not of_parts or f"{name.removesuffix(stat)}dof" in of_parts
        ]
        if f"{name}_dof" in names or (known and of_parts):
            statistics[name] = known[0] if known else ""
    return statistics


def _row_of(stat: str) -> Statistic | None:
    return NAMED.get(stat) or with_number(stat)


def _difference(name: str, stat: str, a: Any, b: Any) -> dict[Hashable, xr.DataArray]:
    samples = [side for side in (a, b) if isinstance(side, xr.Dataset)]
    like, row = samples[0][name], _row_of(stat) or _OF_A_USER
    scale = row.scale or Scale()
    # Results that were saved without the tails are compared on the plain scale.
    needed = [f"{name}_dof", *([f"{name.removesuffix(stat)}tails"] if scale.stretch else [])]
    if not all(key in side for side in samples for key in needed):
        scale = Scale()
    sides = [_side(side, name, row, stat, like) for side in samples]
    number = next((side for side in (a, b) if not isinstance(side, xr.Dataset)), None)
    unit = unit_of(like.data)
    if number is None:
        difference, test = sides[0][0] - sides[1][0], partial(_of_two, scale)
    else:
        number = float(
            number.m_as(unit) if unit is not None and hasattr(number, "m_as") else number
        )
        difference = sides[0][0] - number if samples[0] is a else number - sides[0][0]
        test = partial(_of_one, scale, number)
        ends = [samples[0].get(f"{name}_{end}") for end in ("low", "high")]
        if row.share and ends[0] is not None and ends[1] is not None:
            test = partial(_by_ends, float(ends[0].attrs.get("confidence", 0.95)), number)
            sides[0][3:] = (end.copy(data=split_units(end)[0]) for end in (ends[0], ends[1]))
    stderr, dof, pvalue = xr.apply_ufunc(
        test,
        *(array for side in sides for array in side),
        output_core_dims=[[]] * 3,
        dask="parallelized",
        output_dtypes=[float] * 3,
        keep_attrs=False,
    )

    subject = f"difference in {like.attrs.get('long_name', name)}"
    results = {"": difference, "_stderr": stderr}
    for suffix, title in {"": subject, "_stderr": f"standard error of the {subject}"}.items():
        array = results[suffix].drop_attrs(deep=False)
        if unit is not None:
            array = array.copy(data=type(like.data)(array.data, difference_of(unit)))
        results[suffix] = array.assign_attrs(samples[0][f"{name}_stderr"].attrs, long_name=title)
    results["_dof"] = dof.assign_attrs(long_name=f"degrees of freedom of the {subject}")
    results["_pvalue"] = pvalue.assign_attrs(long_name=f"p-value of the {subject}")
    return {name + suffix: array.transpose(*difference.dims) for suffix, array in results.items()}


def _estimate(arrays: tuple[Floats, ...]) -> Estimate:
    value, stderr, dof, *tails = arrays
    return Estimate(value, stderr, dof, Tails(*tails))


def _of_one(scale: Scale, number: float, *arrays: Floats) -> tuple[Floats, ...]:
    sample = _estimate(arrays)
    return sample.stderr, sample.dof, intervals.pvalue_of_number(scale, sample, number)


def _by_ends(confidence: float, number: float, *arrays: Floats) -> tuple[Floats, ...]:
    value, stderr, dof, low, high = arrays
    return (
        stderr,
        dof,
        intervals.pvalue_by_ends(Estimate(value, stderr, dof), low, high, confidence, number),
    )


def _of_two(scale: Scale, *arrays: Floats) -> tuple[Floats, ...]:
    first, second = _estimate(arrays[: len(arrays) // 2]), _estimate(arrays[len(arrays) // 2 :])
    pvalue, dof = intervals.pvalue_of_two(scale, first, second)
    return np.hypot(first.stderr, second.stderr), dof, pvalue


def _side(
    side: xr.Dataset, name: str, row: Statistic, stat: str, like: xr.DataArray
) -> list[xr.DataArray]:
    """Return the arrays of a side's `Estimate`: bare, and labelled like the first's."""
    value, unit, prefix = side[name], unit_of(like.data), name.removesuffix(stat)
    if set(value.dims) - set(like.dims) and set(like.dims) - set(value.dims):
        raise ValueError(
            f"{name!r} lies on {listed(like.dims)} and on {listed(value.dims)}. Is a name misspelt?"
        )
    # Saving a quantity leaves its unit as text.
    units = [
        array.attrs.get("units") if unit_of(array.data) is None else str(unit_of(array.data))
        for array in (like, value)
    ]
    converts = unit is not None and unit_of(value.data) is not None
    if not converts and None not in units and units[0] != units[1]:
        raise ValueError(f"the two sides have {name!r} in different units, {listed(units)}")

    def bare(key: str, wanted: Any = None) -> xr.DataArray:
        array = side[key]
        data = array.data.m_as(wanted) if converts and wanted is not None else split_units(array)[0]
        array = matched(array.copy(data=data), like, "second results")
        if value.variable is like.variable:
            return array
        # Labels that are the same may not be equal.
        shared = [dim for dim in array.dims if dim in like.indexes and dim in array.xindexes]
        return array.drop_vars({n for dim in shared for n in array.xindexes.get_all_coords(dim)})

    spread = difference_of(unit) if converts else None
    dof = f"{name}_dof" if f"{name}_dof" in side else f"{prefix}dof"
    arrays = [bare(name, unit), bare(f"{name}_stderr", spread), bare(dof)]
    for key, default in Tails._field_defaults.items():
        power, of_statistic = TAILS[key].power, row.power
        is_alike = converts and power and of_statistic and not row.other_power
        wanted = spread ** (power / of_statistic) if is_alike else None  # type: ignore[operator]
        arrays.append(bare(prefix + key, wanted) if prefix + key in side else xr.DataArray(default))
    return arrays


def adjust_pvalues(pvalues: Labelled, dim: Dims = None) -> Labelled:
    """Return Benjamini and Hochberg's adjusted p-values, for many tests such as those of a map.

    Of the tests whose adjusted p-value is below 0.1, at most a tenth are expected to be false
    discoveries. ``dim`` is the dimensions that the tests lie along, by default all. NaN stays NaN,
    and isn't counted as a test.

    Examples
    --------
    >>> xmoments.adjust_pvalues(xr.DataArray([0.01, 0.04, np.nan, 0.03])).values
    array([0.03, 0.04,  nan, 0.04])
    """
    if isinstance(pvalues, xr.Dataset):
        return pvalues.map(adjust_pvalues, dim=dim)
    if not isinstance(pvalues, xr.DataArray) or not is_numeric(pvalues):
        kind = (
            getattr(pvalues, "dtype", "")
            if isinstance(pvalues, xr.DataArray)
            else type(pvalues).__name__
        )
        raise TypeError(f"pvalues must be a DataArray of numbers, not {kind}")
    dims = dims_named(pvalues, ... if dim is None else dim)
    adjusted: xr.DataArray = xr.apply_ufunc(
        partial(_adjusted, len(dims)),
        pvalues.chunk(dict.fromkeys(dims, -1)) if pvalues.chunks else pvalues,
        input_core_dims=[dims],
        output_core_dims=[dims],
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs=True,
    )
    if "long_name" in pvalues.attrs:
        adjusted = adjusted.assign_attrs(long_name=f"adjusted {pvalues.attrs['long_name']}")
    return adjusted.transpose(*pvalues.dims)


def _adjusted(axes: int, pvalues: Floats) -> Floats:
    """Adjust along so many last axes."""
    if (odd := pvalues[(pvalues < 0) | (pvalues > 1)]).size:
        raise ValueError(f"p-values lie between 0 and 1, and {odd[0]:g} doesn't")
    if not pvalues.size:
        return pvalues.astype(float)
    flat = pvalues.reshape(*pvalues.shape[: pvalues.ndim - axes], -1).astype(float)
    order = flat.argsort(-1)  # with NaN last
    tests = np.count_nonzero(~np.isnan(flat), axis=-1, keepdims=True)
    scaled = np.take_along_axis(flat, order, -1) * tests / np.arange(1, flat.shape[-1] + 1)
    np.put_along_axis(flat, order, np.fmin.accumulate(scaled[..., ::-1], -1)[..., ::-1], -1)
    return flat.reshape(pvalues.shape)
