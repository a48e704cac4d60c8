"""The part behind `min` and `max`."""

import math

import numpy as np

from xmoments._stats.arithmetic import Floats, State, Sums, is_nan, is_number, where
from xmoments._stats.part import Centring, Numbers, Part, Point, Shares


class Extremes(Part):
    """The least and the greatest value used. An infinite one is like any other."""

    name = "extremes"
    fields = ("min", "max")
    sums = {"min": math.inf, "max": -math.inf}

    def add(self, s: Sums, point: Point) -> Numbers:
        x = point.given.values
        low = where(point.used & (x < s.min), x, s.min)
        high = where(point.used & (x > s.max), x, s.max)
        return {
            "min": where(point.spoils, math.nan, low),
            "max": where(point.spoils, math.nan, high),
        }

    def combine(self, a: Sums, b: Sums) -> Numbers:
        spoilt = is_nan(b.min)
        low = where(spoilt | (b.min < a.min), b.min, a.min)
        high = where(spoilt | (b.max > a.max), b.max, a.max)
        return {"min": low, "max": high}

    def to_state(self, s: Sums, c: Centring) -> Numbers:
        return {name: where(s.min > s.max, 0.0, s[name]) for name in self.fields}

    def to_sums(self, s: State, c: Centring | None = None) -> Numbers:
        empty = (s.count == 0) & is_number(s.min)
        return {name: where(empty, start, s[name]) for name, start in self.sums.items()}

    def merge(self, A: State, B: State, shares: Shares) -> Numbers:
        both = self.combine(Sums(self.to_sums(A)), Sums(self.to_sums(B)))
        return {name: where(both["min"] > both["max"], 0.0, both[name]) for name in self.fields}

    def to_stored(self, fields: Floats) -> Floats:
        """Infinity can be a true extreme, so mark a spoilt cell by a minimum above its maximum."""
        crossed = np.stack([np.full(fields.shape[1:], start) for start in self.sums.values()])
        return np.where(np.isnan(fields).any(0), crossed, fields)

    def from_stored(self, fields: Floats) -> Floats:
        return np.where(fields[0] > fields[1], np.nan, fields)


EXTREMES = Extremes()
