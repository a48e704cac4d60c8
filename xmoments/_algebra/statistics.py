"""The table of statistics, with the estimators of Rimoldini (2013) in a form that can't cancel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmoments._algebra.state import FIELDS, TINY, Floats, State

Formula = Callable[[State], Floats]


def _mean(s: State) -> Floats:
    return s.pivot + s.offset


def _effective_size(s: State) -> Floats:
    # Rounding must not carry it past the bound that equal weights reach.
    size = 1 / s.p2
    return np.where(size < s.points * (1 - 1e-14), size, s.points)


def _one(s: State) -> Floats:
    return s.m2 / s.m2


def _g1(s: State) -> Floats:
    return s.m3 / s.m2 / np.sqrt(s.m2)


def _b2(s: State) -> Floats:
    return s.m4 / (s.m2 * s.m2)


def _M2(s: State) -> Floats:
    return s.m2 / (2 * s.e2)


def _M3(s: State) -> Floats:
    return s.m3 / (6 * s.e3)


def _G1(s: State) -> Floats:
    return _g1(s) * np.sqrt(2 * s.e2) * s.e2 / (3 * s.e3)


def _fourth(s: State, m4: Floats, m2_squared: Floats | float) -> Floats:
    """Return 4 e2 K4. It is linear in m4 and m2², so both may come divided by m2²."""
    c = s.e2 * s.e2 - s.e3
    return (c * m4 + (3 * c - s.e2) * m2_squared) / s.e4


def _K4(s: State) -> Floats:
    return _fourth(s, s.m4, s.m2 * s.m2) / (4 * s.e2)


def _G2(s: State) -> Floats:
    return _fourth(s, _b2(s), 1.0) * s.e2


def _M4(s: State) -> Floats:
    return _K4(s) / 2 + (s.m4 + 3 * s.m2 * s.m2) / (4 * s.e2)


def _B2(s: State) -> Floats:
    return _G2(s) / 2 + (_b2(s) + 3) * s.e2


class Statistic(NamedTuple):
    """How one statistic is computed and described."""

    #: Also the number of points that its unbiased form needs.
    order: int
    #: The power of the data's units that it has; None for no units at all.
    power: int | None
    title: str
    biased: Formula
    unbiased: Formula | None = None
    #: Its name in CF's cell_methods, if it has one.
    cell_method: str | None = None


_MEAN = Statistic(1, 1, "mean", _mean, cell_method="mean")
_VARIANCE = Statistic(2, 2, "variance", lambda s: s.m2, _M2, "variance")
_SKEWNESS = Statistic(3, 0, "skewness", _g1, _G1)

#: What `describe` and the command offer by name.
NAMED = {
    "count": Statistic(0, None, "count", lambda s: s.points),
    "sum_of_weights": Statistic(0, None, "sum of weights", lambda s: s.weight),
    "effective_size": Statistic(0, None, "effective sample size", _effective_size),
    "mean": _MEAN,
    "var": _VARIANCE,
    "std": Statistic(
        2,
        1,
        "standard deviation",
        lambda s: np.sqrt(s.m2),
        lambda s: np.sqrt(_M2(s)),
        "standard_deviation",
    ),
    "skew": _SKEWNESS,
    "skewness": _SKEWNESS,
    "kurtosis": Statistic(4, 0, "excess kurtosis", lambda s: _b2(s) - 3, _G2),
    "moment2": _VARIANCE,
    "moment3": Statistic(3, 3, "third central moment", lambda s: s.m3, _M3),
    "moment4": Statistic(4, 4, "fourth central moment", lambda s: s.m4, _M4),
    "cumulant1": _MEAN,
    "cumulant2": _VARIANCE,
    "cumulant3": Statistic(3, 3, "third cumulant", lambda s: s.m3, _M3),
    "cumulant4": Statistic(4, 4, "fourth cumulant", lambda s: s.m4 - 3 * s.m2 * s.m2, _K4),
}

#: With those that only a method's options lead to.
STATISTICS = NAMED | {
    "pearson": Statistic(4, 0, "kurtosis", _b2, lambda s: _G2(s) + 3),
    "standardized2": Statistic(2, 0, "standardized second moment", _one, _one),
    "standardized3": _SKEWNESS,
    "standardized4": Statistic(4, 0, "standardized fourth moment", _b2, _B2),
}

DEFAULT = ("count", "effective_size", "mean", "var", "std", "skew", "kurtosis")


def _as_frequencies(s: State) -> State:
    """Put in the e_k of V1 points of equal weight, C(V1, k) / V1^k."""
    n = s.weight
    e2, e3, e4 = (np.where(n > k + 1e-9, (n - k) / n / (k + 1), 0) for k in (1, 2, 3))
    return s._replace(e2=e2, e3=e2 * e3, e4=e2 * e3 * e4)


@dataclass(frozen=True)
class Estimates:
    """Turns an array of states into one of statistics, with these along its first axis."""

    names: tuple[str, ...]
    unbiased: bool = True
    frequency: bool = False
    min_count: int = 0

    def __len__(self) -> int:
        return len(self.names)

    def __call__(self, states: Floats, out: Floats) -> None:
        state = State(*states)
        with np.errstate(all="ignore"):
            if self.frequency and self.unbiased:
                state = _as_frequencies(state)
            for row, name in enumerate(self.names):
                if self.frequency and name == "effective_size":
                    name = "sum_of_weights"
                self._estimate(STATISTICS[name], state, out[row])

    def _estimate(self, statistic: Statistic, s: State, out: Floats) -> None:
        order = statistic.order
        correction = statistic.unbiased if self.unbiased else None
        out[...] = value = (correction or statistic.biased)(s)
        if order == 0:
            return
        void = np.isinf(value)
        if correction:
            # e_k is exactly zero with fewer than k points.
            void |= (s.e2, s.e3, s.e4)[order - 2] < TINY
        if not correction or self.min_count:
            void |= s.points < max(self.min_count, 1)
        if order > 1:
            void |= (s.m2 < TINY ** (2 / order)) & (s.m2 != 0)
        np.copyto(out, np.nan, where=void)


@dataclass(frozen=True)
class KeepStates:
    """Stands in for `Estimates` where the states themselves are wanted."""

    def __len__(self) -> int:
        return FIELDS

    def __call__(self, states: Floats, out: Floats) -> None:
        out[...] = states


Finish = Estimates | KeepStates
