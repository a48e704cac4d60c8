"""Statistics of one series' points as they come. Each is a plain loop, which gets compiled."""

import math
from typing import NamedTuple

from xmoments._stats.arithmetic import Floats


class Curve(NamedTuple):
    """The points of one series that are used. There is at least one."""

    #: Each value less the weighted mean.
    deviations: Floats
    #: The heaviest is 1.
    weights: Floats
    #: The unbiased variance, which may be NaN or zero.
    variance: float


def eta(curve: Curve, _: float) -> float:
    """Return the mean squared step from one point to the next, over the variance."""
    x, w = curve.deviations, curve.weights
    squares = total = 0.0
    for i in range(1, len(x)):
        squares += w[i] * w[i - 1] * (x[i] - x[i - 1]) ** 2
        total += w[i] * w[i - 1]
    return squares / total / curve.variance


def beyond(curve: Curve, reach: float) -> float:
    """Return the share of the weight that lies more than so many standard deviations out."""
    limit = reach * math.sqrt(curve.variance)
    outside = total = 0.0
    for i in range(len(curve.deviations)):
        outside += curve.weights[i] * (abs(curve.deviations[i]) > limit)
        total += curve.weights[i]
    return outside / total + 0 * limit
