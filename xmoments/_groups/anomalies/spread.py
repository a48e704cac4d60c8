"""The standard deviation of anomalies, as a smooth and positive curve over their cycle.

It is a Gaussian mean of their squares in bins. Harmonics would do for a gentle cycle, but they ring
where the spread nearly vanishes, as that of ice does.
"""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmoments._engine.arrays import FIELD, is_lazy
from xmoments._groups.groups import GroupDim, Groups, Unlabelled
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.family import family_of
from xmoments._stats.request import Request
from xmoments._stats.statistics import COUNT, MEAN, ROWS, VAR, WEIGHT, Statistic, parts_for

#: Five days of a year each.
BINS = 73
#: The σ of the Gaussian is a week of a year, and at least so many of the steps' mean spacings.
_WIDTH, _FEWEST_STEPS = 1 / 52, 8


def spread_in_bins(values: Any, anomalies: Any, weights: Any, phases: Floats) -> Any:
    """Return it as (bin, ...), with a negative sign where the values don't vary.

    The steps lie along the first axis, and each has a phase from 0 to 1.
    """
    dims = tuple(range(values.ndim))
    codes = np.nan_to_num(phases * BINS, nan=-1).astype(np.int32)
    bins = Groups((0,), (GroupDim("bin", Unlabelled((0,), codes), BINS),), exhaustive=True)

    def by_bin(data: Any, *rows: Statistic) -> Any:
        inputs = {"values": Unlabelled(dims, data), "weights": Unlabelled(dims, weights)}
        request = Request(family_of(frozenset(parts_for(rows))), rows, unbiased=False)
        return bins.apply(inputs, (0,), request)

    both = by_bin(anomalies, COUNT, WEIGHT, MEAN, VAR), by_bin(values, ROWS["min"], ROWS["max"])
    sums = xr.Variable.concat(both, FIELD).data
    if not is_lazy(sums):
        return _smoothed(sums)[0]
    from xmoments._engine.graphs.states import of_whole_axis

    return of_whole_axis(_smoothed, (1, BINS), sums)[0]


def _smoothed(sums: Floats, threads: int = 1) -> Floats:
    count, weight, mean, variance, low, high = sums
    # A bin with a few points says too little, and goes by its neighbours too.
    around = partial(np.roll, axis=0)
    is_few = count < 5
    seen = count + is_few * (around(count, 1) + around(count, -1))
    low = np.where(is_few, np.fmin(low, np.fmin(around(low, 1), around(low, -1))), low)
    high = np.where(is_few, np.fmax(high, np.fmax(around(high, 1), around(high, -1))), high)
    is_constant = (seen > 1) & (low == high)

    weight = np.where(is_constant, 0, weight)
    squares = np.where(weight > 0, weight * (variance + mean * mean), 0)
    with np.errstate(all="ignore"):
        width = BINS * np.maximum(_WIDTH, _FEWEST_STEPS / count.sum(0))
        above, below = np.zeros((2, *weight.shape))
        for shift in range(-(BINS // 2), BINS // 2 + 1):
            if (share := np.exp(-0.5 * (shift / width) ** 2)).max(initial=0) > 1e-12:
                share = np.where(share > 1e-12, share, 0)
                above += share * around(squares, shift)
                below += share * around(weight, shift)
        spread = np.sqrt(above / below)
    # What a perfect fit leaves is only rounding.
    size = np.fmax.reduce(np.fmax(abs(low), abs(high)))
    spread = np.where(spread > 1e-14 * size, spread, np.nan)
    return np.where(is_constant, -spread, spread)[None]


def divided(anomalies: Floats, phases: Array, spread: Floats) -> Floats:
    """Divide some steps by the curve through the middles of the bins."""
    places = np.nan_to_num(phases.ravel()) * BINS
    own = places.astype(np.intp)
    step = places - own - 0.5
    near, other = spread[own], abs(spread[(own + np.where(step < 0, -1, 1)) % BINS])
    curve = near + abs(step).reshape(-1, *[1] * (spread.ndim - 1)) * np.nan_to_num(other - near)
    return anomalies / np.where(near > 0, curve, np.nan)
