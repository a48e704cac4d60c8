"""Samples that are nearly all one value, like the rain of a dry season.

The few other values make all of the mean and the variance, and if they happen to be small then so
do the errors seem. Zero degrees of freedom mean that nothing can be said. The constants were found
by simulation.
"""

import numpy as np

from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.intervals import Tails


def _is_thin(tails: Tails) -> Array:
    """One wild value among 20 skewed ones isn't enough."""
    return np.asarray((tails.tails**2 > 5 * tails.independent_size) & (tails.tails > 18))


def of_mean(stderr: Floats, dof: Floats, variance: Floats, tails: Tails) -> tuple[Floats, Floats]:
    """Widen the error the more, the fewer the other values, of which there are about m / β."""
    factor = np.where(_is_thin(tails), 1 + 2 * tails.tails / tails.independent_size, 1)
    return stderr * factor, np.where(variance == 0, 0, dof)


def of_variance(
    stderr: Floats, dof: Floats, variance: Floats, tails: Tails
) -> tuple[Floats, Floats]:
    """An error that is nearly the variance itself leaves its logarithm open."""
    is_thin, share = _is_thin(tails), stderr / variance
    is_open = (variance == 0) | (is_thin & (share > 1 - 1e-9))
    widened = np.where(is_thin & ~is_open, variance * np.arctanh(share), stderr)
    return widened, np.where(is_open, 0, dof)
