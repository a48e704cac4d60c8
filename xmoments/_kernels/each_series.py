"""Compiles a plain function of one series into a loop over many, which are the rows of arrays.

An array with one row stands for all of them.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.layout import frozen, frozen_rows
from xmoments._stats.arithmetic import Array, Floats, Integers
from xmoments._stats.ordered import Curve
from xmoments._stats.ranks import Sorted


class Lined(NamedTuple):
    """Series whose first `counts` entries are the points that they use."""

    values: Floats
    weights: Floats
    upto: Floats
    #: The step that each came from.
    steps: Integers
    counts: Integers


def lined_up(values: Array, steps: Array, weights: Array, keeps_scale: bool) -> Lined:
    """Drop the points without weight, given the values in the order of these steps."""
    x, w, upto = np.empty((3, *values.shape))
    lined = Lined(x, w, upto, np.zeros(values.shape, np.int64), np.empty(len(values), np.int64))
    weights = frozen_rows(np.broadcast_to(weights, (len(weights), values.shape[1])), np.float64)
    values, steps = frozen_rows(values, np.float64), frozen_rows(steps, np.int64)
    _line_up(values, weights, steps, keeps_scale, *lined)
    return lined


def of_sorted(
    function: Callable[..., None],
    lined: Lined,
    sizes: Floats,
    parts: Integers,
    settings: tuple[int, bool, float, float],
    given: Floats,
    count: int,
) -> Floats:
    """Return the `count` numbers that a function writes for each series whose size isn't NaN.

    `settings` are the fields `kind`, `is_one_at_a_time`, `alpha` and `beta` of `Sorted`.
    """
    out = np.full((len(sizes), count), np.nan)
    room = np.empty((4, lined.values.shape[1])), np.empty((count, 8))
    floats = tuple(frozen_rows(array, np.float64) for array in (*lined[:3], given))
    integers = tuple(frozen_rows(array, np.int64) for array in (lined.steps, parts))
    of_series = frozen(lined.counts, np.int64), frozen(sizes, np.float64)
    _over_sorted(function)(floats, integers, *of_series, settings, room, out)
    return out.T


def of_curves(
    function: Callable[..., float],
    columns: Sequence[Array],
    counts: Array,
    moments: Floats,
    given: float,
) -> Floats:
    """Return what a function gives for each series.

    The columns are the values and the other arrays of `Curve`. The rows of `moments` are the
    pivots, the offsets and the variances.
    """
    out, room = np.full(len(counts), np.nan), np.empty(columns[0].shape[1])
    arrays = tuple(frozen_rows(array, np.float64) for array in (*columns, moments))
    _over_curves(function)(arrays, frozen(counts, np.int64), float(given), room, out)
    return out


@functools.cache
def _compiled(function: Any) -> Any:
    """Compile a plain function, and those that it calls, into the kernel that calls it."""
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if inspect.isfunction(names.get(name)):
            names[name] = _compiled(names[name])
    return inline(FunctionType(function.__code__, names))


def _kernel_around(loop: Any, function: Any) -> Callable[..., None]:
    """Compile a loop that calls `_of_one`. As a closure it would keep numba from caching it."""
    names = loop.__globals__ | {"_of_one": _compiled(function)}
    return kernel(FunctionType(loop.__code__, names), (function.__module__, function.__name__))


_of_one: Any = None


@inline
def _row(array: Any, row: int) -> int:
    return min(row, len(array) - 1)


def _each_sorted(
    floats: Any,
    integers: Any,
    counts: Integers,
    sizes: Floats,
    settings: Any,
    room: Any,
    out: Floats,
) -> None:
    (values, weights, upto, given), (steps, parts) = floats, integers
    kind, is_one_at_a_time, alpha, beta = settings
    for row in range(len(counts)):
        n = counts[row]
        if n and sizes[row] >= 1:
            series = Sorted(
                values[row][:n],
                weights[_row(weights, row)][:n],
                upto[_row(upto, row)][:n],
                sizes[row],
                kind,
                alpha,
                beta,
                steps[_row(steps, row)],
                parts[_row(parts, row)],
                is_one_at_a_time,
                room[0],
                room[1],
            )
            _of_one(series, given[_row(given, row)], out[row])


def _each_curve(arrays: Any, counts: Integers, given: float, room: Floats, out: Floats) -> None:
    values, weights, times, errors, moments = arrays
    for row in range(len(counts)):
        n, pivot, offset = counts[row], moments[0, row], moments[1, row]
        for i in range(n):
            room[i] = (values[row, i] - pivot) - offset
        if n:
            curve = Curve(
                room[:n],
                weights[_row(weights, row)][:n],
                times[_row(times, row)][:n],
                errors[_row(errors, row)][:n],
                moments[2, row],
            )
            out[row] = _of_one(curve, given)


_over_sorted = functools.cache(functools.partial(_kernel_around, _each_sorted))
_over_curves = functools.cache(functools.partial(_kernel_around, _each_curve))


@kernel
def _line_up(
    values: Floats,
    weights: Floats,
    steps: Integers,
    keeps_scale: bool,
    x: Floats,
    w: Floats,
    upto: Floats,
    places: Integers,
    counts: Integers,
) -> None:
    for row in range(len(values)):
        order, own, n, heaviest = (
            steps[_row(steps, row)],
            weights[_row(weights, row)],
            np.uint64(0),
            0.0,
        )
        for i in range(len(order)):
            weight = own[np.uint64(order[i])]
            x[row, n], w[row, n], places[row, n] = values[row, i], weight, order[i]
            n += np.uint64(weight > 0)
            heaviest = weight if weight > heaviest else heaviest
        # Equal weights become exactly 1.
        total, unit = 0.0, 1.0 if keeps_scale else heaviest
        for i in range(n):
            w[row, i] /= unit
            total += w[row, i]
            upto[row, i] = total
        counts[row] = n
