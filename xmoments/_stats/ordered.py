"""Statistics of one series' points as they come. Each is a plain loop, which gets compiled."""

import math
from typing import NamedTuple

from xmoments._stats.arithmetic import Floats


class Curve(NamedTuple):
    """The points of one series that are used. There is at least one.

    A function gets only those arrays that it names itself.
    """

    #: Each value less the weighted mean.
    deviations: Floats
    #: On a scale near 1.
    weights: Floats
    #: Dates count in days. Without times, these are the steps.
    times: Floats
    #: With the floor, if there are any.
    errors: Floats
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


def stetson_j(curve: Curve, _: float) -> float:
    """Return the mean signed root of the products of successive residuals."""
    n, total = len(curve.deviations), 0.0
    for i in range(1, n):
        x, errors = curve.deviations, curve.errors
        product = x[i] * x[i - 1] / (errors[i] * errors[i - 1])
        total += math.copysign(math.sqrt(abs(product)), product)
    return total * math.sqrt(n / (n - 1.0)) / (n - 1.0) if n > 1 else math.nan


def stetson_k(curve: Curve, _: float) -> float:
    """Return the mean size of the residuals, over their root mean square."""
    sizes = squares = 0.0
    for i in range(len(curve.deviations)):
        residual = curve.deviations[i] / curve.errors[i]
        sizes, squares = sizes + abs(residual), squares + residual * residual
    return sizes / math.sqrt(squares * len(curve.deviations))


def max_slope(curve: Curve, _: float) -> float:
    """Return the steepest slope between successive points at different times."""
    x, t, steepest = curve.deviations, curve.times, -1.0
    for i in range(1, len(x)):
        slope = abs(x[i] - x[i - 1]) / (t[i] - t[i - 1])
        steepest = slope if slope > steepest and t[i] > t[i - 1] else steepest
    return steepest if steepest >= 0 else math.nan


def duration(curve: Curve, _: float) -> float:
    return curve.times[len(curve.times) - 1] - curve.times[0]
