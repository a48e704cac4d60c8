"""The kernel for how the estimates of a jackknife scatter. Each lane takes a cell."""

import numpy as np

from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.codegen.lanes import WIDTH, spread, where
from xmoments._kernels.codegen.memory import read, store_record
from xmoments._stats.arithmetic import Floats


def spread_of(values: Floats, roots: Floats, shares: Floats) -> tuple[Floats, Floats, Floats]:
    """Sum over the parts of arrays that are (part, cell), skipping those whose root is zero.

    With d a value's distance from the mean that the squares of the roots weigh, and e = root d,
    return the root of v = Σ e², and Σ e e_next / v, and Σ share e² d² / v².
    """
    arrays = [np.ascontiguousarray(array, np.float64) for array in (values, roots, shares)]
    out = np.empty((4, values.shape[1]))
    _sum_spread(*(array.ctypes.data for array in (*arrays, out)), *values.shape)
    scale, squares, lagged, fourths = out
    with np.errstate(all="ignore"):
        return scale * np.sqrt(squares), lagged / squares, fourths / squares**2


@kernel
def _sum_spread(values: int, roots: int, shares: int, out: int, parts: int, cells: int) -> None:
    for cell in range(0, cells, WIDTH):
        count, zero = cells - cell, spread(0.0)
        # Counting from the first value makes equal ones exactly so.
        first = total = mean = scale = zero
        for at in range(8 * cell, 8 * cells * parts, 8 * cells):
            root, value = read((roots + at, 8, 8), count), read((values + at, 8, 8), count)
            first = where(total > 0, first, value)
            gap = where(root > 0, value - first, 0.0)
            total, mean = total + root * root, mean + root * root * gap
            scale = where(gap > scale, gap, where(0 - gap > scale, 0 - gap, scale))

        # In units of the widest gap, no fourth power leaves the range of floats.
        mean, unit = mean / total, where(scale > 0, 1 / scale, 1.0)
        squares = lagged = fourths = last = zero
        for at in range(8 * cell, 8 * cells * parts, 8 * cells):
            root, value = read((roots + at, 8, 8), count), read((values + at, 8, 8), count)
            d = where(root > 0, (value - first - mean) * unit, 0.0)
            e = root * d
            squares, lagged = squares + e * e, lagged + e * last
            fourths = fourths + read((shares + at, 8, 8), count) * (e * d) * (e * d)
            last = where(root > 0, e, last)
        store_record((scale, squares, lagged, fourths), out + 8 * cell, 8 * cells, count)
