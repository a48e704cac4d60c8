"""Samples that lack the rare values of their kind, above all those that are nearly all one value.

In the rain of a dry season, the few other values make all of the mean and the variance, and if they
happen to be small then so do the errors seem. Zero degrees of freedom mean that nothing can be
said. The constants were found by simulation.
"""

import numpy as np

from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.error_bars import NOISE
from xmoments._stats.intervals import Tails
from xmoments._stats.request import Request
from xmoments._stats.statistics import MEAN, ROWS, VAR, Statistic

Error = tuple[Floats, Floats]


def doubted(
    request: Request, errors: dict[Statistic, Error], variance: Floats, tails: Tails, is_plain: bool
) -> dict[Statistic, Error]:
    """Return the errors and degrees of freedom that change, where the parts are our choice.

    The variance and the tails are those of the values if they are plain, and else of distances.
    """
    changed = {}
    if (third := ROWS["moment3"]) in errors:
        # A short sample that is too tame shrinks this moment and its error as a cube.
        stderr, dof = errors[third]
        changed[third] = stderr, np.minimum(dof, np.maximum(tails.independent_size / 4, 3))
    if NOISE not in request.family.parts:
        if is_plain:
            changed[MEAN] = _of_mean(*errors[MEAN], variance, tails)
        if VAR in errors:
            changed[VAR] = _of_variance(*errors[VAR], variance, tails)
    return changed


def _is_thin(tails: Tails) -> Array:
    """One wild value among 20 skewed ones isn't enough."""
    return np.asarray((tails.tails**2 > 5 * tails.independent_size) & (tails.tails > 21))


def _of_mean(stderr: Floats, dof: Floats, variance: Floats, tails: Tails) -> Error:
    """Widen the error the more, the fewer the other values, of which there are about m / β."""
    factor = np.where(_is_thin(tails), 1 + 2 * tails.tails / tails.independent_size, 1)
    return stderr * factor, np.where(variance == 0, 0, dof)


def _of_variance(stderr: Floats, dof: Floats, variance: Floats, tails: Tails) -> Error:
    """An error that is nearly the variance itself leaves its logarithm open."""
    is_thin, share = _is_thin(tails), stderr / variance
    is_open = (variance == 0) | (is_thin & (share > 1 - 1e-9))
    widened = variance * np.arctanh(share) * (1 + 0.5 * tails.tails / tails.independent_size)
    return np.where(is_thin & ~is_open, widened, stderr), np.where(is_open, 0, dof)
