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
#: The rows that are added for each load and store.
_FOUR = 4


def projected(values: Array, weights: Floats, terms: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each column's number of points, its heaviest value, and Σ w (x - that) term.

    `weights` may have one column for all. A negative weight of a value makes the number NaN.
    """
    is_shared = weights.shape[1] == 1 < values.shape[1]
    heaviest = weights.argmax() if is_shared else np.where(np.isnan(values), 0, weights).argmax(0)
    pivots = values[heaviest, np.arange(values.shape[1])].astype(float)
    counts, sums = np.zeros(values.shape[1]), np.zeros((terms.shape[1], values.shape[1]))
    given = _table(values), _table(weights), _table(terms), pivots
    _projector(values.dtype.str, is_shared)(*given, counts, sums, np.empty((_FOUR, _STRIP)))
    # A few columns have points, but none in the row that is heaviest for all.
    if is_shared and len(rest := np.flatnonzero(np.isnan(pivots) & (counts > 0))):
        own = np.broadcast_to(weights, (len(values), len(rest)))
        _, pivots[rest], sums[:, rest] = projected(values[:, rest], own, terms)
    return counts, np.where(counts > 0, pivots, 0), sums


def subtract_fit(values: Array, pivots: Floats, terms: Floats, factors: Floats) -> Floats:
    """Return the values less their pivots and `terms @ factors`."""
    out = np.empty(values.shape)
    given = _table(values), frozen(pivots, np.float64), _table(-terms), _table(factors)
    _subtracter(values.dtype.str, len(factors))(*given, out)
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
        values: Array, w: Floats, terms: Floats, pivots: Floats, n: Floats, sums: Floats, d: Floats
    ) -> None:
        rows, columns = values.shape
        for left in range(0, columns, _STRIP):
            strip = slice(left, min(left + _STRIP, columns))
            count, pivot, width = n[strip], pivots[strip], strip.stop - left
            for first in range(0, rows, _FOUR):
                for r in range(_FOUR):
                    i, is_inside = min(first + r, rows - 1), first + r < rows
                    x, own, shared, into = values[i, strip], w[i, strip], w[i, 0], d[r]
                    for j in range(width):
                        value, weight = np.float64(x[j]), shared if is_shared else own[j]
                        weight = weight if is_inside & (value == value) else 0.0
                        count[j] += np.nan if weight < 0 else 1.0 if weight > 0 else 0.0
                        step = weight * (value - pivot[j])
                        into[j] = step if weight > 0 else 0.0
                d0, d1, d2, d3, last = d[0], d[1], d[2], d[3], rows - 1
                for k in range(len(sums)):
                    t0, t1 = terms[first, k], terms[min(first + 1, last), k]
                    t2, t3 = terms[min(first + 2, last), k], terms[min(first + 3, last), k]
                    into = sums[k, strip]
                    for j in range(width):
                        into[j] = _plus(into[j], (t0, t1, t2, t3), (d0[j], d1[j], d2[j], d3[j]))

    return kernel(project, (dtype, is_shared))


@functools.cache
def _subtracter(dtype: str, count: int) -> Callable[..., None]:
    """With the number of terms fixed, each value stays in a register for all of them."""

    def subtract(values: Array, pivots: Floats, terms: Floats, f: Floats, out: Floats) -> None:
        rows, columns = values.shape
        for left in range(0, columns, _STRIP):
            for i in range(rows):
                for j in range(np.uint64(left), np.uint64(min(left + _STRIP, columns))):
                    rest = values[i, j] - pivots[j]
                    for k in range(count):
                        rest = _plus(rest, (terms[i, k],), (f[k, j],))
                    out[i, j] = rest

    return kernel(subtract, (dtype, count))
