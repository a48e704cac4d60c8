"""Variables that are still as a file had them. xarray leaves in some of what CF calls missing."""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmoments._families.arithmetic import Array
from xmoments._storage.decoding import LIMITS, reader_for
from xmoments._storage.variable import Stored
from xmoments._xarray.arrays import WHOLE, elementwise, is_lazy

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
    """Return a variable without netCDF's default fill value, unless it breaks its own limits.

    Values beyond those are refused and not masked: arithmetic in place may have made them stale.
    """
    encoding = variable.encoding
    if FAULT in encoding:
        raise ValueError(encoding[FAULT])
    is_zarr = "compressors" in encoding
    if not ("source" in encoding or is_zarr) or variable.dtype.kind not in "iuf":
        return variable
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


def _unmasked(variable: xr.Variable, name: Hashable, is_zarr: bool) -> _Unmasked:
    encoding = variable.encoding
    applied = {key: encoding[key] for key in _APPLIED if key in encoding}
    limits = {key: variable.attrs[key] for key in LIMITS if key in variable.attrs}
    has_fill = "_FillValue" in applied or "_FillValue" in variable.attrs or "dtype" not in encoding
    if not limits and (has_fill or is_zarr):
        return _Unmasked(None, None, None)
    # With `mask_and_scale=False`, xarray has applied nothing.
    unapplied = {key: variable.attrs[key] for key in _APPLIED[2:] if key in variable.attrs}
    dtype = np.dtype(encoding.get("dtype", variable.dtype))
    stored = Stored((), (), dtype, applied | unapplied | limits, {}, np.asarray)
    reader = reader_for(name, stored, is_zarr)
    fill = reader.sentinels[-1] if reader.sentinels and not has_fill else None
    numbers = [fill, reader.low, reader.high]
    if reader.packing and not unapplied:
        numbers = [_unpacked(number, reader.dtype, applied) for number in numbers]
        if reader.packing[0] < 0:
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
