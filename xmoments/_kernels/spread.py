"""The kernel for how the estimates of a jackknife scatter."""

from typing import Any

import numpy as np
from numba import types

from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.lanes import emitted
from xmoments._kernels.layout import frozen_rows
from xmoments._stats.arithmetic import Array, Floats


def spread_of(values: Floats, roots: Array, shares: Array) -> tuple[Floats, Floats, Floats]:
    """Sum over the parts of arrays that are (part, cell), skipping those whose root is zero.

    With d a value's distance from the mean that the squares of the roots weigh, and e = root d,
    return the root of v = Σ e², and Σ e e_next / v, and Σ share e² d² / v².
    """
    out = np.empty((4, values.shape[1]))
    values, roots, shares = (frozen_rows(own.T, np.float64) for own in (values, roots, shares))
    _sum_spread(values, roots, shares, np.empty(values.shape[1] + 1), out)
    scale, squares, lagged, fourths = out
    with np.errstate(all="ignore"):
        return scale * np.sqrt(squares), lagged / squares, fourths / squares**2


@emitted(types.float64)
def _plus(builder: Any, total: Any, term: Any) -> Any:
    """Add to a sum whose order doesn't matter, so that its loop is vectorised."""
    return builder.fadd(total, term, flags=("reassoc",))


@inline
def _of_cell(values: Floats, roots: Floats, shares: Floats, e: Floats) -> tuple[float, ...]:
    # Counting from the first value makes equal ones exactly so.
    parts, start = len(values), 0
    while start < parts - 1 and not roots[start] > 0:
        start += 1
    first, total, mean, scale, held = values[start], 0.0, 0.0, 0.0, 0
    for i in range(parts):
        value, root = values[i], roots[i]
        gap = value - first if root > 0 else 0.0
        total, mean = _plus(total, root * root), _plus(mean, root * root * gap)
        scale, held = _plus(scale, abs(gap)), held + (root > 0)

    # In units of all the gaps, no fourth power leaves the range of floats.
    mean, unit = mean / total, 1 / scale if scale > 0 else 1.0
    squares = lagged = fourths = 0.0
    for i in range(parts):
        value, root = values[i], roots[i]
        d = (value - first - mean) * unit if root > 0 else 0.0
        e[i] = root * d
        squares = _plus(squares, e[i] * e[i])
        fourths = _plus(fourths, shares[i] * (e[i] * d) * (e[i] * d))
    kept = np.uint64(0)
    for i in range(parts if held < parts else 0):
        e[kept] = e[i]
        kept += np.uint64(roots[i] > 0)
    following = e[1:]
    for i in range(held - 1):
        lagged = _plus(lagged, e[i] * following[i])
    return scale, squares, lagged, fourths


@kernel
def _sum_spread(values: Floats, roots: Floats, shares: Floats, room: Floats, out: Floats) -> None:
    for cell in range(len(values)):
        found = _of_cell(values[cell], roots[cell], shares[cell], room)
        out[0, cell], out[1, cell], out[2, cell], out[3, cell] = found
