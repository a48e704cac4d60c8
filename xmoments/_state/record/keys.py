"""Turns labels of any kind into 64-bit keys, and keys back into text for a message."""

import hashlib
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf import times
from xmoments._engine.arrays import split_units
from xmoments._labels.comparison import kind_of
from xmoments._stats.arithmetic import Integers

#: Of so many labels of text at most, the record keeps the spelling.
_SPELT = 100
_GREGORIAN = "standard", "gregorian", "proleptic_gregorian"


class Keys(NamedTuple):
    #: Keys of different kinds are never compared: "number", "date", "text", with any units.
    kind: str
    #: One for each label, in their order.
    values: Integers
    #: The spelling of those that can't be turned back.
    texts: dict[int, str]


def digest(content: str | bytes) -> int:
    """Return a key that stands for any text or bytes."""
    content = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    return int.from_bytes(hashlib.sha256(content).digest()[:8], "little", signed=True)


def keys_of(index: pd.Index, units: object = None) -> Keys:
    """Return the keys of some labels. They don't depend on the dtype that holds those."""
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    kind = kind_of(index)
    if kind == "numbers":
        numbers = np.asarray(index.infer_objects())
        if numbers.dtype.kind in "iuf":
            return Keys(f"number in {units}" if units else "number", _of_numbers(numbers), {})
    if kind.startswith("dates"):
        return _of_dates(index)
    texts = np.array([_spelt(label) for label in index.tolist()], object)
    values = pd.util.hash_array(texts, categorize=False).view(np.int64)
    spellings = dict(zip(values.tolist(), texts, strict=True)) if len(texts) <= _SPELT else {}
    return Keys("text", values, spellings)


def _spelt(label: Hashable) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(_spelt, label))
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return text if text.isprintable() else ascii(text)


def _of_numbers(numbers: np.ndarray) -> Integers:
    """A whole number is its own key, and any other has the bits of its float64."""
    if numbers.dtype.kind != "f":
        return numbers.astype(np.int64)
    wide = numbers.astype(float)
    is_whole = (wide == np.floor(wide)) & (abs(wide) < 2.0**63)
    if numbers.itemsize < 8:  # the float32 0.1 stands for the decimal
        wide[~is_whole] = numbers[~is_whole].astype(str).astype(float)
    return np.where(is_whole, np.where(is_whole, wide, 0).astype(np.int64), wide.view(np.int64))


def _of_dates(index: pd.Index) -> Keys:
    if not isinstance(index, pd.DatetimeIndex):
        calendar = times.calendar_of(np.asarray(index))
        kind = "date" if calendar in _GREGORIAN else f"date in {calendar}"
        return Keys(kind, times.ticks(np.asarray(index)), {})
    dates = (index.tz_convert(None) if index.tz else index).to_numpy()
    if np.datetime_data(dates.dtype)[0] != "ns":
        return Keys("date", dates.astype("M8[us]").view(np.int64), {})
    # Dates that were stored as floats are off by some nanoseconds. Few records are as fine as that.
    fine = dates.view(np.int64)
    coarse = (fine + 500) // 1000
    is_finer = ((np.diff(coarse) == 0) & (np.diff(fine) != 0)).any()
    return Keys("number in ns", fine, {}) if is_finer else Keys("date", coarse, {})


def only_count(keys: Keys) -> bool:
    """Tell whether labels only count their steps, from 0 or 1."""
    first = keys.values[:1].tolist()
    is_counter = first in ([0], [1]) and bool((np.diff(keys.values) == 1).all())
    return keys.kind.startswith("number") and is_counter


def counts_steps(labels: xr.Variable) -> bool:
    """Tell whether labels may be cut from such a counter, wherever they begin."""
    is_bare = labels.dtype.kind in "iuf" and "units" not in labels.attrs
    numbers, unit = split_units(labels)
    return is_bare and unit is None and bool((np.diff(np.asarray(numbers)) == 1).all())


def shown(key: int, kind: str, texts: Mapping[int, str]) -> str:
    """Return the label that a key stands for, as well as it is known."""
    if kind.startswith("date"):
        calendar = kind.partition(" in ")[2] or "proleptic_gregorian"
        date = cftime.num2date(key, "microseconds since 1970-01-01", calendar)
        return str(date).removesuffix(" 00:00:00")
    if kind.startswith("number"):
        fraction = float(np.int64(key).view(float))
        return str(fraction if 1e-12 < abs(fraction) < 1e15 and fraction % 1 else key)
    return repr(texts[key]) if key in texts else "…"
