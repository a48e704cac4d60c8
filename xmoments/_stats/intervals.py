"""Confidence intervals and p-values, from estimates with their standard errors.

An interval is Student's, on a scale on which the estimate scatters about evenly. A sample tends to
lack the rare large values of its population, and so to look tamer and surer than it should. The
outer end is therefore stretched, by a factor of 1 + c t² β / m, where β is the kurtosis plus 3 and
m the number of independent points. Each c was found by simulation.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xmoments._stats.arithmetic import Floats

#: Many of Student's quantiles are interpolated between so many of them, to 9 digits.
_NODES = 2**15


class Tails(NamedTuple):
    """What a sample says about the values that it may lack. Results hold these by their names."""

    #: β, and m.
    tails: Any = 1.0
    independent_size: Any = math.inf
    #: The variance that noise has added.
    noise_level: Any = 0.0
    #: The fourth moment, for the one statistic that is stretched by it.
    tail_moment: Any = 0.0


class Estimate(NamedTuple):
    value: Any
    stderr: Any
    dof: Any
    tails: Tails = Tails()


@dataclass(frozen=True)
class Scale:
    """The plain scale, on which an interval is symmetric."""

    #: c, above.
    stretch: float = 0.0
    #: The outer end is infinite where β³ exceeds so many times m.
    bound: float = math.inf

    def forward(self, value: Floats, stderr: Floats, tails: Tails) -> tuple[Floats, Floats]:
        """Return the estimate and its standard error on this scale."""
        return value, stderr

    def back(self, y: Floats, tails: Tails) -> Floats:
        return y

    def stretched(self, y: Floats, by: Floats, tails: Tails) -> tuple[Floats, Floats]:
        """Return y, and where it would lie if it were 1 + `by` times as large: the lower first."""
        return y, y

    def reach(self, error: Floats, tails: Tails) -> Any:
        """Return what t² is multiplied by, to stretch an estimate with this error on the scale."""
        return self.stretch * tails.tails / tails.independent_size

    def is_unbounded(self, tails: Tails) -> Any:
        return tails.tails * tails.tails**2 > self.bound * tails.independent_size


class Signed(Scale):
    """For a statistic of either sign, which is stretched away from zero."""

    def stretched(self, y: Floats, by: Floats, tails: Tails) -> tuple[Floats, Floats]:
        far = y * (1 + by)
        return np.fmin(y, far), np.fmax(y, far)


class ByFourthMoment(Scale):
    """For the fourth cumulant, which rare values raise by as much as they do that moment."""

    def stretched(self, y: Floats, by: Floats, tails: Tails) -> tuple[Floats, Floats]:
        return y, np.fmax(y, y + by * tails.tail_moment)


@dataclass(frozen=True)
class Logarithmic(Scale):
    """For an even moment, which is positive once the noise that was taken out is put back."""

    order: int = 2

    def _of_noise(self, tails: Tails) -> Any:
        return tails.noise_level if self.order == 2 else 3 * tails.noise_level**2

    def forward(self, value: Floats, stderr: Floats, tails: Tails) -> tuple[Floats, Floats]:
        # With very few points or much noise, an unbiased estimate may not be positive even then.
        whole = value + self._of_noise(tails)
        whole = np.where(whole > 0, whole, stderr + 0 * whole)
        return np.log(whole), np.where(stderr == 0, 0, stderr / whole)

    def back(self, y: Floats, tails: Tails) -> Floats:
        return np.exp(y) - self._of_noise(tails)

    def stretched(self, y: Floats, by: Floats, tails: Tails) -> tuple[Floats, Floats]:
        return y, y + np.log(1 + by)


class Root(Logarithmic):
    """For the standard deviation: the variance's scale."""

    def forward(self, value: Floats, stderr: Floats, tails: Tails) -> tuple[Floats, Floats]:
        return super().forward(value * value, 2 * value * stderr, tails)

    def back(self, y: Floats, tails: Tails) -> Floats:
        return np.sqrt(np.maximum(super().back(y, tails), 0))


class OfKurtosis(Logarithmic):
    """That of the kurtosis plus 3, which no population has below 1."""

    def forward(self, value: Floats, stderr: Floats, tails: Tails) -> tuple[Floats, Floats]:
        whole = np.maximum(value + 3, 1)
        return np.log(whole), stderr / whole

    def back(self, y: Floats, tails: Tails) -> Floats:
        return np.maximum(np.exp(y) - 3, -2)


class Fisher(Scale):
    """For a correlation."""

    def forward(self, value: Floats, stderr: Floats, tails: Tails) -> tuple[Floats, Floats]:
        return np.arctanh(value), np.where(
            abs(value) == 1, 0 * stderr, stderr / (1 - value * value)
        )

    def back(self, y: Floats, tails: Tails) -> Floats:
        return np.tanh(y)


@dataclass(frozen=True)
class OfLRatio(Fisher):
    """For the L-skewness and the L-kurtosis, which are stretched by their own errors."""

    #: The c of each end.
    down: float = 0.0
    up: float = 0.0

    def stretched(self, y: Floats, by: Floats, tails: Tails) -> tuple[Floats, Floats]:
        return y - np.log1p(self.down * by), y + np.log1p(self.up * by)

    def reach(self, error: Floats, tails: Tails) -> Any:
        return error * error


class OfLScale(Logarithmic):
    """Likewise."""

    def _of_noise(self, tails: Tails) -> Any:
        return 0.0

    def reach(self, error: Floats, tails: Tails) -> Any:
        return error * error


def tails_of(kurtosis: Floats, size: Floats, variance: Floats, stderr_of_mean: Floats) -> Tails:
    """Count the independent points by how much more the mean scatters than theirs would."""
    with np.errstate(all="ignore"):
        points_for_one = np.fmax(stderr_of_mean**2 * size / variance, 1)
    # Squares forget each other twice as fast as the values do.
    return Tails(np.fmax(kurtosis + 3, 1), 2 * size / (points_for_one + 1 / points_for_one))


def ends(scale: Scale, estimate: Estimate, t: Floats) -> tuple[Floats, Floats]:
    """Return the ends of the interval that reaches t standard errors to each side."""
    value, stderr, dof, tails = estimate
    with np.errstate(all="ignore"):
        y, error = scale.forward(value, stderr, tails)
        by = np.where(scale.is_unbounded(tails), np.inf, t * t * scale.reach(error, tails))
        low, high = scale.stretched(y, by, tails)
        low, high = (
            np.where(dof == 0, -np.inf, low - t * error),
            np.where(dof == 0, np.inf, high + t * error),
        )
        low, high = scale.back(low, tails), scale.back(high, tails)
    return np.minimum(low, value), np.maximum(high, value)


def students_t(dof: Floats, confidence: float) -> Floats:
    """Return how many standard errors an interval reaches. `dof` counts as at least 1."""
    from scipy.special import stdtrit

    if dof.size < 64:
        return -stdtrit(np.maximum(dof, 1), (1 - confidence) / 2)
    # scipy takes longer for one quantile than the jackknife does for a short series.
    logarithms, slopes = _quantiles(confidence)
    place = _NODES / np.fmax(dof, 1)
    node = place.astype(np.intp)
    return np.exp(logarithms.take(node) + (place - node) * slopes.take(node)) + 0 * dof


@functools.lru_cache(4)
def _quantiles(confidence: float) -> tuple[Floats, Floats]:
    """Return log t at even steps of 1 / dof, along which it is nearly straight, and its slopes."""
    from scipy.special import stdtrit

    dof = _NODES / np.maximum(np.arange(_NODES + 2), 1e-9)
    logarithms = np.log(-stdtrit(dof, (1 - confidence) / 2))
    return logarithms, np.diff(logarithms)


def pvalue_of_number(scale: Scale, estimate: Estimate, number: float) -> Floats:
    """Return one less the confidence of the interval that just reaches a number."""

    def is_outside(t: Floats) -> Floats:
        low, high = ends(scale, estimate, t)
        return np.maximum(low - number, number - high)

    with np.errstate(all="ignore"):
        if type(scale) is Scale:
            return _two_sided(abs(estimate.value - number) / estimate.stderr, estimate.dof)
        return _two_sided(_where_they_meet(is_outside), estimate.dof)


def pvalue_by_ends(
    estimate: Estimate, low: Floats, high: Floats, confidence: float, number: float
) -> Floats:
    """Do the same from an interval of some confidence, each of whose sides has its own width."""
    with np.errstate(all="ignore"):
        gap = number - estimate.value
        reach = np.where(gap > 0, high - estimate.value, estimate.value - low)
        t = np.where(gap == 0, 0, abs(gap) / reach) * students_t(
            np.asarray(estimate.dof), confidence
        )
        return _two_sided(t, estimate.dof)


def pvalue_of_two(scale: Scale, a: Estimate, b: Estimate) -> tuple[Floats, Floats]:
    """Return the p-value of Welch's test on a scale, and its degrees of freedom.

    Two samples lack rare values alike, so only the one that lacks more is stretched, by the excess.
    """
    with np.errstate(all="ignore"):
        common = Tails(noise_level=np.maximum(a.tails.noise_level, b.tails.noise_level))
        y_a, error_a = scale.forward(a.value, a.stderr, common)
        y_b, error_b = scale.forward(b.value, b.stderr, common)
        error = np.hypot(error_a, error_b)
        excess = scale.reach(error_a, a.tails) - scale.reach(error_b, b.tails)
        dof = 1 / ((error_a / error) ** 4 / a.dof + (error_b / error) ** 4 / b.dof)
        dof = np.where((error == 0) | np.isinf(error), np.minimum(a.dof, b.dof), dof)
        # A sample that says nothing of its scatter still has its mean, which may lie far out.
        is_open = (a.dof == 0) | (b.dof == 0)
        dof = np.where(is_open & ~np.isnan(error), 1.0 if type(scale) is Scale else np.nan, dof)

        def are_apart(t: Floats) -> Floats:
            low_a, high_a = scale.stretched(y_a, t * t * np.maximum(excess, 0), a.tails)
            low_b, high_b = scale.stretched(y_b, t * t * np.maximum(-excess, 0), b.tails)
            return np.maximum(low_a - high_b, low_b - high_a) - t * error

        t = (
            abs(y_a - y_b) / error
            if type(scale) in (Scale, Fisher)
            else _where_they_meet(are_apart)
        )
        return _two_sided(t, dof), dof


def _where_they_meet(gap: Any) -> Floats:
    """Bisect for the t at which a gap, which shrinks as t grows, has closed."""
    t = np.where(np.isnan(gap(np.float64(1))), np.nan, 1.0)
    for step in 16 / 2.0 ** np.arange(48):
        t = t * np.exp(np.where(gap(t) > 0, step, -step))
    return t


def _two_sided(t: Floats, dof: Floats) -> Floats:
    from scipy.special import stdtr

    return 2 * stdtr(dof, -t)
