"""Turns CF's counts of time into dates.

xarray's coder takes as long as opening a small file does. It also misreads a zone without a sign,
and keeps the rounding of floats, so that 01:00 becomes 00:59:59.999997.
"""

import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import cftime
import numpy as np
import xarray as xr

from xmoments._stats.arithmetic import Array, Integers

_SECOND = 10**6
_DAY = 86_400 * _SECOND
#: The microseconds in each unit, by UDUNITS' spellings.
_UNITS = {
    spelling: length
    for spellings, length in {
        "days day d": _DAY,
        "hours hour hrs hr h": 3600 * _SECOND,
        "minutes minute mins min": 60 * _SECOND,
        "seconds second secs sec s": _SECOND,
        "milliseconds millisecond millisecs millisec msecs msec ms": 1000,
        "microseconds microsecond microsecs microsec us": 1,
    }.items()
    for spelling in spellings.split()
}
#: Months and years have one length only in these calendars.
_LONG_UNITS = {
    ("months", "360_day"): 30 * _DAY,
    ("month", "360_day"): 30 * _DAY,
    ("common_years", "noleap"): 365 * _DAY,
    ("common_year", "noleap"): 365 * _DAY,
}
_COMPACT_DATE = re.compile(r"(?<=since )(\d{4})(\d\d)(\d\d)(?:[T ](\d\d)(\d\d)(\d\d))?\b")
_SINCE = re.compile(
    r"""(?P<unit>\w+) \s+ since \s+
    (?P<year>-?\d{1,6}) (?: [-/] (?P<month>\d\d?) (?: [-/] (?P<day>\d\d?) )? )?
    (?: [\sT_]+ (?P<hour>\d\d?)
        (?: : (?P<minute>\d\d?) (?: : (?P<second>\d\d?) (?: \. (?P<fraction>\d*) )? )? )?
    )?
    \s* (?: Z | UTC | GMT )?
    (?: \s* (?P<sign> [-+] | (?<=\s) ) (?P<zone_hours>\d\d?) (?: :? (?P<zone_minutes>\d\d) )? )?
    (?: \s* (?: Z | UTC | GMT ) )?""",
    re.VERBOSE | re.IGNORECASE,
)
_EPOCH = "microseconds since 1970-01-01"
#: When the Gregorian calendar began. Before that, the standard one isn't NumPy's.
REFORM = np.datetime64("1582-10-15", "us")


class Clock(NamedTuple):
    """What the attributes `units` and `calendar` say, in microseconds."""

    unit: int
    #: From 1970 in the same calendar, in UTC.
    origin: int
    calendar: str
    #: The units, spelt so that other readers can't mistake them.
    units: str


def counts_time(attrs: Mapping[Any, Any]) -> bool:
    """Tell whether a variable's units are those of dates."""
    return isinstance(attrs.get("units"), str) and "since" in attrs["units"]


def unapplied_rule(attrs: Mapping[Any, Any]) -> str | None:
    """Name what a variable declares of its dates that no library can apply."""
    if "month_lengths" in attrs:
        return "month_lengths"
    if re.search(r"leap_seconds:\s*utc", str(attrs.get("units_metadata"))):
        return "units_metadata = 'leap_seconds: utc'"
    return None


def clock_of(attrs: Mapping[Any, Any]) -> Clock | None:
    """Return how a variable counts, unless that isn't understood or is finer than microseconds."""
    calendar = str(attrs.get("calendar", "")).strip().lower() or "standard"
    try:
        return _clock(attrs["units"].strip(), calendar)
    except (ValueError, KeyError, OverflowError):
        return None


@functools.lru_cache(64)
def _clock(units: str, calendar: str) -> Clock | None:
    said = _SINCE.fullmatch(_COMPACT_DATE.sub(_with_separators, units))
    if said is None or (said["fraction"] or "")[6:].strip("0"):
        return None
    day = f"{said['year']}-{said['month'] or 1}-{said['day'] or 1}"
    midnight = cftime.num2date(0, f"days since {day}", calendar)
    word = said["unit"].lower()
    unit = _LONG_UNITS.get((word, midnight.calendar)) or _UNITS[word]

    hour, minute, second, zone_hours, zone_minutes = (
        int(said[name] or 0) for name in ("hour", "minute", "second", "zone_hours", "zone_minutes")
    )
    zone = (60 * zone_hours + zone_minutes) * (-1 if said["sign"] == "-" else 1)
    seconds = 60 * (60 * hour + minute - zone) + second
    fraction = int((said["fraction"] or "")[:6].ljust(6, "0"))
    origin = int(cftime.date2num(midnight, _EPOCH, calendar)) + seconds * _SECOND + fraction
    if not re.fullmatch(r"\w+ since -?\d+-\d+-\d+([ T]\d+:\d+(:[\d.]+)?)?( ?Z| UTC)?", units):
        units = f"{word} since {cftime.num2date(origin, _EPOCH, calendar)}"
    return Clock(unit, origin, midnight.calendar, units)


def _with_separators(compact: re.Match[str]) -> str:
    return "{}-{}-{} {}:{}:{}".format(*compact.groups("0"))


def elapsed(numbers: Array, unit: int) -> Integers:
    """Return counts of a unit in microseconds.

    A float stands for the whole hour, minute, second or millisecond that lies within its rounding.
    """
    if numbers.dtype.kind != "f":
        return numbers.astype(np.int64) * unit
    wide = numbers.astype(float)
    whole = np.floor(wide)
    exact = whole.astype(np.int64) * unit + np.rint((wide - whole) * unit).astype(np.int64)
    if not (exact % (60 * _SECOND)).any() and numbers.itemsize == 8:
        return exact
    # A file that was converted may hold in float64 what has been through float32.
    is_narrow = numbers.itemsize < 8 or (
        (wide == wide.astype("f4")).all() and (wide != whole).any()
    )
    # Half a unit in the last place is the rounding itself. Float64 has room for some arithmetic.
    slack = 0.51 * np.spacing(abs(wide).astype("f4")) if is_narrow else 2 * np.spacing(abs(wide))
    meant = exact
    for step in 1000, _SECOND, 60 * _SECOND, 3600 * _SECOND:
        nearest = (exact + step // 2) // step * step
        meant = np.where(abs(nearest - exact) <= slack.astype(float) * unit + 0.5, nearest, meant)
    return meant


def _decoded(numbers: Array, attrs: Mapping[Any, Any], as_cftime: bool) -> Array:
    if (clock := clock_of(attrs)) is None:
        if not re.match(r"\s*nanoseconds? |.*\.\d{7}", attrs["units"]):
            raise ValueError("its units or calendar are unknown")
        stored = xr.Variable(["time"], numbers, dict(attrs))
        return np.asarray(xr.coders.CFDatetimeCoder(use_cftime=False).decode(stored).values)
    reach = max(abs(float(numbers.min())), abs(float(numbers.max()))) * clock.unit
    if reach + abs(clock.origin) >= 2**62:
        raise OverflowError
    ticks = clock.origin + elapsed(numbers, clock.unit)
    is_gregorian = clock.calendar == "proleptic_gregorian" or (
        clock.calendar == "standard" and ticks.view("M8[us]").min() >= REFORM
    )
    if as_cftime or not is_gregorian:
        return np.asarray(cftime.num2date(ticks, _EPOCH, clock.calendar))
    if numbers.dtype != np.float64 or abs(ticks).max() >= 2**63 // 1000:
        return ticks.view("M8[us]")
    # Floats near their origin have room for nanoseconds.
    rest = np.rint((numbers * clock.unit - (ticks - clock.origin)) * 1000).astype(np.int64)
    rest *= (ticks % 1000 != 0) & (np.spacing(abs(numbers)) * clock.unit < 2e-4)
    return (ticks * 1000 + rest).view("M8[ns]") if rest.any() else ticks.view("M8[us]")


def dates(
    values: Array, missing: Array, attrs: Mapping[Any, Any], as_cftime: bool = False
) -> Array | None:
    """Return NumPy's dates, else cftime's with None where one is missing; None if it can't."""
    if unapplied_rule(attrs):
        return None
    known = ~missing & np.isfinite(values)
    try:
        decoded = _decoded(values[known] if known.any() else np.zeros(1), attrs, as_cftime)
    except (ValueError, TypeError, OverflowError):
        return None
    out = np.full(values.shape, None if decoded.dtype == object else "NaT", decoded.dtype)
    out[known] = decoded[: known.sum()]
    return out
