"""Weights from the gaps between a series' points, in phase or in time."""

import datetime
import math
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf import times as clock
from xmoments._cf.as_read import cleaned
from xmoments._engine.arrays import (
    Either,
    is_numeric,
    laid_out,
    listed,
    magnitude_in,
    require_known_sizes,
    split_units,
)
from xmoments._groups.groupers import data_of, labels_for
from xmoments._groups.numbering import distinct
from xmoments._labels.inputs import Input, matched, name_of, resolved
from xmoments._labels.names import require_dims, variable_named
from xmoments._labels.timeline import is_astropy, numbers_of, times_or_labels
from xmoments._stats.arithmetic import Array

Named: TypeAlias = xr.DataArray | Hashable
Mix: TypeAlias = tuple[float, float] | None

#: By this a jackknife knows them.
#: The paper's.
USUAL_MIX = 25, 6
_PHASE_WEIGHTS = "phase weights"


def phase_weights(
    data: xr.DataArray,
    dim: Hashable,
    *,
    period: Named | float | datetime.timedelta | np.timedelta64,
    times: Named | None = None,
    mix: Mix = USUAL_MIX,
    mix_with: Input | None = None,
    by: Named | Sequence[Named] | None = None,
) -> xr.DataArray:
    """Return the paper's phase weights: each point counts for the gap in phase around it.

    The weights of a series are n [h w' / Σw' + (1 - h) / n], with w' the gap between a point's
    neighbours, so they average 1. Points at the same phase share their gap.

    Parameters
    ----------
    data : DataArray
        Tells which points are missing. Those, and points with no time or period, get NaN.
    dim : str
        The dimension along which each series runs.
    period : DataArray, name, number, timedelta or str such as "365.25D"
        One for all series or one for each; with ``by``, one for each row.
    times : DataArray or name, optional
        Numbers or dates, in any order. The default is the coordinate of ``dim``.
    mix : (a, b) or None
        h = 1 / (1 + exp(-(n - a) / b)), which fades to equal weights for short series. None
        means h = 1.
    mix_with : DataArray, optional
        Weights to fade to in place of equal ones, such as error weights.
    by : DataArray or name, or a list of them, optional
        The labels that tell the series of a long table apart.

    Examples
    --------
    >>> t = xr.DataArray([0.0, 1.1, 2.2, 3.5, 4.75], dims="time")
    >>> xmoments.phase_weights(x, "time", period=1.0, times=t, mix=None).values.round(3)
    array([0.875, 0.5  , 1.   , 1.375, 1.25 ])
    """
    if period is None:
        raise ValueError("phase_weights needs a period; gap_weights works without one")
    weights = _weights(data, dim, period, times, mix, mix_with, by)
    return weights.assign_attrs(long_name=_PHASE_WEIGHTS)


def require_no_phase_weights(obj: Either, weights: Any) -> None:
    """Raise if a jackknife was given weights that it would have to make anew for each part."""
    if (name := name_of(weights, obj)) is not None:
        weights = (obj.variables if isinstance(obj, xr.Dataset) else obj.coords).get(name)
    if getattr(weights, "attrs", {}).get("long_name") == _PHASE_WEIGHTS:
        raise ValueError(
            "phase weights change when a point is left out, and held fixed they give errors that "
            "are far too large; pass period=, and times=, in their place"
        )


def gap_weights(
    data: xr.DataArray,
    dim: Hashable,
    *,
    times: Named | None = None,
    mix: Mix = None,
    mix_with: Input | None = None,
    by: Named | Sequence[Named] | None = None,
) -> xr.DataArray:
    """Return the weights of the trapezoid rule: each point counts for the gap in time around it.

    They are :func:`phase_weights`, whose arguments these are, without the folding. The first and
    last points get their one gap.

    Examples
    --------
    >>> xmoments.gap_weights(x.assign_coords(time=[0, 1, 2, 3, 10]), "time").values
    array([0.25, 0.5 , 0.5 , 2.  , 1.75])
    """
    return _weights(data, dim, None, times, mix, mix_with, by)


def _weights(
    data: xr.DataArray, dim: Hashable, period: Any, times: Any, mix: Any, mix_with: Any, by: Any
) -> xr.DataArray:
    from xmoments._weights.gap_series import Scheme, weigh_series

    if not isinstance(data, xr.DataArray) or not is_numeric(data):
        kind = data.dtype if isinstance(data, xr.DataArray) else type(data).__name__
        raise TypeError(f"data must be a DataArray of real numbers, not {kind}")
    require_known_sizes(data)
    require_dims(data, [dim])
    if mix_with is not None and mix is None:
        raise ValueError("with mix=None, mix_with would have no effect; give mix=(a, b) too")
    scheme = Scheme(period is not None, mix_with is not None, checked_mix(mix))

    times = dim if times is None and dim in data.coords else times
    stamps = clock.without_time_zone(times_or_labels(data, data.dims, (dim,), times))
    periods = xr.DataArray(1.0) if period is None else periods_for(data, period, stamps)
    others = xr.DataArray(1.0) if mix_with is None else resolved("weights", mix_with, data, (dim,))
    order = [name for name in data.dims if name != dim] + [dim]
    arrays = []
    for role, array in {
        "data": data,
        "times": stamps,
        "periods": periods,
        "mix_with": others,
    }.items():
        if extra := [name for name in array.dims if name not in data.dims]:
            raise ValueError(
                f"the {role} lie on {listed(extra)}, but the data on {listed(data.dims)}"
            )
        arrays.append(
            laid_out(split_units(cleaned(array.variable, array.name))[0], array.dims, order)
        )
    arrays[1] = laid_out(numbers_of(stamps), stamps.dims, order)

    weights = weigh_series(arrays, None if by is None else _series_codes(data, dim, by), scheme)
    return xr.DataArray(laid_out(weights, order, data.dims), data.coords, data.dims, "weights")


def checked_mix(mix: Any) -> Mix:
    if mix is None:
        return None
    try:
        a, b = map(float, mix)
    except (TypeError, ValueError):
        a = b = math.nan
    if not (math.isfinite(a) and 0 < b < math.inf):
        raise ValueError(f"mix must be None or two finite numbers (a, b) with b > 0, not {mix!r}")
    return a, b


def periods_for(data: Either, period: Any, stamps: xr.DataArray) -> xr.DataArray:
    """Return the periods as floats, in the unit of `numbers_of` the times."""
    if isinstance(period, str) and (period in data.coords or not any(map(str.isdigit, period))):
        period = variable_named(data, period, "the period")
    if is_astropy(period):
        raise TypeError(
            f"the period must be a number in the unit of the times, not astropy's "
            f"{type(period).__name__}; pass period.to_value('day') or the like, and "
            "'365.25D' for dates"
        )
    if isinstance(period, xr.DataArray):
        array = matched(period, data, "periods")
        array = array.copy(False, cleaned(array.variable, array.name).data)
        values = split_units(xr.Variable(array.dims, magnitude_in(array.data, stamps.data)))[0]
        if values.dtype.kind not in "iufm":
            raise TypeError(f"periods must be numbers or timedeltas, not {values.dtype}")
        dims, is_duration = array.dims, values.dtype.kind == "m"
    elif clock.is_duration(period):
        dims, is_duration = (), True
    elif isinstance(period, Real) and 0 < float(period) < math.inf:
        dims, is_duration, values = (), False, np.array(float(period))
    elif np.ndim(period):
        raise TypeError("give one period for each series as a DataArray, to name its dimension")
    else:
        raise ValueError(f"the period must be positive and finite, not {period!r}")

    if is_duration and not clock.is_time(stamps.dtype):
        raise ValueError("the times are bare numbers, so the period must be a number in their unit")
    if not is_duration and clock.is_time(stamps.dtype):
        raise ValueError("the times are dates, so the period must be a duration such as '365.25D'")
    if is_duration and isinstance(period, xr.DataArray):
        values = values / np.timedelta64(clock.tick_of(stamps.dtype), "ns")
    elif is_duration:
        values = np.array(clock.nanoseconds(period, "the period") / clock.tick_of(stamps.dtype))
    return xr.DataArray(values, dims=dims)


def _series_codes(data: xr.DataArray, dim: Hashable, by: Any) -> Array:
    """Number the combinations of labels in order of appearance, with -1 where one is missing."""
    joint = np.zeros(data.sizes[dim], np.int64)
    for group in by if isinstance(by, list | tuple) else [by]:
        labels = labels_for(data, group)
        if labels.dims != (dim,):
            raise ValueError(f"by must be 1-D along {dim!r}, but lies on {listed(labels.dims)}")
        codes, index = distinct(data_of(labels))
        known = (joint >= 0) & (codes >= 0)
        joint[known] = pd.factorize(joint[known] * len(index) + codes[known])[0]
        joint[~known] = -1
    return joint
