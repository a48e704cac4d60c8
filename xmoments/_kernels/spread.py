"""The kernel for how the estimates of a jackknife scatter. Each lane takes a cell."""

from typing import Any

import numpy as np

from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.codegen.lanes import WIDTH, spread, where
from xmoments._kernels.codegen.memory import moved, read_points, stepped, store_record, with_layout
from xmoments._kernels.layout import strided
from xmoments._stats.arithmetic import Array, Floats

_FLOAT64 = ((8,),) * 3


def spread_of(values: Floats, roots: Array, shares: Array) -> tuple[Floats, Floats, Floats]:
    """Sum over the parts of arrays that are (part, cell), skipping those whose root is zero.

    With d a value's distance from the mean that the squares of the roots weigh, and e = root d,
    return the root of v = Σ e², and Σ e e_next / v, and Σ share e² d² / v².
    """
    arrays = [np.asarray(array, np.float64) for array in (values, roots, shares)]
    given = strided(arrays, [array.strides[1] for array in arrays])
    pitches, out = tuple(array.strides[0] for array in arrays), np.empty((4, values.shape[1]))
    parts, cells = values.shape
    _sum_spread(given, pitches, parts, cells, out.ctypes.data)
    scale, squares, lagged, fourths = out
    with np.errstate(all="ignore"):
        return scale * np.sqrt(squares), lagged / squares, fourths / squares**2


@kernel
def _sum_spread(given: Any, pitches: Any, parts: int, cells: int, out: int) -> None:
    for cell in range(0, cells, WIDTH):
        arrays = stepped(with_layout(given, _FLOAT64), cell)
        count, zero = cells - cell, spread(0.0)
        # Counting from the first value makes equal ones exactly so.
        first = total = mean = scale = zero
        for i in range(parts):
            value, root, share = read_points(moved(arrays, pitches, i), count)
            first = where(total > 0, first, value)
            gap = where(root > 0, value - first, 0.0)
            total, mean = total + root * root, mean + root * root * gap
            scale = where(gap > scale, gap, where(0 - gap > scale, 0 - gap, scale))

        # In units of the widest gap, no fourth power leaves the range of floats.
        mean, unit = mean / total, where(scale > 0, 1 / scale, 1.0)
        squares = lagged = fourths = last = zero
        for i in range(parts):
            value, root, share = read_points(moved(arrays, pitches, i), count)
            d = where(root > 0, (value - first - mean) * unit, 0.0)
            e = root * d
            squares, lagged = squares + e * e, lagged + e * last
            fourths = fourths + share * (e * d) * (e * d)
            last = where(root > 0, e, last)
        store_record((scale, squares, lagged, fourths), out + 8 * cell, 8 * cells, count)
