"""The two passes of a linear fit to each column of a table, whose rows share their terms."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from xmoments._families.arithmetic import Array, Floats
from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.codegen.lanes import emitted
from xmoments._kernels.layout import frozen

#: So many columns keep their sums or coefficients in the first cache.
_STRIP = 512
#: The rows, or the terms, that are added for each load and store.
_FOUR = 4


def projected(values: Array, weights: Floats, terms: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each column's number of points, its heaviest value, and Σ w (x - that) term.

    `weights` may have one column for all. A negative weight of a value makes the number NaN.
    """
    counts, pivots = np.zeros((2, values.shape[1]))
    sums, scratch = np.zeros((terms.shape[1], values.shape[1])), np.empty((_FOUR, _STRIP))
    project = _projector(values.dtype.str, weights.shape[1] == 1)
    project(_table(values), _table(weights), _table(terms), counts, pivots, sums, scratch)
    return counts, pivots, sums


def subtract_fit(values: Array, pivots: Floats, terms: Floats, factors: Floats) -> Floats:
    """Return the values less their pivots and `terms @ factors`."""
    out = np.empty(values.shape)
    terms = np.pad(-terms, ((0, 0), (0, -len(factors) % _FOUR)))
    given = _table(values), frozen(pivots, np.float64), _table(terms), _table(factors)
    _subtracter(values.dtype.str)(*given, out)
    return out


def _table(array: Array) -> Array:
    return frozen(array, array.dtype.type).reshape(array.shape)


@emitted(types.float64)
def _plus(builder: Any, total: Any, firsts: Any, seconds: Any) -> Any:
    """Add some products, each in one instruction if the processor has it."""
    for a, b in zip(firsts, seconds, strict=True):
        total = builder.fadd(total, builder.fmul(a, b, flags=("contract",)), flags=("contract",))
    return total


@functools.cache
def _projector(dtype: str, is_shared: bool) -> Callable[..., None]:
    def project(
        values: Array, w: Floats, terms: Floats, n: Floats, pivots: Floats, sums: Floats, d: Floats
    ) -> None:
        rows, columns = values.shape
        for left in range(0, columns, _STRIP):
            strip = slice(left, min(left + _STRIP, columns))
            count, pivot, top, width = n[strip], pivots[strip], d[0], strip.stop - left
            for j in range(width):
                top[j] = 0
            for i in range(rows):
                x, own, shared = values[i, strip], w[i, strip], w[i, 0]
                for j in range(width):
                    value, weight = np.float64(x[j]), shared if is_shared else own[j]
                    weight = weight if value == value else 0.0
                    count[j] += np.nan if weight < 0 else 1.0 if weight > 0 else 0.0
                    pivot[j], top[j] = value if weight > top[j] else pivot[j], max(weight, top[j])

            for first in range(0, rows, _FOUR):
                for r in range(_FOUR):
                    i, is_inside = min(first + r, rows - 1), first + r < rows
                    x, own, shared, into = values[i, strip], w[i, strip], w[i, 0], d[r]
                    for j in range(width):
                        value, weight = np.float64(x[j]), shared if is_shared else own[j]
                        counts = is_inside & (value == value) & (weight > 0)
                        step = weight * (value - pivot[j])
                        into[j] = step if counts else 0.0
                d0, d1, d2, d3, last = d[0], d[1], d[2], d[3], rows - 1
                for k in range(len(sums)):
                    t0, t1 = terms[first, k], terms[min(first + 1, last), k]
                    t2, t3 = terms[min(first + 2, last), k], terms[min(first + 3, last), k]
                    into = sums[k, strip]
                    for j in range(width):
                        into[j] = _plus(into[j], (t0, t1, t2, t3), (d0[j], d1[j], d2[j], d3[j]))

    return kernel(project, (dtype, is_shared))


@functools.cache
def _subtracter(dtype: str) -> Callable[..., None]:
    def subtract(values: Array, pivots: Floats, terms: Floats, f: Floats, out: Floats) -> None:
        (rows, columns), last = values.shape, len(f) - 1
        for left in range(0, columns, _STRIP):
            strip = slice(left, min(left + _STRIP, columns))
            for i in range(rows):
                x, pivot, rest = values[i, strip], pivots[strip], out[i, strip]
                for j in range(len(rest)):
                    rest[j] = x[j] - pivot[j]
                for k in range(0, len(f), _FOUR):
                    t0, t1, t2, t3 = terms[i, k], terms[i, k + 1], terms[i, k + 2], terms[i, k + 3]
                    f0, f1 = f[k, strip], f[min(k + 1, last), strip]
                    f2, f3 = f[min(k + 2, last), strip], f[min(k + 3, last), strip]
                    for j in range(len(rest)):
                        rest[j] = _plus(rest[j], (t0, t1, t2, t3), (f0[j], f1[j], f2[j], f3[j]))

    return kernel(subtract, (dtype,))
