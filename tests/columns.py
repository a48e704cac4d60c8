"""Random values of every dtype, for the tests that compare readers with writers."""

import numpy as np
import pandas as pd
import xarray as xr

CALENDARS = ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"]
WORDS = ["Oslo", "São Paulo", "北京", "a b", "x,y", 'say "hi"', "g", "r", "M31", "a;b"]
INTEGERS = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"]


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def gaps(rng, shape):
    return rng.random(shape) < pick(rng, 0, 0, 0.3, 0.3, 1)


def integers(rng, shape, dtypes=INTEGERS):
    """Any but netCDF's default fill values, which lie at the ends of the ranges."""
    limits = np.iinfo(pick(rng, *dtypes))
    most = min(pick(rng, 100, limits.max - 2), limits.max - 2)
    return rng.integers(max(-most, limits.min), most, shape, limits.dtype)


def floats(rng, shape):
    values = rng.normal(size=shape) * 10.0 ** rng.integers(-9, 9)
    return np.where(gaps(rng, shape), np.nan, values).astype(pick(rng, "f4", "f8"))


def booleans(rng, shape):
    return rng.random(shape) < 0.5


def words(rng, shape):
    return np.asarray(rng.choice(WORDS, shape))


def durations(rng, shape):
    counts = rng.integers(-999, 99_999, shape).astype(f"m8[{pick(rng, 'D', 'h', 's', 'ms', 'us')}]")
    return np.where(gaps(rng, shape), None, counts).astype(pick(rng, "m8[us]", "m8[ns]"))


def dates(rng, shape):
    steps = rng.integers(-9999, 9999, shape).astype(f"m8[{pick(rng, 'D', 'm', 's', 'us', 'ns')}]")
    values = np.asarray(np.datetime64("2001-03-01", "us") + steps)
    return np.where(gaps(rng, shape), np.datetime64("NaT"), values)


def time_axis(rng, length, calendar):
    start = pick(rng, "0850-01-01", "1582-09-20", "1850-01-01 12:00", "2001-02-27", "2299-12-30")
    freq = pick(rng, "1D", "MS", "6h", "7min", "YS", "250ms")
    is_numpys = calendar == "standard" and "1700" < start < "2200" and rng.random() < 0.7
    return xr.date_range(
        start, periods=length, freq=freq, calendar=calendar, use_cftime=not is_numpys
    )


def comparable(values):
    """Return a list in which equal values are equal whatever their dtype, with None if missing."""
    values = values if isinstance(values, pd.Series | pd.Index) else np.ravel(values)
    if values.dtype.kind in "Mm":
        values = pd.Index(values)
    items = values.tolist()
    return [None if pd.isna(item) else _plain(item) for item in items]


def _plain(item):
    if isinstance(item, bytes):
        return item.decode()
    if isinstance(item, pd.Timestamp) and not item.tz and not item.nanosecond:
        return f"{item.year:04}{item.isoformat(timespec='microseconds')[-22:]}"
    if hasattr(item, "calendar"):
        return item.isoformat(timespec="microseconds")
    return item.isoformat() if isinstance(item, pd.Timestamp) else item
