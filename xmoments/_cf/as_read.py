"""Variables that are still as a file had them. xarray leaves in some of what CF calls missing."""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmoments._cf import times
from xmoments._engine.arrays import WHOLE, elementwise, is_lazy
from xmoments._files.dates import Clock, clock_of, counts_time, elapsed
from xmoments._files.decoding import LIMITS, reader_for, unwritten_value
from xmoments._files.variable import Stored
from xmoments._stats.arithmetic import Array

#: The key, in a variable's encoding, of the reason why its files can't be used.
FAULT = "xmoments_fault"
#: What xarray moves from the attributes to the encoding when it decodes.
_APPLIED = ("_FillValue", "_Unsigned", "scale_factor", "add_offset")


class _Unmasked(NamedTuple):
    """What xarray has left in, as it would have decoded it. Each may be None."""

    fill: Any
    low: Any
    high: Any


def cleaned(variable: xr.Variable, name: Hashable) -> xr.Variable:
    """Return a variable without the values that were never written, unless it breaks its limits.

    Values beyond those are refused and not masked: arithmetic in place may have made them stale.
    """
    encoding = variable.encoding
    if FAULT in encoding:
        raise ValueError(encoding[FAULT])
    is_zarr = "compressors" in encoding
    if not ("source" in encoding or is_zarr):
        return variable
    if variable.dtype.kind not in "iuf":
        return _with_times_as_meant(variable)
    data = variable.data
    if not (isinstance(data, np.ndarray) or is_lazy(data)):
        return variable
    unmasked = _unmasked(variable, name, is_zarr)
    if all(number is None for number in unmasked):
        return variable

    limits = [f"{key} = {variable.attrs[key]}" for key in LIMITS if key in variable.attrs]
    complaint = (
        f"{name or 'a variable'!r} holds {{:g}}, although it has {' and '.join(limits)}. To leave "
        "such values out, open the file with xmoments.open_archive, and name a coordinate among "
        "its variables; to keep them, delete that attribute"
    )
    # Lazy integers can't wait to see whether they need NaN. Long ids are masked, to keep digits.
    to_floats = is_lazy(data) and data.dtype.kind != "f" and data.dtype.itemsize < 8
    dtype = np.dtype(float) if to_floats else data.dtype
    data = elementwise(partial(_cleaned, unmasked, complaint, dtype), dtype, data)
    attrs = {key: value for key, value in variable.attrs.items() if key not in LIMITS}
    rest = {key: value for key, value in encoding.items() if key not in ("source", "compressors")}
    if variable.dtype.kind != "f":
        rest[WHOLE] = variable.dtype
    return xr.Variable(variable.dims, data, attrs, rest, fastpath=True)


def _with_times_as_meant(variable: xr.Variable) -> xr.Variable:
    """Undo the rounding of dates that were stored as floats."""
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", int)) if counts_time(encoding) else np.dtype(int)
    if stored.kind != "f" or variable.dtype.kind not in "MO" or not (clock := clock_of(encoding)):
        return variable
    data = variable.data
    if not (isinstance(data, np.ndarray) or is_lazy(data)):
        return variable
    meant = elementwise(partial(_as_meant, clock, stored), data.dtype, data)
    if meant is data:
        return variable
    return xr.Variable(variable.dims, meant, variable.attrs, encoding, fastpath=True)


def _as_meant(clock: Clock, stored: np.dtype[Any], dates: Array) -> Array:
    if dates.dtype.kind == "O" and not any(getattr(d, "second", 0) for d in dates.flat):
        return dates  # counting cftime's dates takes long
    ticks, tick = times.ticks(dates), times.tick_of(dates.dtype)
    known = ticks != times.NO_TIME
    if tick > 1000 or not (ticks[known] % (60 * 10**9 // tick)).any():
        return dates
    ticks_in_microsecond = 1000 // tick
    counts = (ticks[known] // ticks_in_microsecond - clock.origin) / clock.unit
    has_been_float32 = (abs(counts - counts.astype("f4")) * clock.unit <= 1).all()
    stored = np.dtype("f4") if has_been_float32 and (counts % 1).any() else stored
    meant = elapsed(counts.astype(stored), clock.unit)
    shifts = np.zeros(dates.shape, np.int64)
    shifts[known] = (meant + clock.origin) * ticks_in_microsecond - ticks[known]
    # Others than round times stay as they are, and so do any that were changed after reading.
    rounding = 4 * np.spacing(abs(counts).astype(stored)).astype(float) * clock.unit + 1
    shifts[known] *= (meant % 1000 == 0) & (abs(shifts[known]) <= rounding * ticks_in_microsecond)
    steps = shifts[known].astype("m8[ns]" if tick == 1 else "m8[us]")
    out = dates.copy()
    out[known] += steps.astype(object) if dates.dtype.kind == "O" else steps
    return out


def _unmasked(variable: xr.Variable, name: Hashable, is_zarr: bool) -> _Unmasked:
    encoding = variable.encoding
    applied = {key: encoding[key] for key in _APPLIED if key in encoding}
    limits = {key: variable.attrs[key] for key in LIMITS if key in variable.attrs}
    # With `mask_and_scale=False`, xarray has applied nothing.
    unapplied = {key: variable.attrs[key] for key in _APPLIED if key in variable.attrs}
    unapplied.pop("_Unsigned", None)
    dtype = np.dtype(encoding.get("dtype", variable.dtype))
    stored = Stored((), (), dtype, applied | unapplied | limits, {}, np.asarray, encoding)
    has_fill = "dtype" in encoding and unwritten_value(stored, is_zarr) is not None
    if not limits and not has_fill:
        return _Unmasked(None, None, None)
    reader = reader_for(name, stored, is_zarr)
    fill = reader.sentinels[-1] if has_fill else None
    numbers = [fill, reader.low, reader.high]
    if reader.packing and unapplied.keys().isdisjoint(_APPLIED[2:]):
        numbers = [_unpacked(number, reader.dtype, applied) for number in numbers]
        if reader.packing.factor < 0:
            numbers = [numbers[0], numbers[2], numbers[1]]
    return _Unmasked(*numbers)


def _unpacked(number: Any, dtype: np.dtype[Any], applied: dict[str, Any]) -> Any:
    """Have xarray unpack a stored number, so that it is rounded just as the data was."""
    if number is None:
        return None
    packing = {key: applied[key] for key in _APPLIED[2:] if key in applied}
    with np.errstate(over="ignore"):
        return xr.decode_cf(xr.Dataset({"v": ("n", np.array([number], dtype), packing)})).v.values[
            0
        ]


def _cleaned(unmasked: _Unmasked, complaint: str, dtype: np.dtype[Any], values: Array) -> Array:
    if not values.size:
        return values.astype(dtype)
    least, most = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    fill, low, high = unmasked
    if fill is not None and least <= fill <= most and (unwritten := values == fill).any():
        _cleaned(_Unmasked(None, low, high), complaint, dtype, values[~unwritten])
        if dtype.kind != "f" and dtype.itemsize == 8:
            return np.ma.masked_array(values, unwritten)
        return np.where(unwritten, np.nan, values)
    if low is not None and least < low:
        raise ValueError(complaint.replace("{:g}", f"{least:g}"))
    if high is not None and most > high:
        raise ValueError(complaint.replace("{:g}", f"{most:g}"))
    return values.astype(dtype, copy=False)
