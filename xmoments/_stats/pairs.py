"""The parts for a second variable, `other`, and the statistics of the pair."""

import math

from xmoments._stats.arithmetic import TINY, State, Sums, sqrt, where
from xmoments._stats.moments import Spread
from xmoments._stats.part import Centring, Numbers, Part, Point, Shares


class Cross(Part):
    """The covariance of the values and `other`, before any correction for sample size."""

    name = "cross"
    fields = ("cross",)
    sums = {"cross": 0.0}

    def add(self, s: Sums, point: Point) -> Numbers:
        return {"cross": s.cross + point.w * point.deviation.values * point.deviation.other}

    def to_state(self, s: Sums, c: Centring) -> Numbers:
        return {"cross": s.cross * c.per_total - c.shift.values * c.shift.other}

    def to_sums(self, s: State, c: Centring) -> Numbers:
        return {"cross": c.total * (s.cross + c.shift.values * c.shift.other)}

    def merge(self, A: State, B: State, shares: Shares) -> Numbers:
        a, b, gap = shares
        return {"cross": a * A.cross + b * B.cross + a * b * gap.values * gap.other}


PAIR = Spread("other", "other", "other_"), Cross()


def cov(s: State) -> float:
    return where((s.other_m2 >= TINY) | (s.other_m2 == 0), s.cross, math.nan)


def corr(s: State) -> float:
    r = where((s.m2 > 0) & (s.other_m2 > 0), cov(s) / (sqrt(s.m2) * sqrt(s.other_m2)), math.nan)
    overflow = (s.m2 + s.other_m2) * 0  # NaN after one, and otherwise zero
    return where(r > 1, 1.0, where(r < -1, -1.0, r)) + overflow


def slope(s: State) -> float:
    return where(s.other_m2 >= TINY, s.cross / s.other_m2, math.nan) + s.other_m2 * 0


def intercept(s: State) -> float:
    return (s.pivot - slope(s) * s.other_pivot) + (s.offset - slope(s) * s.other_offset)


def bias(s: State) -> float:
    return (s.pivot - s.other_pivot) + (s.offset - s.other_offset)


def rmse(s: State) -> float:
    """The variance of the difference cancels, to about 1e-16 of the two variances."""
    variance = (s.m2 - s.cross) + (s.other_m2 - s.cross)
    return sqrt(where(variance < 0, 0.0, variance) + bias(s) ** 2)


def other_variance(s: State) -> float:
    return where((s.other_m2 >= TINY) | (s.other_m2 == 0), s.other_m2, math.nan)
