"""Makes a stored variable an xarray one: masked, unpacked, and with its dates decoded."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmoments._datasets.archives.lazy_arrays import unread
from xmoments._engine.arrays import DURATION_UNITS, WHOLE
from xmoments._files import dates, decoding
from xmoments._files.reading import reporting
from xmoments._files.remote import Location
from xmoments._files.variable import Key, Stored
from xmoments._stats.arithmetic import Array

#: Floats hold every whole number up to this.
_EXACT = 2**53


class Treatment(NamedTuple):
    """How one variable is to be read."""

    #: Whether its values are read at once.
    is_loaded: bool
    #: Whether its limits and the user's sentinels apply. Otherwise it only labels other data.
    is_data: bool
    sentinels: Sequence[str]


def decoded(path: Location, name: Hashable, stored: Stored, how: Treatment) -> xr.Variable:
    """Return a variable as CF means it to be read."""
    if stored.dtype.kind in "iuf":
        return _numbers(path, name, stored, how)
    attrs = decoding.decoded_attrs(stored.attrs, keep_limits=False)
    if stored.dtype.kind not in "SUTO":
        return _variable(path, stored, how, np.asarray, stored.dtype, attrs, {})
    decode = partial(_text, stored.attrs, not how.is_loaded)
    return _variable(path, stored, how, decode, object, attrs, {})


def _variable(
    path: Location,
    stored: Stored,
    how: Treatment,
    decode: Callable[[Array], Array],
    dtype: Any,
    attrs: dict[Any, Any],
    encoding: dict[Any, Any],
) -> xr.Variable:
    read = partial(_values, path, stored, decode)
    if how.is_loaded:
        return xr.Variable(stored.dims, read(()), attrs, encoding, fastpath=True)
    hints = {"preferred_chunks": dict(stored.on_disk)}  # for xarray's own `chunks={}`
    return unread(stored.sizes, dtype, read, attrs, encoding | hints)


def _values(path: Location, stored: Stored, decode: Callable[[Array], Array], key: Key) -> Array:
    with reporting(path):
        values = stored.read(key)
    return decode(values)


def _text(attrs: dict[Any, Any], as_objects: bool, values: Array) -> Array:
    text = decoding.text_labels(values, attrs)
    return text.astype(object) if as_objects else text


def _numbers(path: Location, name: Hashable, stored: Stored, how: Treatment) -> xr.Variable:
    counts_time = dates.counts_time(stored.attrs)
    # Files often state a coordinate's limits for another range of longitudes. Those that stay
    # true of the decoded values are left for the accessor, should it come to use them.
    attrs = decoding.decoded_attrs(stored.attrs, keep_limits=not (how.is_data or counts_time))
    keeps_limits = any(limit in attrs for limit in decoding.LIMITS)
    takes_sentinels = how.is_data and not counts_time and stored.dims != (name,)
    sentinels = how.sentinels if takes_sentinels else ()
    is_zarr = "fill_value" in stored.encoding
    reader = decoding.reader_for(name, stored, is_zarr, sentinels, not keeps_limits)
    if counts_time and (dated := _dates(path, stored, how, reader, attrs)) is not None:
        return dated
    if str(attrs.get("dtype")).startswith("timedelta64") and attrs.get("units") in DURATION_UNITS:
        coding = {key: attrs.pop(key) for key in ("units", "dtype")}
        decode = partial(_durations, reader, coding)
        return _variable(
            path, stored, how, decode, coding["dtype"], attrs, {"units": coding["units"]}
        )

    encoding: dict[Any, Any] = {"source": str(path)} if keeps_limits else {}
    is_whole = reader.dtype.kind != "f" and not reader.packing
    if "sample_dimension" in attrs:  # xarray's name for it, which shows that no row has been cut
        encoding["original_shape"] = stored.shape
    if is_whole and (reader.changes_nothing or how.is_loaded or _holds_ids(path, stored, reader)):
        how = how._replace(is_loaded=how.is_loaded or not reader.changes_nothing)
        return _variable(path, stored, how, partial(_whole, reader), reader.dtype, attrs, encoding)
    if is_whole:
        encoding[WHOLE] = reader.dtype  # so that they can label groups as what they were
    return _variable(path, stored, how, reader.numbers, reader.floats, attrs, encoding)


def _ends(path: Location, stored: Stored) -> Array:
    """Read some values from the start of a variable, and its last."""
    if not stored.size:
        return np.empty(0, stored.dtype)
    start = (*[slice(0, 1)] * (stored.ndim - 1), slice(0, min(stored.shape[-1], 1024)))
    end = tuple(slice(length - 1, length) for length in stored.shape)
    return np.concatenate([_values(path, stored, np.ravel, key) for key in (start, end)])


def _holds_ids(path: Location, stored: Stored, reader: decoding.Reader) -> bool:
    """Tell whether integers have more digits than floats, and so can't have NaN among them."""
    if reader.dtype.itemsize < 8:
        return False
    values, missing = reader.read(_ends(path, stored))
    return not _fit_floats(values[~missing])


def _fit_floats(values: Array) -> bool:
    return int(values.min(initial=0)) >= -_EXACT and int(values.max(initial=0)) <= _EXACT


def _whole(reader: decoding.Reader, stored: Array) -> Array:
    """Return integers if none is missing; else floats, or objects if those would lose digits."""
    values, missing = reader.read(stored)
    if missing.any() and _fit_floats(values[~missing]):
        return reader.numbers(stored)
    return reader.labels(stored)


def _dates(
    path: Location, stored: Stored, how: Treatment, reader: decoding.Reader, attrs: dict[Any, Any]
) -> xr.Variable | None:
    """Return dates, or None if they can't be decoded."""
    sample = _values(path, stored, np.asarray, ()) if how.is_loaded else _ends(path, stored)
    decoded = dates.dates(*reader.read(sample), attrs)
    if decoded is None:
        return None
    encoding = {key: attrs[key] for key in ("units", "calendar") if attrs.get(key)}
    if clock := dates.clock_of(attrs):
        encoding["units"] = clock.units
    encoding["dtype"] = reader.floats if reader.packing else reader.dtype
    others = {key: value for key, value in attrs.items() if key not in ("units", "calendar")}
    if how.is_loaded:
        return xr.Variable(stored.dims, decoded, others, encoding, fastpath=True)
    decode = partial(_more_dates, str(path), reader, attrs, decoded.dtype)
    return _variable(path, stored, how, decode, decoded.dtype, others, encoding)


def _more_dates(
    path: str, reader: decoding.Reader, attrs: dict[Any, Any], dtype: np.dtype[Any], stored: Array
) -> Array:
    """Decode dates in the form that those at the variable's ends have."""
    decoded = dates.dates(*reader.read(stored), attrs, as_cftime=dtype.kind == "O")
    if decoded is None or decoded.dtype.kind != dtype.kind:
        raise ValueError(f"{path!r} has {attrs['units']!r} that are out of the range of dates")
    return decoded.astype(dtype, copy=False)


def _durations(reader: decoding.Reader, coding: dict[str, Any], stored: Array) -> Array:
    values, missing = reader.read(stored)
    counts = xr.Variable(["time"], np.where(missing, 0, values).ravel(), coding)
    durations = xr.coders.CFTimedeltaCoder().decode(counts).values.reshape(values.shape)
    return np.where(missing, np.timedelta64("NaT"), durations).astype(coding["dtype"])
