"""The terms of the fit along a dimension: a constant, a polynomial, harmonics and predictors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmoments._families.arithmetic import Floats
from xmoments._xarray import times
from xmoments._xarray.arrays import is_whole

_YEARS = {"noleap": 365, "all_leap": 366, "360_day": 360, "julian": 365.25}
_GREGORIAN_YEAR = 365.2425


class Terms(NamedTuple):
    #: As (step, term): ones, and then orthonormal columns. A step that lacks a predictor is NaN.
    columns: Floats
    #: How many were asked for, though some may not be told from the others.
    asked: int


def terms_for(
    steps: xr.DataArray, trend: int, harmonics: int, period: Any, others: Sequence[Floats]
) -> Terms:
    for name, number in {"trend": trend, "harmonics": harmonics}.items():
        if not is_whole(number) or number < 0:
            raise ValueError(f"{name} must be a whole number from 0 up, not {number!r}")
    t, cycle = _times_and_cycle(times.without_time_zone(steps), period, needs_times=bool(trend))
    columns = [np.asarray(other, float) for other in others]
    known = np.isfinite([t, *columns]).all(0)
    if known.any():
        first, span = t[known].min(), np.ptp(t[known]) or 1
        columns += list(np.polynomial.legendre.legvander(2 * (t - first) / span - 1, trend).T[1:])
        for k in range(1, harmonics + 1) if cycle else ():
            if cycle / k > 2 * _step(t[known], is_any_spacing=period is None):
                angles = 2 * np.pi * k * ((t - first) / cycle % 1)
                columns += [np.cos(angles), np.sin(angles)]
    basis = _orthonormal(np.reshape(columns, (len(columns), len(t))).T[known])
    out = np.full((len(t), 1 + basis.shape[1]), np.nan)
    out[known, 0], out[known, 1:] = 1, basis
    return Terms(out, 1 + len(columns))


def _times_and_cycle(steps: xr.DataArray, period: Any, needs_times: bool) -> tuple[Floats, float]:
    """Return the times as numbers, and the period in their unit, or 0."""
    values = steps.values
    calendar = times.calendar_of(values)
    if values.dtype.kind in "Mm" or calendar:
        year = 0 if values.dtype.kind == "m" else _YEARS.get(calendar or "", _GREGORIAN_YEAR)
        if period is not None and not times.is_duration(period):
            raise TypeError(f"along dates, period must be a duration such as '1D', not {period!r}")
        return times.days(values), year if period is None else times.nanoseconds(
            period, "period"
        ) / 86_400e9
    if values.dtype.kind not in "iuf":
        if needs_times or period is not None:
            raise TypeError(f"a trend or a cycle needs numbers or dates along {steps.name!r}")
        return np.zeros(len(values)), 0
    if period is not None and (times.is_duration(period) or not 0 < period < np.inf):
        raise ValueError(f"along numbers, period must be a positive number, not {period!r}")
    whole = values - values.min() if values.dtype.kind != "f" and len(values) else values
    return whole.astype(float), float(period or 0)


def _step(t: Floats, is_any_spacing: bool) -> float:
    """Return the spacing that limits the harmonics. Times off any grid resolve any period."""
    gaps = np.diff(np.unique(t))
    if not len(gaps):
        return np.inf
    multiples = gaps / gaps.min()
    is_on_grid = (abs(multiples - multiples.round()) < 1e-3).all()
    return float(gaps.min() if is_on_grid else np.median(gaps) if is_any_spacing else 0)


def _orthonormal(columns: Floats) -> Floats:
    """Return columns with a mean of 0 and a mean square of 1 that, with ones, span the same."""
    if not columns.size:
        return np.zeros((len(columns), 0))
    centred = columns - columns.mean(0)
    sizes = abs(centred).max(0)
    varies = sizes > 1e-14 * abs(columns).max(0)
    left, values, _ = np.linalg.svd(centred[:, varies] / sizes[varies], full_matrices=False)
    return left[:, values > 1e-11 * values.max(initial=0)] * np.sqrt(len(columns))
