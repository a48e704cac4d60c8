"""The parts that read error bars: to weigh points by them, and to take their scatter out.

The corrections for noise are those of Rimoldini (2013b, arXiv:1304.6715).
"""

import math
from typing import Any

from xmoments._stats.arithmetic import Inputs, Record, State, Sums, sqrt
from xmoments._stats.part import Centring, Numbers, Part, Point, Shares


class ErrorWeights(Part):
    """Divides each weight by error² + floor². The input `floor` is already squared."""

    name = "errors"
    inputs = weighs = ("errors", "floor")

    def weigh(self, inputs: Inputs, weight: float) -> float:
        return weight / (inputs.errors * inputs.errors + inputs.floor)

    def refuses(self, inputs: Inputs) -> bool:
        return inputs.errors < 0


class NoiseSums(Part):
    """Fields s_ijk = Σ pⁱ vʲ dᵏ, with p = w / V1, v = noise², and d = value - mean."""

    inputs = ("noise",)
    exponents: tuple[tuple[int, int, int], ...]

    def __init__(self) -> None:
        self._terms = {f"s{i}{j}{k}": (i, j, k) for i, j, k in self.exponents}
        self.fields, self.sums = tuple(self._terms), dict.fromkeys(self._terms, 0.0)

    def add(self, s: Sums, point: Point) -> Numbers:
        w, v, d = point.w, point.deviation.noise**2, point.deviation.values
        # Grouping the factors alike lets the terms share their products.
        return {
            name: s[name] + (w * v) ** min(i, j) * w ** max(i - j, 0) * v ** max(j - i, 0) * d**k
            for name, (i, j, k) in self._terms.items()
        }

    def _moved(self, s: Record, factor: float, step: float) -> Numbers:
        """Multiply each weight by a factor, and add a step to each d, by the binomial theorem."""
        moved = {}
        for name, (i, j, k) in self._terms.items():
            lower = (math.comb(k, n) * step**n * s[f"s{i}{j}{k - n}"] for n in range(1, k + 1))
            moved[name] = factor**i * sum(lower, s[name])
        return moved

    def to_state(self, s: Sums, c: Centring) -> Numbers:
        return self._moved(s, c.per_total, 0.0 - c.shift.values)

    def to_sums(self, s: State, c: Centring) -> Numbers:
        return self._moved(s, c.total, c.shift.values)

    def merge(self, A: State, B: State, shares: Shares) -> Numbers:
        a, b, d = shares.a, shares.b, shares.gap.values
        first, second = self._moved(A, a, 0.0 - b * d), self._moved(B, b, a * d)
        return {name: first[name] + second[name] for name in self.fields}


class Noise(NoiseSums):
    """Makes the variance that of the values without their noise, on average."""

    name = "noise"
    exponents = (1, 1, 0), (2, 1, 0)

    def refuses(self, inputs: Inputs) -> bool:
        return (inputs.noise < 0) | (inputs.noise == math.inf)

    def correct(self, s: State) -> Numbers:
        return {"m2": s.m2 - s.s110 + s.s210}


class NoiseShape(NoiseSums):
    """Does the same for m3, m4 and m2². It comes after `Noise`, so m2 is already corrected."""

    name = "noise_shape"
    exponents = (1, 1, 1), (2, 1, 1), (1, 1, 2), (2, 1, 2), (1, 2, 0), (2, 2, 0), (3, 2, 0)

    def correct(self, s: State) -> Numbers:
        m4 = s.m4 - 6 * (s.s112 - 2 * s.s212) + 3 * (s.s120 - 4 * s.s220 + 4 * s.s320)
        return {
            "m3": s.m3 - 3 * (s.s111 - 2 * s.s211),
            "m4": m4 - 6 * s.m2 * s.s210 - 3 * s.s210**2,
            # What the corrected square of m2 has beyond the square of the corrected m2.
            "square_excess": 2 * (s.s220 - 2 * s.s320) + 2 * s.s210**2 - 4 * s.s212,
        }


def scatter_of_variance(s: State, variance: Any) -> Any:
    """Return the standard error that Gaussian noise and signal give the variance: the least one."""
    return sqrt(2 * (s.s220 + 2 * variance * s.s210 + variance * variance * s.p2))


def stands_out(variance: Any, s: State) -> Any:
    """A ratio to a variance that noise alone might have given could be anything."""
    return variance > 3 * scatter_of_variance(s, 0.0)


def noise_level(s: State) -> Any:
    """Return the variance of an even noise that would scatter the result as much."""
    return sqrt(s.s220 / s.p2)


ERRORS, NOISE, NOISE_SHAPE = ErrorWeights(), Noise(), NoiseShape()
