"""The two passes of a linear fit to each column of a table, whose rows share their terms."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.lanes import emitted
from xmoments._kernels.layout import frozen
from xmoments._stats.arithmetic import Array, Floats

#: So many columns keep their sums or coefficients in the first cache.
_STRIP = 512
#: The rows that are added for each load and store.
_FOUR = 4
#: So many series are factored side by side, and so many of their rows at a time.
_ABREAST, _ROWS = 64, 40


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
    given = _table(values), frozen(pivots, np.float64), _table(terms), _table(-factors)
    _subtracter(values.dtype.str, len(factors))(*given, out)
    return out


def roots_of(weights: Floats, terms: Floats) -> Floats:
    """Return, for each column of weights, the triangular R for which RᵀR = Σ w term termᵀ."""
    roots = np.zeros((terms.shape[1], terms.shape[1], weights.shape[1]))
    return add_rows(roots, np.sqrt(np.maximum(weights, 0)), terms[:, :, None])


def add_rows(roots: Floats, factors: Floats, rows: Floats) -> Floats:
    """Update roots, as (row, term, series), by more such rows times `factors`, and return them.

    The series may share one set of rows.
    """
    width = min(_ABREAST, roots.shape[2])
    scratch = np.zeros((len(roots), len(roots) + _ROWS + _FOUR, width)), np.zeros((2, width))
    _add_rows(roots, _table(factors), _table(rows), *scratch)
    return roots


@inline
def _four(a: Floats, term: int, row: int, s: int) -> tuple[float, ...]:
    return a[term, row, s], a[term, row + 1, s], a[term, row + 2, s], a[term, row + 3, s]


@kernel
def _add_rows(roots: Floats, factors: Floats, rows: Floats, a: Floats, sums: Floats) -> None:
    """Stack new rows under the root, and factor them by the modified method of Gram and Schmidt."""
    terms, dots, inverses = len(roots), sums[0], sums[1]
    for left in range(0, roots.shape[2], _ABREAST):
        width = min(_ABREAST, roots.shape[2] - left)
        for first in range(0, len(rows), _ROWS):
            height = terms + min(_ROWS, len(rows) - first)
            for j in range(terms):
                for i in range(terms):
                    for s in range(width):
                        a[j, i, s] = roots[i, j, left + s]
                for i in range(terms, height):
                    factor, row = factors[first + i - terms, left:], rows[first + i - terms, j]
                    if len(row) == 1:
                        for s in range(width):
                            a[j, i, s] = factor[s] * row[0]
                    else:
                        for s in range(width):
                            a[j, i, s] = factor[s] * row[left + s]
            a[:, height : height + _FOUR] = 0
            for j in range(terms):
                for k in range(j, terms):
                    for s in range(width):
                        dots[s] = 0.0
                    for i in range(0, height, _FOUR):
                        for s in range(width):
                            dots[s] = _plus(dots[s], _four(a, j, i, s), _four(a, k, i, s))
                    for s in range(width if k == j else 0):
                        inverses[s] = 1 / np.sqrt(dots[s]) if dots[s] > 0 else 0.0
                    for s in range(width):
                        roots[j, k, left + s] = dots[s] * inverses[s]
                        dots[s] *= inverses[s] * inverses[s]
                    for i in range(height if k > j else 0):
                        into, by = a[k, i], a[j, i]
                        for s in range(width):
                            into[s] -= dots[s] * by[s]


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
