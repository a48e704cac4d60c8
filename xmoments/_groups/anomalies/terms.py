"""The terms of the fit along a dimension: a constant, a polynomial, harmonics and predictors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmoments._cf import times
from xmoments._engine.arrays import is_whole
from xmoments._engine.checks import readable
from xmoments._files.dates import clock_of, counts_time
from xmoments._labels import timeline
from xmoments._stats.arithmetic import Array, Floats

_YEARS = {"noleap": 365, "all_leap": 366, "360_day": 360, "julian": 365.25}
_GREGORIAN_YEAR = 365.2425
#: More can only be a mistake. Daily steps show 182 harmonics of a year.
_MOST = {"trend": 50, "harmonics": 200}
#: The steps that are worked on at once.
_ROWS = 2**15


class Terms(NamedTuple):
    #: As (step, term): ones, and then orthonormal columns. A step that lacks a predictor is NaN.
    columns: Floats
    #: How many were asked for, though some may not be told from the others.
    asked: int


class Timing(NamedTuple):
    """The steps' times as numbers, and the period in their unit, which is 0 without a cycle."""

    times: Floats
    period: float
    is_year: bool


def timing_of(stamps: xr.DataArray, trend: int, harmonics: int, period: Any) -> Timing:
    """Check what was asked for against the times."""
    for name, number in {"trend": trend, "harmonics": harmonics}.items():
        if not is_whole(number) or not 0 <= number <= _MOST[name]:
            raise ValueError(
                f"{name} must be a whole number from 0 to {_MOST[name]}, not {number!r}"
            )
    values = np.asanyarray(timeline.bare(stamps.compute()))
    if values.dtype.kind in "Mm" or times.calendar_of(values):
        if period is not None and not times.is_duration(period):
            raise TypeError(f"along dates, period must be a duration such as '1D', not {period!r}")
        t = times.days(values)
        length = None if period is None else times.nanoseconds(period, "period") / times.DAY
    elif values.dtype.kind in "iuf":
        if period is not None and (times.is_duration(period) or not 0 < period < np.inf):
            raise ValueError(f"along numbers, period must be a positive number, not {period!r}")
        whole = values - values.min() if values.dtype.kind != "f" and values.size else values
        t, length = readable(whole).astype(float), period
    elif trend or period is not None:
        raise TypeError(f"a trend or a cycle needs numbers or dates along {stamps.name!r}")
    else:
        t, length = np.zeros(values.shape), None
    if length is not None or not harmonics:
        return Timing(t, float(length or 0), is_year=False)

    ways = "give its period=, or other times=, or pass harmonics=0 or --harmonics 0 to fit no cycle"
    if not (year := _year_of(stamps, values)):
        raise ValueError(f"{stamps.name!r} doesn't tell where in a year its steps lie; {ways}")
    if len(known := t[np.isfinite(t)]) and np.ptp(known) < year / 4:
        raise ValueError(
            f"the record spans under a quarter of a year, so a yearly cycle would only take out "
            f"the signal; if there is another cycle, {ways}"
        )
    return Timing(t, year, is_year=True)


def _year_of(stamps: xr.DataArray, values: Array) -> float:
    """Return the length of a year in days, or in the unit of bare numbers; else 0."""
    if values.dtype.kind not in "iuf":
        calendar = "standard" if values.dtype.kind == "M" else times.calendar_of(values)
        return _YEARS.get(calendar, _GREGORIAN_YEAR) if calendar else 0
    if not counts_time(stamps.attrs):
        return _GREGORIAN_YEAR if timeline.counts_days(stamps.name) else 0
    if (clock := clock_of(stamps.attrs)) is not None:
        return _YEARS.get(clock.calendar, _GREGORIAN_YEAR) * times.DAY / (1000 * clock.unit)
    unit = stamps.attrs["units"].split()[0].lower().removesuffix("s")
    return {"month": 12, "year": 1}.get(unit, 0)


def terms_for(timing: Timing, trend: int, harmonics: int, others: Sequence[Floats]) -> Terms:
    t, columns = timing.times, list(others)
    known: Any = np.isfinite([t, *others]).all(0)
    if known.any():
        first, span = t[known].min(), np.ptp(t[known]) or 1
        columns += list(np.polynomial.legendre.legvander(2 * (t - first) / span - 1, trend).T[1:])
        columns += _waves(timing._replace(times=t - first), known, harmonics)
    asked, table = 1 + len(columns), np.ones((len(t), 1 + len(columns)))
    while columns:  # which frees each
        table[:, len(columns)] = columns[-1]
        columns.pop()
    if known.all():
        return Terms(_orthonormal(table), asked)
    basis = _orthonormal(table[known])
    out = np.full((len(t), basis.shape[1]), np.nan)
    out[known] = basis
    return Terms(out, asked)


def _waves(timing: Timing, known: Array, harmonics: int) -> list[Floats]:
    """Return the cosines and sines that the steps can show."""
    t, period, is_year = timing
    step, waves = _step(t[known], is_any_spacing=is_year), []
    for k in range(1, harmonics + 1) if period else ():
        angles = 2 * np.pi * k * (t / period % 1)
        pair, steps_in_wave = (
            [np.cos(angles), np.sin(angles)],
            period / k / step if step else np.inf,
        )
        if steps_in_wave > 2 + 1e-6:
            waves += pair
        elif steps_in_wave > 2 - 1e-6 or (k == 1 and (steps_in_wave > 1.5 or not is_year)):
            # Steps so coarse may always meet a wave at one height, and then it is no term.
            waves += [wave for wave in pair if np.ptp(wave[known]) > 0.1]
    return waves


def _step(t: Floats, is_any_spacing: bool) -> float:
    """Return the spacing that limits the harmonics. Times off any grid resolve any period."""
    gaps = np.diff(np.unique(t))
    if not len(gaps):
        return np.inf
    multiples = gaps / gaps.min()
    is_on_grid = (abs(multiples - multiples.round()) < 1e-3).all()
    return float(gaps.min() if is_on_grid else np.median(gaps) if is_any_spacing else 0)


def _orthonormal(table: Floats) -> Floats:
    """Give all but its first column, of ones, a mean of 0 and a mean square of 1, in place.

    They come to be orthogonal, and still span the same.
    """
    columns = table[:, 1:]
    if not columns.size:
        return table[:, :1]
    largest = np.maximum(columns.max(0), -columns.min(0))
    columns -= columns.mean(0)
    sizes = np.maximum(columns.max(0), -columns.min(0))
    columns /= np.where(sizes > 1e-14 * largest, sizes, np.inf)
    blocks = np.array_split(columns, len(columns) // _ROWS + 1)
    _, values, axes = np.linalg.svd(np.vstack([np.linalg.qr(own, "r") for own in blocks]), False)
    is_kept = values > 1e-11 * values.max()
    turn = axes[is_kept].T * (np.sqrt(len(columns)) / values[is_kept])
    for block in blocks:
        block[:, : is_kept.sum()] = block @ turn
    return np.ascontiguousarray(table[:, : 1 + is_kept.sum()])
