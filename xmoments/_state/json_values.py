"""Names, labels and attributes as JSON, with a tag on whatever JSON has no type for."""

import datetime
import math
from typing import Any

import cftime
import numpy as np
import pandas as pd

_CALENDAR_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def to_json(value: Any, strict: bool = False) -> Any:
    """Return what `json` can write. An unknown type becomes its text, unless `strict`."""

    def each(items: Any) -> list[Any]:
        return [to_json(item, strict) for item in items]

    match value:
        case np.ndarray() | np.generic() if value.dtype.kind in "biufcSUMmO":
            flat = np.ravel(value)
            flat = flat.astype(np.int64) if flat.dtype.kind in "Mm" else flat
            flat = flat.astype(float) if flat.dtype.kind == "f" else flat
            shape = list(value.shape) if isinstance(value, np.ndarray) else None
            return {"numpy": [value.dtype.str, shape, each(flat.tolist())]}
        case float() if not math.isfinite(value):
            return {"float": str(value)}
        case None | bool() | int() | float() | str():
            return value
        case list():
            return each(value)
        case tuple() | set() | frozenset():
            return {"tuple" if isinstance(value, tuple) else "set": each(value)}
        case dict():
            return {"dict": [each(item) for item in value.items()]}
        case bytes():
            return {"bytes": value.hex()}
        case complex():
            return {"complex": each([value.real, value.imag])}
        case pd.Interval():
            return {"interval": each([value.left, value.right, value.closed])}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case cftime.datetime():
            fields = [getattr(value, name) for name in _CALENDAR_FIELDS]
            return {"cftime": [fields, value.calendar, value.has_year_zero]}
        case _ if value is pd.NaT or value is pd.NA:
            return None
        case datetime.datetime():
            return {
                "timestamp" if isinstance(value, pd.Timestamp) else "datetime": value.isoformat()
            }
        case datetime.date() | datetime.time():
            return {"date" if isinstance(value, datetime.date) else "time": value.isoformat()}
        case datetime.timedelta():
            return {"timedelta": [value.days, value.seconds, value.microseconds]}
    if strict:
        raise TypeError(f"can't store a label or name of type {type(value).__name__}: {value!r}")
    return str(value)


def from_json(value: Any) -> Any:
    """Undo `to_json`."""
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    return _READERS[tag](from_json(content))


def object_array(items: list[Any]) -> Any:
    """Return a 1-D array of objects, even if they are sequences."""
    return np.fromiter(items, object, len(items))


def cftime_date(fields: list[int], calendar: str, has_year_zero: bool) -> Any:
    """Return a date of the subclass that xarray makes for its calendar."""
    kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return kind(*fields, has_year_zero=has_year_zero)


def _numpy(dtype: str, shape: list[int] | None, items: list[Any]) -> Any:
    array = object_array(items) if np.dtype(dtype).kind == "O" else np.array(items, dtype)
    return array[0] if shape is None else array.reshape(shape)


_READERS: dict[str, Any] = {
    "numpy": lambda content: _numpy(*content),
    "float": float,
    "tuple": tuple,
    "set": set,
    "dict": dict,
    "bytes": bytes.fromhex,
    "complex": lambda content: complex(*content),
    "interval": lambda content: pd.Interval(*content),
    "period": lambda content: pd.Period(ordinal=content[0], freq=content[1]),
    "cftime": lambda content: cftime_date(*content),
    "timestamp": pd.Timestamp,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": lambda content: datetime.timedelta(*content),
}
