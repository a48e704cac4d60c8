"""Moving windows: of so many steps, of a duration, or from the start."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xmoments._cf import times
from xmoments._cf.as_read import cleaned
from xmoments._engine.arrays import (
    FIELD,
    Either,
    Names,
    in_memory,
    is_whole,
    laid_out,
    listed,
    taken,
)
from xmoments._engine.extents import Decays, Extents, Listed, Sliding, from_start
from xmoments._groups.groups import Groups, NamedArrays
from xmoments._labels.comparison import ROUNDING
from xmoments._labels.names import require_dims, variable_named
from xmoments._stats.arithmetic import Array
from xmoments._stats.family import family_of
from xmoments._stats.request import Request
from xmoments._stats.statistics import COUNT


@dataclass(frozen=True)
class Windows:
    """One window for each step along a dimension."""

    dims: tuple[Hashable]
    extents: Extents | Decays
    min_periods: int
    coords: xr.Coordinates
    description: str
    used: Names = ()
    exhaustive: bool = False
    #: For fading windows with repeated times, the last step at each step's time.
    last: Array | None = None

    def __str__(self) -> str:
        return f"windows {self.description} along {self.dims[0]!r}, min_periods={self.min_periods}"

    @property
    def traits(self) -> set[str]:
        return {"windows", "fading"} if isinstance(self.extents, Decays) else {"windows"}

    @property
    def steps_held(self) -> Extents:
        """The steps in each window, however faded."""
        return from_start(self.extents.length) if isinstance(self.extents, Decays) else self.extents

    def apply(self, inputs: NamedArrays, reduced: Names, request: Request) -> xr.Variable:
        """Return the estimates, with `FIELD` as the first dimension."""
        from xmoments._engine.graphs.gather import regular
        from xmoments._engine.graphs.windows import windows
        from xmoments._engine.moving import Steps

        (dim,), family = self.dims, request.family
        pooled = tuple(name for name in reduced if name != dim)
        spanned = dict.fromkeys(name for array in inputs.values() for name in array.dims)
        kept = [name for name in spanned if name not in pooled]
        order = [name for name in kept if name != dim] + [dim]
        if not pooled:
            arrays = {name: laid_out(data, dims, order) for name, (dims, data) in inputs.items()}
            request = replace(request, min_count=max(request.min_count, self.min_periods))
            out = windows(Steps(family, arrays), self.extents, request)
        else:
            states = Groups().apply(inputs, pooled, Request(family)).transpose(FIELD, *order).data
            out = windows(Steps(family, {"states": states}), self.extents, request)
            # min_periods counts steps that hold a point, which the states don't record.
            held = states[family.fields.index("count")] > 0
            counts = Request(family_of(frozenset()), (COUNT,))
            occupied = Steps(counts.family, {"values": held, "weights": held})
            periods = windows(occupied, self.steps_held, counts)
            exempt = np.array([row.order == 0 for row in request.statistics])
            exempt = laid_out(exempt, [FIELD], [FIELD, *order])
            out = regular(np.where((periods >= self.min_periods) | exempt, out, np.nan))
        estimates = xr.Variable((FIELD, *order), out)
        if self.last is not None:
            estimates = taken(estimates, dim, self.last)
        return estimates.transpose(FIELD, *kept)


def rolling(
    obj: Either,
    windows: Mapping[Hashable, Any],
    center: Any,
    min_periods: Any,
    on: Hashable | None,
) -> Windows:
    """Return windows of a number of steps, or of a duration."""
    if len(windows) != 1:
        raise ValueError(f"a window runs along one dimension; got {listed(windows)}")
    ((name, window),) = windows.items()
    if isinstance(center, Mapping):
        if others := [dim for dim in center if dim != name]:
            raise ValueError(f"center names {listed(others)}, but the window runs along {name!r}")
        center = center.get(name, False)
    elif isinstance(center, list | tuple) and len(center) == 1:
        (center,) = center
    if center is not None and not isinstance(center, int | np.bool_):
        raise TypeError(f"center must be True or False, not {center!r}")
    if on is not None or times.is_duration(window):
        if center:
            raise ValueError("a window of a duration can't be centred")
        on = name if on is None else on
        dim, t, span = _clock(obj, name, window, on)
        return Windows(
            (dim,), _trailing(t, span), _periods(min_periods, 1), obj.coords, f"of {window}", (on,)
        )

    require_dims(obj, [name])
    if not is_whole(window) or window < 1:
        raise ValueError(
            f"the window must be a positive whole number of steps, not {window!r}; for a span of "
            f"a numeric coordinate, add on={name!r}"
        )
    window, length = int(window), obj.sizes[name]
    periods = _periods(min_periods, window)
    if periods > window:
        raise ValueError(f"min_periods={periods} is more than the window of {window} steps")
    before = window // 2 if center else window - 1
    extents = Sliding(-min(before, length), min(window - before, length), length, length)
    text = f"of {window:,} steps, centred," if center else f"of {window:,} steps"
    return Windows((name,), extents, periods, obj.coords, text)


def cumulative(obj: Either, dim: Any, min_periods: Any) -> Windows:
    """Return windows from the start."""
    dims = list(dim) if isinstance(dim, list | set) else [dim]
    if len(dims) != 1:
        raise ValueError(f"a window runs along one dimension; got {listed(dims)}")
    require_dims(obj, dims)
    extents = from_start(obj.sizes[dims[0]])
    return Windows((dims[0],), extents, _periods(min_periods, 1), obj.coords, "from the start")


#: For each way to give a fading window, what is left of a weight after one step.
_LEFT: dict[str, Callable[[float], float]] = {
    "span": lambda span: (span - 1) / (span + 1),
    "alpha": lambda alpha: 1 - alpha if alpha else math.nan,
    "com": lambda com: com / (1 + com),
    "halflife": lambda halflife: 0.5 ** (1 / halflife) if halflife else math.nan,
}


def fading(
    obj: Either,
    windows: Mapping[Hashable, Any],
    window_type: str,
    min_periods: Any,
    on: Hashable | None,
) -> Windows:
    """Return windows from the start whose weights fade, by steps or by time."""
    if len(windows) != 1:
        raise ValueError(f"a window runs along one dimension; got {listed(windows)}")
    if window_type not in _LEFT:
        raise ValueError(f"unknown window_type {window_type!r}; use {listed(_LEFT)}")
    ((name, window),), periods = windows.items(), _periods(min_periods, 1)
    text = f"that fade with {window_type} {window}"
    if on is None and not times.is_duration(window):
        require_dims(obj, [name])
        is_number = isinstance(window, Real) and 0 <= float(window) < math.inf
        if not (is_number and (left := _LEFT[window_type](float(window))) >= 0):
            raise ValueError(
                f"{window!r} is no {window_type}: a span is 1 or more, an alpha above 0 and at "
                "most 1, a com 0 or more, and a halflife above 0"
            )
        return Windows((name,), Decays(np.array(left), obj.sizes[name]), periods, obj.coords, text)

    if window_type != "halflife":
        raise ValueError("weights that fade with time need window_type='halflife'")
    on = name if on is None else on
    dim, t, halflife = _clock(obj, name, window, on)
    exact = t.astype(float if t.dtype.kind == "f" else np.uint64)
    steps = np.diff(exact, prepend=exact[:1])
    last = None if steps[1:].all() else np.searchsorted(t, t, "right") - 1
    decays = Decays(np.exp2(-(steps / float(halflife))), len(t))
    return Windows((dim,), decays, periods, obj.coords, text, (on,), last=last)


def _periods(min_periods: Any, default: int) -> int:
    if min_periods is None:
        return default
    if not is_whole(min_periods) or min_periods < 1:
        raise ValueError(f"min_periods must be a positive whole number, not {min_periods!r}")
    return int(min_periods)


def _clock(obj: Either, name: Hashable, window: Any, on: Hashable) -> tuple[Hashable, Array, Any]:
    """Return the dimension of some times, the times as numbers, and the window in their unit."""
    coord = times.without_time_zone(variable_named(obj, on, "the times of a window"))
    if coord.ndim != 1 or name not in (on, *coord.dims):
        raise ValueError(
            f"a window of a duration along {name!r} needs a 1-D coordinate along it; "
            f"{on!r} is on {listed(coord.dims)}"
        )
    loaded = in_memory(
        cleaned(coord.variable, on) if times.is_time(coord.dtype) else coord.variable
    )
    stamps = np.asarray(loaded)
    if times.is_time(stamps.dtype) != times.is_duration(window):
        kind = "a duration such as '30D'" if times.is_time(stamps.dtype) else "a number"
        raise ValueError(f"{on!r} holds {stamps.dtype}, so the window must be {kind}: {window!r}")
    if times.is_time(stamps.dtype):
        span: Any = Fraction(times.nanoseconds(window, "the window"), times.tick_of(stamps.dtype))
        numbers = times.ticks(stamps)
        missing = numbers == times.NO_TIME
    elif stamps.dtype.kind not in "iuf":
        raise TypeError(f"{on!r} must hold numbers or dates, not {stamps.dtype}")
    elif isinstance(window, Real) and 0 < float(window) < math.inf:
        span, numbers, missing = window, stamps, ~np.isfinite(stamps)
    else:
        raise ValueError(f"the window must be a positive, finite number, not {window!r}")

    if (missing := missing | np.ma.getmask(loaded)).any():
        raise ValueError(f"{on!r} is missing at position {missing.argmax()}; drop such steps first")
    if (back := numbers[1:] < numbers[:-1]).any():
        i = back.argmax() + 1
        raise ValueError(
            f"{on!r} must not decrease, but steps back at position {i}, from {stamps[i - 1]} to "
            f"{stamps[i]}; use sortby({on!r}) first"
        )
    return coord.dims[0], numbers, span


def _trailing(t: Array, span: Any) -> Listed:
    """Return the windows (t - span, t]."""
    if t.dtype.kind == "f":
        # A point that lies a span back, but for rounding, is outside. Whole numbers have none.
        rounding = (t % 1 != 0).any() * np.spacing(abs(t) + t.dtype.type(span)).astype(float)
        t = t.astype(np.float64)
        # Times that were summed step by step are further off, though not by much of a span.
        drift = min(ROUNDING * np.max(abs(t), initial=0), 1e-7 * span)
        edge = t - span + np.maximum(rounding, drift)
        # A span below the rounding of t must still hold the points at t.
        lo = np.searchsorted(t, np.minimum(edge, np.nextafter(t, -np.inf)), "right")
        lo = np.maximum.accumulate(lo)
    else:
        # Unsigned differences from the first time are exact over the whole range of int64.
        t = t.astype(np.uint64) - t[:1].astype(np.uint64)
        whole = np.uint64(min(math.ceil(span), 2**64 - 1))
        lo = np.where(t >= whole, np.searchsorted(t, t - whole, "right"), 0)
    return Listed(lo, np.searchsorted(t, t, "right"))
