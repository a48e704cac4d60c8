"""Finds the stored values that CF calls missing and xarray leaves in."""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals

from xmoments._blocks.inputs import Array


def invalid(stored: xr.Variable, sentinels: Sequence[str]) -> xr.Variable | None:
    """Return where an undecoded variable is out of range, unwritten or a sentinel, if it can be."""
    if stored.dtype.kind not in "iuf":
        return None
    dtype = signed = stored.dtype.newbyteorder("=")
    if dtype.kind == "i" and str(stored.attrs.get("_Unsigned")).lower() == "true":
        dtype = np.dtype(f"u{dtype.itemsize}")
    values = stored.astype(dtype, copy=False)

    tests = [values == number for number in _in_dtype(sentinels, dtype)]
    default = default_fillvals.get(signed.str[1:])
    if "_FillValue" not in stored.attrs and dtype.itemsize > 1 and default is not None:
        tests.append(stored == np.array(default, signed))
    limits = _numbers(stored.attrs.get("valid_range"))
    low, high = (_numbers(stored.attrs.get(name)) for name in ("valid_min", "valid_max"))
    if len(limits) == 2:
        low, high = limits[:1], limits[1:]
    for limit, beyond in (low, operator.lt), (high, operator.gt):
        if len(limit) == 1:
            limit = limit.astype(dtype) if limit.dtype == signed else limit
            # As an array, not a Python number, the limit makes NumPy compare in the wider dtype.
            tests.append(beyond(values, xr.Variable((), limit.reshape(()))))
    return functools.reduce(operator.or_, tests) if tests else None


def _numbers(attribute: Any) -> Array:
    """Return the numbers in an attribute, which some files write as text."""
    numbers = np.ravel([] if attribute is None else attribute)
    if numbers.dtype.kind in "iuf":
        return numbers
    try:
        return np.array(" ".join(map(str, numbers)).replace(",", " ").split(), float)
    except ValueError:
        return np.empty(0)


def _in_dtype(sentinels: Sequence[str], dtype: np.dtype[Any]) -> Iterator[Array]:
    """Yield the sentinels that this dtype can hold."""
    for text in sentinels:
        number = int(text) if text.lstrip("+-").isdecimal() else float(text)
        if dtype.kind == "f":
            with np.errstate(over="ignore"):
                held = np.array(float(text)).astype(dtype)
            if np.isfinite(held) == np.isfinite(float(text)):
                yield held
        elif np.iinfo(dtype).min <= number <= np.iinfo(dtype).max and number == int(number):
            yield np.array(int(number), dtype)
