"""The parts behind the moments: the weights, the mean and variance, and the shape.

Merges are the pairwise updates of Chan, Golub and LeVeque (1983), which Pébay (2008) carried to
higher orders, here with shares of the weight in the place of counts.
"""

import math

from xmoments._stats.arithmetic import (
    TINY,
    ZERO_TALLY,
    State,
    Sums,
    counted,
    either,
    nan_if,
    two_sum,
    where,
)
from xmoments._stats.part import Centring, Numbers, Part, Point, Shares


class Weights(Part):
    """The count, V1, p2 = V2 / V1², and e2.

    e_k is the k-th elementary symmetric polynomial of the weights over V1. The paper's denominators
    are multiples of these, and as sums of positive terms they cannot cancel. p2 equals 1 - 2 e2,
    which does cancel for many points, and so is merged on its own.
    """

    name = "weights"
    fields = ("count", "weight", "p2", "e2")
    sums = {"tally": ZERO_TALLY, "e1": 0.0, "e2": 0.0}
    of_weights = tuple(sums)

    def add(self, s: Sums, point: Point) -> Numbers:
        return {
            "tally": counted(point.used, s.tally),
            "e1": s.e1 + nan_if(point.refused, point.w),
            "e2": s.e2 + point.w * s.e1,
        }

    def combine(self, a: Sums, b: Sums) -> Numbers:
        tally = a.tally - ZERO_TALLY + b.tally
        return {"tally": tally, "e1": a.e1 + b.e1, "e2": a.e2 + a.e1 * b.e1 + b.e2}

    def to_state(self, s: Sums, c: Centring) -> Numbers:
        squares = getattr(s, "squares", s.e1 * s.e1 - 2 * s.e2)
        return {
            "count": s.tally - ZERO_TALLY,
            "weight": s.e1 * (1 / c.scale),
            "p2": squares * c.per_total**2,
            "e2": s.e2 * c.per_total**2,
        }

    def to_sums(self, s: State, c: Centring) -> Numbers:
        return {"tally": ZERO_TALLY + s.count, "e1": c.total, "e2": s.e2 * c.total**2}

    def merge(self, A: State, B: State, shares: Shares) -> Numbers:
        a, b, _ = shares
        return {
            "count": A.count + B.count,
            "weight": A.weight + B.weight,
            "p2": a * a * A.p2 + b * b * B.p2,
            "e2": a * a * A.e2 + a * b + b * b * B.e2,
        }


class Squares(Part):
    """The sum of the squared weights, for sums over so many points that p2 needs it."""

    name = "squares"
    sums = {"squares": 0.0}
    of_weights = tuple(sums)

    def add(self, s: Sums, point: Point) -> Numbers:
        return {"squares": s.squares + point.w * point.w}

    def to_sums(self, s: State, c: Centring) -> Numbers:
        return {"squares": s.p2 * c.total**2}


class Spread(Part):
    """The mean and the variance of one input.

    The mean is pivot + offset: two floats, so that a large mean costs no digits. m2 is zero only
    if all values are equal, however small the spread. A cell that is spoilt has NaN for all three.
    """

    fields = ("pivot", "offset", "m2")
    #: The sums of w d and w d², and something that isn't zero if any d wasn't.
    sums = {"d1": 0.0, "d2": 0.0, "varies": 0.0}
    centres: str

    def __init__(self, name: str, centres: str, prefix: str = "") -> None:
        self.name, self.centres, self.inputs, self.prefix = name, centres, (centres,), prefix

    def add(self, s: Sums, point: Point) -> Numbers:
        w, d = point.w, point.deviation[self.centres]
        d1 = where(point.spoils, math.nan, s.d1 + w * d)
        return {"d1": d1, "d2": s.d2 + w * (d * d), "varies": either(s.varies, d)}

    def combine(self, a: Sums, b: Sums) -> Numbers:
        return {"d1": a.d1 + b.d1, "d2": a.d2 + b.d2, "varies": either(a.varies, b.varies)}

    def to_state(self, s: Sums, c: Centring) -> Numbers:
        shift = c.shift[self.centres]
        pivot, offset = two_sum(where(c.has_points, c.pivot[self.centres], 0.0), shift)
        m2 = _above_zero(s.d2 * c.per_total - shift * shift, s.varies != 0)
        return {"pivot": pivot + offset * 0.0, "offset": offset, "m2": m2}

    def to_sums(self, s: State, c: Centring) -> Numbers:
        return {"d1": c.total * s.offset, "d2": c.total * (s.m2 + s.offset**2), "varies": s.m2}

    def merge(self, A: State, B: State, shares: Shares) -> Numbers:
        a, b, d = shares.a, shares.b, shares.gap[self.centres]
        # The heavier side's mean moves less, so its rounding costs less.
        heavier = A.weight >= B.weight
        pivot, offset = two_sum(
            where(heavier, A.pivot, B.pivot), where(heavier, A.offset + b * d, B.offset - a * d)
        )
        m2 = a * A.m2 + b * B.m2 + a * b * d * d
        varies = either(either(A.m2, B.m2), d) != 0
        return {"pivot": pivot, "offset": offset, "m2": _above_zero(m2, varies)}


def _above_zero(m2: float, varies: bool) -> float:
    """Keep a variance that underflows apart from that of a constant."""
    floor = where(varies, TINY * 1e-14, 0.0)
    return where(floor > m2, floor, m2)


class Shape(Part):
    """The third and fourth central moments of the values, and the e_k that correct them."""

    name = "shape"
    fields = ("e3", "e4", "m3", "m4")
    sums = {"e3": 0.0, "e4": 0.0, "d3": 0.0, "d4": 0.0}
    of_weights = ("e3", "e4")

    def add(self, s: Sums, point: Point) -> Numbers:
        w, d = point.w, point.deviation.values
        return {
            "e3": s.e3 + w * s.e2,
            "e4": s.e4 + w * s.e3,
            "d3": s.d3 + w * (d * d) * d,
            "d4": s.d4 + w * (d * d) * (d * d),
        }

    def combine(self, a: Sums, b: Sums) -> Numbers:
        return {
            "e3": a.e3 + a.e2 * b.e1 + a.e1 * b.e2 + b.e3,
            "e4": a.e4 + a.e3 * b.e1 + a.e2 * b.e2 + a.e1 * b.e3 + b.e4,
            "d3": a.d3 + b.d3,
            "d4": a.d4 + b.d4,
        }

    def to_state(self, s: Sums, c: Centring) -> Numbers:
        r, shift = c.per_total, c.shift.values
        r2, r3, r4 = s.d2 * r, s.d3 * r, s.d4 * r
        return {
            "e3": s.e3 * r**2 * r,
            "e4": s.e4 * r**2 * r**2,
            "m3": r3 - shift * (3 * r2 - 2 * shift**2),
            "m4": r4 - shift * (4 * r3 - shift * (6 * r2 - 3 * shift**2)),
        }

    def to_sums(self, s: State, c: Centring) -> Numbers:
        w, o = c.total, s.offset
        return {
            "e3": s.e3 * w**2 * w,
            "e4": s.e4 * w**2 * w**2,
            "d3": w * (s.m3 + o * (3 * s.m2 + o * o)),
            "d4": w * (s.m4 + o * (4 * s.m3 + o * (6 * s.m2 + o * o))),
        }

    def merge(self, A: State, B: State, shares: Shares) -> Numbers:
        a, b, d = shares.a, shares.b, shares.gap.values
        A2, B2, A3, B3 = a * a * A.e2, b * b * B.e2, a * a * a * A.e3, b * b * b * B.e3
        cross = d * ((a * a - a * b + b * b) * d**2 + 6 * (b * A.m2 + a * B.m2)) + 4 * (B.m3 - A.m3)
        return {
            "e3": A3 + A2 * b + a * B2 + B3,
            "e4": a**4 * A.e4 + A3 * b + A2 * B2 + a * B3 + b**4 * B.e4,
            "m3": a * A.m3 + b * B.m3 + a * b * d * ((a - b) * d**2 + 3 * (B.m2 - A.m2)),
            "m4": a * A.m4 + b * B.m4 + a * b * d * cross,
        }


WEIGHTS, SQUARES, SPREAD, SHAPE = Weights(), Squares(), Spread("spread", "values"), Shape()
