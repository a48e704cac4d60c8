"""The one reader of stored variables: values and a mask, by the rules of CF and the netCDF guide.

xarray's decoding ignores valid ranges and default fill values, and may unpack in float32.
"""

import math
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmoments._files.variable import Stored
from xmoments._stats.arithmetic import Array

LIMITS = ("valid_range", "valid_min", "valid_max")
_SENTINELS = ("_FillValue", "missing_value")
_CONSUMED = (*_SENTINELS, "scale_factor", "add_offset", "_Unsigned")
#: For no more values, such as labels, loading a kernel costs more than it saves.
_FEW = 2**16
#: What xarray writes for a missing date or duration.
_NO_TIME = np.int64(-(2**63))
_TIME_UNITS = re.compile(r"(day|hour|minute|(milli|micro|nano)?second)s( since .*)?")


class Packing(NamedTuple):
    """A stored number n stands for (n × factor + addend) / divisor.

    Short decimals are held as whole numbers over a power of ten, so that 3 × 0.1 is 0.3.
    """

    factor: float
    addend: float
    divisor: float = 1.0


@dataclass(frozen=True)
class Reader:
    """How the stored numbers of one variable are to be read."""

    #: The stored dtype, with the sign that is meant.
    dtype: np.dtype[Any]
    #: These and the limits are in stored units.
    sentinels: tuple[Any, ...]
    low: Any
    high: Any
    packing: Packing | None

    @property
    def floats(self) -> np.dtype[Any]:
        """Stored float32 stays so, which costs no digits and half the memory."""
        return self.dtype if self.dtype == np.float32 and not self.packing else np.dtype(float)

    @property
    def changes_nothing(self) -> bool:
        """Whether every stored value stands for itself."""
        return not self.sentinels and self.low is None and self.high is None and not self.packing

    def read(self, stored: Array) -> tuple[Array, Array]:
        """Return the values, in float64 if they were packed, and where they are missing."""
        values = np.asarray(stored).astype(self.dtype, copy=False)
        missing = np.zeros(values.shape, bool)
        for sentinel in self.sentinels:
            missing |= values == sentinel
        if self.low is not None:
            missing |= values < self.low
        if self.high is not None:
            missing |= values > self.high
        if self.packing:
            factor, addend, divisor = self.packing
            with np.errstate(all="ignore"):  # a fill value may overflow
                values = np.asarray((values.astype(float) * factor + addend) / divisor)
        return values, missing

    def numbers(self, stored: Array) -> Array:
        """Return floats, with NaN where one is missing."""
        values = np.asarray(stored).astype(self.dtype, copy=False)
        if values.size > _FEW and self.dtype.str[1:] not in ("f2", "i8", "u8"):
            if self.changes_nothing:
                return values.astype(self.floats, copy=False)
            from xmoments._kernels.unpacking import unpacked

            limits = self.low, self.high
            return unpacked(values, self.sentinels, limits, self.packing, self.floats)
        values, missing = self.read(values)
        return np.where(missing, np.nan, values.astype(self.floats, copy=False))

    def labels(self, stored: Array) -> Array:
        """Return numbers too, but keep whole ones whole: ids may have more digits than floats."""
        values, missing = self.read(stored)
        if values.dtype.kind == "f":
            return self.numbers(stored)
        return np.where(missing, None, values.astype(object)) if missing.any() else values  # type: ignore[call-overload]


def reader_for(
    name: Hashable,
    stored: xr.Variable | Stored,
    is_zarr: bool,
    sentinels: Sequence[str] = (),
    limited: bool = True,
) -> Reader:
    """Work out from its attributes how to read a variable of integers or floats.

    `sentinels` are further stored values that are missing. Zarr's attributes have no dtype.
    """
    attrs, on_disk = stored.attrs, stored.dtype.newbyteorder("=")
    packing = _packing(name, attrs)
    lows, highs = _limits(attrs)
    dtype = _meant_dtype(on_disk, str(attrs.get("_Unsigned")).strip().lower(), lows, highs)
    declared = dtype != on_disk or "_Unsigned" in attrs

    def with_sign(number: Any, any_width: bool) -> Any:
        """Read an integer with the variable's sign, if it was written with the other."""
        if dtype.kind == "f" or number.dtype.kind == "f":
            return number
        fits = -(2 ** (8 * dtype.itemsize - 1)) <= int(number) < 2 ** (8 * dtype.itemsize)
        return number.astype(dtype) if fits and (any_width or _as_wide(number, dtype)) else number

    declared_missing = [number for key in _SENTINELS for number in _numbers(attrs.get(key))]
    missing = [
        held
        for number in [
            *declared_missing,
            *(number for text in sentinels for number in _numbers(text)),
        ]
        for held in _held_as(with_sign(number, declared), dtype)
    ]
    if on_disk == np.int64 and _TIME_UNITS.fullmatch(str(attrs.get("units"))):
        missing.append(_NO_TIME)
    if (fill := unwritten_value(stored, is_zarr)) is not None:
        missing.append(np.array(fill, on_disk).astype(dtype)[()])

    if not limited:
        return Reader(dtype, tuple(missing), None, None, packing)
    highs = [with_sign(high, declared and is_zarr) for high in highs]
    signed = [with_sign(low, is_zarr) if declared else low for low in lows]
    # A negative minimum beside a small maximum means what it says.
    lows = signed if all(low <= high for low in signed for high in highs) else lows
    if is_zarr and dtype.kind == "f":
        with np.errstate(over="ignore"):
            lows, highs = ([limit.astype(dtype) for limit in limits] for limits in (lows, highs))
    if lows and highs and min(lows) > max(highs):  # as NEMO writes them, for no limits at all
        lows, highs = [], []
    low, high = _stored_range(lows, highs, dtype, packing)
    if low is not None and high is not None and low > high:
        shown = ", ".join(f"{key} = {attrs[key]}" for key in LIMITS if key in attrs)
        raise ValueError(f"{name!r} has {shown}, which leaves no stored {dtype} valid")
    return Reader(dtype, tuple(missing), low, high, packing)


def unwritten_value(stored: xr.Variable | Stored, is_zarr: bool) -> Any:
    """Return what stands where nothing was written, if no attribute says so and it isn't data."""
    from netCDF4 import default_fillvals

    if is_zarr:
        # Zarr leaves out chunks that hold only this value, as those of a mask or of dry days do.
        fill = stored.encoding.get("fill_value")
        return None if fill in (None, 0, 1) or fill != fill else fill
    if "_FillValue" in stored.attrs or stored.dtype.itemsize == 1:
        return None
    return default_fillvals.get(stored.dtype.str[1:])


def sentinels_of(missing: Any) -> tuple[str, ...]:
    """Return the values that a user calls missing as text, whose digits suit any dtype."""
    texts = tuple(map(str, [missing] if np.isscalar(missing) else missing))
    for text in texts:
        try:
            float(text)
        except ValueError:
            raise ValueError(f"a missing value must be a number, not {text!r}") from None
    return texts


def held_sentinels(texts: Sequence[str], dtype: np.dtype[Any]) -> list[Any]:
    """Return what a variable of this dtype may hold for those values."""
    numbers = [number for text in texts for number in _numbers(text)]
    return [held for number in numbers for held in _held_as(number, dtype)]


def _as_wide(number: Any, dtype: np.dtype[Any]) -> bool:
    return bool(number.dtype.itemsize == dtype.itemsize)


def _numbers(attribute: Any) -> list[Any]:
    """Return the numbers in an attribute, NaN aside. Some files write them as text."""
    if attribute is None:
        return []
    items = np.ravel(attribute)
    if items.dtype.kind in "iuf":
        return [item for item in items if item == item]
    text = " ".join(i.decode("latin-1") if isinstance(i, bytes) else str(i) for i in items)
    try:
        parsed = [
            np.array(int(word) if re.fullmatch(r"[+-]?\d+", word) else float(word))
            for word in text.replace(",", " ").split()
        ]
    except ValueError:
        return []
    return [(n.astype(float) if n.dtype == object else n)[()] for n in parsed if n == n]


def _packing(name: Hashable, attrs: dict[Any, Any]) -> Packing | None:
    if "scale_factor" not in attrs and "add_offset" not in attrs:
        return None
    meant = []
    for key, default in ("scale_factor", 1.0), ("add_offset", 0.0):
        numbers = set(_numbers(attrs.get(key, default)))
        if len(numbers) != 1 or not math.isfinite(number := float(numbers.pop())):
            raise ValueError(f"the {key} of {name!r} must be one number, not {attrs[key]!r}")
        meant.append(_as_typed(number))
    scale, offset = meant
    decimals = max(0, *(-int(number.as_tuple().exponent) for number in meant))
    factor, addend = scale.scaleb(decimals), offset.scaleb(decimals)
    if decimals <= 22 and abs(factor) < 10**9 and abs(addend) < 10**15:  # all exact in float64
        return Packing(float(factor), float(addend), 10.0**decimals)
    return Packing(float(scale), float(offset))


def _as_typed(number: float) -> Decimal:
    """Return the decimal that a float was made from. Float32 keeps any of up to six digits."""
    short = f"{number:.6g}"
    with np.errstate(over="ignore"):
        is_short = float(np.float32(short)) == number
    is_power_of_two = abs(math.frexp(number)[0]) == 0.5
    return Decimal(short if is_short and not is_power_of_two else repr(number)).normalize()


def _limits(attrs: dict[Any, Any]) -> tuple[list[Any], list[Any]]:
    both, lows, highs = (_numbers(attrs.get(key)) for key in LIMITS)
    both = both if len(both) == 2 else []
    return both[:1] + lows[:1], both[1:] + highs[:1]


def _meant_dtype(
    dtype: np.dtype[Any], unsigned: str, lows: list[Any], highs: list[Any]
) -> np.dtype[Any]:
    if dtype.kind == "f":
        return dtype
    if unsigned in ("true", "false"):
        return np.dtype(f"{'u' if unsigned == 'true' else 'i'}{dtype.itemsize}")
    # Before `_Unsigned`, a byte or short was marked so by a range that only the unsigned can hold.
    top = 2 ** (8 * dtype.itemsize)
    whole = lows and highs and all(limit.dtype.kind in "iu" for limit in lows + highs)
    if dtype.itemsize <= 2 and whole and max(lows) >= 0 and top // 2 <= int(min(highs)) < top:
        return np.dtype(f"u{dtype.itemsize}")
    return dtype


def _held_as(number: Any, dtype: np.dtype[Any]) -> Iterator[Any]:
    """Yield what a variable of this dtype may hold for a sentinel."""
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        if limits.min <= number.item() <= limits.max and number.item() == int(number):
            yield dtype.type(int(number))
        return
    # A float32 -999.9 may have been widened, or written afresh from its decimal digits.
    for meant in {float(number), float(str(number))}:
        with np.errstate(over="ignore"):
            held = dtype.type(meant)
        if np.isfinite(held) == np.isfinite(meant) and (held == 0) == (meant == 0):
            yield held


def _stored_range(
    lows: list[Any], highs: list[Any], dtype: np.dtype[Any], packing: Packing | None
) -> tuple[Any, Any]:
    """Return the least and the greatest valid stored value, or None where there is no limit."""
    if dtype.kind == "f":
        # As float64, a limit makes NumPy compare in the wider dtype.
        return max(map(np.float64, lows), default=None), min(map(np.float64, highs), default=None)
    if not lows and not highs:
        return None, None
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    for limit, is_low in [(low, True) for low in lows] + [(high, False) for high in highs]:
        place: Any = limit.item()
        slack: float = 0
        if packing and limit.dtype.kind == "f":  # in unpacked units
            scale, offset = packing.factor / packing.divisor, packing.addend / packing.divisor
            if not scale:
                continue
            # The limit and the factors may each have been rounded to float32.
            slack = min(2.0**-22 * (abs(place) + abs(offset)) / abs(scale), 0.25)
            place, is_low = (place - offset) / scale, is_low == (scale > 0)
        place = min(max(place, -(2**65)), 2**65)
        if is_low:
            low = max(low, math.ceil(place - slack))
        else:
            high = min(high, math.floor(place + slack))
    return low, high


def decoded_attrs(attrs: dict[Any, Any], keep_limits: bool) -> dict[Any, Any]:
    """Return the attributes that are still true once a variable has been read."""
    keep_limits &= not {"scale_factor", "add_offset", "_Unsigned"} & attrs.keys()
    gone = _CONSUMED if keep_limits else _CONSUMED + LIMITS
    return {key: value for key, value in attrs.items() if key not in gone}


def text_labels(values: Array, attrs: dict[Any, Any]) -> Array:
    """Return text, with None where it is a fill value."""
    missing = np.zeros(values.shape, bool)
    for item in (attrs[key] for key in _SENTINELS if key in attrs):
        if isinstance(item, str | bytes):
            text = item if isinstance(item, str) else item.decode("latin-1")
            missing |= (values == text) | (values == text.encode("latin-1", "replace"))
    return np.where(missing, None, values.astype(object)) if missing.any() else values  # type: ignore[call-overload]
