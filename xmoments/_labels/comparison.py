"""The one comparison of labels, for weights, for merging states and for joining files."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf import times
from xmoments._engine.arrays import Either, listed
from xmoments._stats.arithmetic import Array, Floats, Integers

#: Floats that agree within this share of the largest one differ only by rounding.
ROUNDING = 1e-12
#: Labels this close, as a share of their spacing, lie on one grid.
_OF_SPACING = 1e-3


def index_of(obj: Either, dim: Hashable) -> pd.Index | None:
    """Return the labels of a dimension, or None if it has none."""
    variable = obj.coords.variables.get(dim)
    if variable is None or variable.dims != (dim,):
        return None
    # The data of a MultiIndex would be a tuple made for each label.
    if not isinstance(variable, xr.IndexVariable) and hasattr(variable.data, "magnitude"):
        return pd.Index(variable.data.magnitude)
    return variable.to_index()


def same(first: pd.Index, second: pd.Index) -> bool:
    """Tell whether two indexes hold the same labels in the same order, rounding aside."""
    try:
        return first is second or (len(first) == len(second) and identical(*snapped(first, second)))
    except ValueError:
        return False


def identical(first: pd.Index, second: pd.Index) -> bool:
    """Tell whether two indexes that have been `snapped` are the same."""
    return first is second or (kind_of(first) == kind_of(second) and first.equals(second))


def kind_of(index: pd.Index) -> str:
    """Name the sort of label. Different sorts never match, whatever pandas would parse."""
    if isinstance(index, pd.CategoricalIndex):
        return kind_of(index.categories)
    if isinstance(index, pd.MultiIndex):
        return f"levels {listed(index.names)}"
    if isinstance(index, pd.DatetimeIndex):
        return "dates with a time zone" if index.tz else "dates"
    if index.dtype == object:
        if calendar := times.calendar_of(np.asarray(index)):
            return f"dates of the {calendar} calendar"
        kind = pd.api.types.infer_dtype(index, skipna=True)
    else:
        kind = index.inferred_type
    return "numbers" if kind in ("integer", "floating", "mixed-integer-float") else kind


def positions(wanted: pd.Index, offered: pd.Index) -> Integers:
    """Return the place of each wanted label among distinct ones, or -1."""
    if isinstance(offered, pd.IntervalIndex):  # which would look for overlaps
        wanted, offered = wanted.astype(object), offered.astype(object)
    return np.asarray(offered.get_indexer(wanted), np.int64)


def snapped(first: pd.Index, second: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Return both so that pandas compares them rightly: labels that are the same become equal.

    Such labels take the digits of the more precise side. Raises ValueError if they don't match
    one to one.
    """
    if first is second or not len(first) or not len(second):
        return first, second
    if first.dtype == second.dtype and first.equals(second):
        return first, second
    pair = [_plain(first), _plain(second)]
    if all(isinstance(index, pd.MultiIndex) for index in pair):
        if first.nlevels != second.nlevels:
            return first, second
        levels = zip(*map(snapped, first.levels, second.levels), strict=True)
        a, b = (index.set_levels(labels) for index, labels in zip(pair, levels, strict=True))
    elif all(isinstance(index, pd.IntervalIndex) for index in pair):
        ends = snapped(*(index.left.append(index.right) for index in pair))
        a, b = (
            pd.IntervalIndex.from_arrays(labels[: len(index)], labels[len(index) :], index.closed)
            for index, labels in zip(pair, ends, strict=True)
        )
    elif not all(isinstance(index.dtype, np.dtype) for index in pair):
        return first, second
    elif all(index.dtype.kind in "iuf" for index in pair):
        a, b = map(pd.Index, _snapped_numbers(*map(np.asarray, pair)))
    elif {index.dtype.kind for index in pair} == {"M", "O"}:
        alike = times.in_one_form([np.asarray(index) for index in pair])
        a, b = (xr.Variable(["time"], dates).to_index() for dates in alike)
    else:
        return first, second
    return a, b


def _plain(index: pd.Index) -> pd.Index:
    """Unwrap numbers that pandas holds as categories or in a nullable dtype."""
    is_wrapped = not isinstance(index.dtype, np.dtype) and not index.hasnans
    if is_wrapped and kind_of(index) in ("numbers", "interval"):
        return pd.Index(np.asarray(index)).infer_objects()
    return index


def _snapped_numbers(a: Array, b: Array) -> tuple[Array, Array]:
    if not all(map(_fits_floats, (a, b))) or {a.dtype.kind, b.dtype.kind} <= {"i", "u"}:
        return _as_integers(a, b)
    (x, at_x), (y, at_y) = (
        np.unique(labels.astype(float), return_inverse=True) for labels in (a, b)
    )
    narrow = a.dtype == np.float32, b.dtype == np.float32
    if narrow[0] != narrow[1]:
        _require_distinct_in_float32(*((x, y) if narrow[0] else (y, x)))
    in_x, in_y = _rounded_pairs(x, y, narrow[0] != narrow[1])
    # A label that float32 can hold has the fewer digits.
    best = np.where(_is_float32(x[in_x]) & ~_is_whole(x[in_x]), y[in_y], x[in_x])
    x[in_x] = y[in_y] = best
    dtype = a.dtype if a.dtype == b.dtype else float
    return x[at_x].astype(dtype), y[at_y].astype(dtype)


def _fits_floats(numbers: Array) -> bool:
    return numbers.dtype.kind == "f" or max(-int(numbers.min()), int(numbers.max())) <= 2**53


def _as_integers(a: Array, b: Array) -> tuple[Array, Array]:
    """Return both in one dtype that holds every digit. NumPy would round them to float64."""
    for labels, other in (a, b), (b, a):
        if (
            labels.dtype.kind == "f"
            and not (whole := _is_whole(labels) & (abs(labels) < 2.0**64)).all()
        ):
            raise ValueError(
                f"ids such as {listed([other.max()])} have too many digits to be compared with "
                f"floats such as {listed(labels[~whole][:1])}"
            )
    common = np.result_type(a, b)
    if common.kind in "iu":
        return a.astype(common), b.astype(common)
    low, high = min(int(a.min()), int(b.min())), max(int(a.max()), int(b.max()))
    for dtype in np.int64, np.uint64:
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return a.astype(dtype), b.astype(dtype)
    return np.array([*map(int, a)], object), np.array([*map(int, b)], object)


def _is_whole(x: Array) -> Array:
    return x == np.floor(x)


def _float32(x: Array) -> Array:
    with np.errstate(over="ignore"):
        return x.astype(np.float32)


def _is_float32(x: Array) -> Array:
    return _float32(x) == x


def _largest(*arrays: Array) -> float:
    return max(float(np.max(abs(x), where=np.isfinite(x), initial=0)) for x in arrays)


def _nearest(x: Floats, among: Floats) -> Integers:
    right = np.searchsorted(among, x).clip(max=len(among) - 1)
    left = (right - 1).clip(min=0)
    return np.where(abs(x - among[left]) <= abs(x - among[right]), left, right)


def _spacing(x: Floats) -> Floats:
    """Return the distance from each of these sorted labels to its nearer neighbour."""
    gaps = np.diff(x, prepend=-np.inf, append=np.inf)
    return np.minimum(gaps[:-1], gaps[1:])


def _on_one_grid(x: Floats, y: Floats, near: Integers) -> Array:
    spacing = np.minimum(_spacing(x), _spacing(y)[near])
    return (abs(x - y[near]) <= _OF_SPACING * spacing) & np.isfinite(spacing)


def _has_been_float32(x: Floats, asked: Array) -> Array:
    """Tell which of the labels asked about have. In a mixed index, their decimal digits show it."""
    exact = _is_float32(x)
    narrowed = asked & exact
    if not exact.all():
        narrowed[narrowed] = _float32(x[narrowed]).astype(str).astype(float) != x[narrowed]
    return narrowed


def _rounded_pairs(x: Floats, y: Floats, one_is_float32: bool) -> tuple[Integers, Integers]:
    """Return the places, among sorted distinct labels, of pairs that differ only by rounding."""
    finite_x, finite_y = np.flatnonzero(np.isfinite(x)), np.flatnonzero(np.isfinite(y))
    x, y = x[finite_x], y[finite_y]
    if not len(x) or not len(y):
        return finite_x[:0], finite_y[:0]
    pairs = []
    for labels, others in (x, y), (y, x):
        near = _nearest(labels, others)
        partner = others[near]
        free = ~np.isin(others, labels, assume_unique=True)[near]
        free &= ~(_is_whole(labels) & _is_whole(partner))
        close = _float32(labels) == _float32(partner)
        if not one_is_float32:
            close &= free & _on_one_grid(labels, others, near)
            asked = np.isin(np.arange(len(others)), near[close])
            close &= _has_been_float32(labels, close) | _has_been_float32(others, asked)[near]
        close = free & (close | (abs(labels - partner) <= ROUNDING * _largest(x, y)))
        if (repeated := np.flatnonzero(np.diff(near[close]) == 0)).size:
            raise ValueError(
                f"{listed(labels[close][repeated[0] :][:2])} are both within rounding of "
                f"{listed(partner[close][repeated[:1]])}"
            )
        pairs.append((np.flatnonzero(close), near[close]))
    return finite_x[pairs[0][0]], finite_y[pairs[0][1]]


def _require_distinct_in_float32(narrow: Floats, wide: Floats) -> None:
    rounded = _float32(wide)
    clash = (rounded[1:] == rounded[:-1]) & ~(_is_whole(wide[1:]) & _is_whole(wide[:-1]))
    if (clashes := np.flatnonzero(clash & np.isin(rounded[1:], narrow))).size:
        raise ValueError(
            f"{listed(wide[clashes[0] :][:2])} are equal in float32, the other side's precision"
        )


def require_one_precision(first: pd.Index, second: pd.Index) -> None:
    """Raise ValueError if two `snapped` indexes are one grid, written to different decimals."""
    if isinstance(first, pd.MultiIndex) and isinstance(second, pd.MultiIndex):
        for pair in zip(first.levels, second.levels, strict=False):
            require_one_precision(*pair)
    if not all(isinstance(i.dtype, np.dtype) and i.dtype.kind == "f" for i in (first, second)):
        return
    a, b = (np.unique(np.asarray(index, float)) for index in (first, second))
    a, b = a[np.isfinite(a)], b[np.isfinite(b)]
    if min(len(a), len(b)) < 3:
        return
    for short, long in (a, b), (b, a):
        near = _nearest(short, long)
        paired = _on_one_grid(short, long, near)
        x, y = short[paired], long[near[paired]]
        if len(x) < min(len(a), len(b)) or (_is_whole(x) & _is_whole(y) | (x == y)).all():
            continue
        in_float32, rounded = _is_float32(x), x == y
        for decimals in range(16):
            with np.errstate(over="ignore"):
                written = np.round(x, decimals)
            is_short = (written == x) | (in_float32 & (_float32(written) == x))
            # The longer labels may have been rounded too, so a half may go either way.
            rounded |= is_short & (abs(written - y) <= 0.501 * 10.0**-decimals)
        if rounded.all():
            i = int(np.argmax(x != y))
            raise ValueError(
                f"they are one grid written to two precisions, as {listed([x[i]])} and "
                f"{listed([y[i]])}; give both the same labels with assign_coords"
            )


def nearest_label(labels: Array, wanted: Any) -> Any:
    """Return the label that differs from a number only by rounding, or else that number."""
    if labels.dtype.kind != "f" or not (labels := labels[np.isfinite(labels)]).size:
        return wanted
    near = labels[np.argmin(abs(labels.astype(float) - wanted))]
    pair = np.array([near, wanted], float)
    apart = abs(pair[1] - pair[0])
    is_narrow = labels.dtype == np.float32 or (
        _is_float32(labels).all() and apart <= _OF_SPACING * np.ptp(labels) / len(labels)
    )
    is_same = apart <= ROUNDING * abs(labels).max() or (is_narrow and np.ptp(_float32(pair)) == 0)
    # As float64, it makes NumPy compare in the wider dtype.
    return near if is_same and not _is_whole(pair).all() else np.float64(wanted)


def agree(first: Array, second: Array) -> bool:
    """Tell whether two arrays hold the same values in the same places, rounding aside."""
    if first.shape != second.shape:
        return False
    missing = pd.isna(first)
    if not np.array_equal(missing, pd.isna(second)):
        return False
    a, b = times.in_one_form([np.asarray(values[~missing]) for values in (first, second)])
    try:
        if not a.size or not {a.dtype.kind, b.dtype.kind} <= set("iuf"):
            return not a.size or np.array_equal(a, b)
        if not all(map(_fits_floats, (a, b))):
            return np.array_equal(*_as_integers(a, b))
    except (TypeError, ValueError):  # dates of different calendars, or ids beside fractions
        return False
    x, y = a.astype(float), b.astype(float)
    with np.errstate(invalid="ignore"):
        close: Any = abs(x - y) <= ROUNDING * _largest(x, y)
    if _is_float32(x).all() or _is_float32(y).all():
        close |= _float32(x) == _float32(y)
    return bool(((x == y) | (close & ~(_is_whole(x) & _is_whole(y)))).all())


def mapping_difference(first: Mapping[Any, Any], second: Mapping[Any, Any]) -> str | None:
    """Say how two grid mappings of one name differ. The same labels then mean other places."""
    for name, variable in first.items():
        if "grid_mapping_name" in variable.attrs and name in second:
            theirs = second[name].attrs
            for key in variable.attrs.keys() & theirs.keys():
                a, b = np.ravel(variable.attrs[key]), np.ravel(theirs[key])
                if (key == "grid_mapping_name" or a.dtype.kind in "iuf") and not agree(a, b):
                    return f"the {key} of {name!r}: {listed(a)} and {listed(b)}"
    return None
