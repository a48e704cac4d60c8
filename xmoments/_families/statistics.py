"""The table of statistics, which the methods, `describe`, states and the command all read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from xmoments._families import formulas as f
from xmoments._families.arithmetic import FIELDS, State

Formula = Callable[[State], float]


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


_MEAN = Statistic(1, 1, "mean", f.mean, cell_method="mean")
_VARIANCE = Statistic(2, 2, "variance", f.m2, f.M2, "variance")
_SKEWNESS = Statistic(3, 0, "skewness", f.g1, f.G1)

#: What `describe` and the command offer by name.
NAMED = {
    "count": Statistic(0, None, "count", f.count),
    "sum_of_weights": Statistic(0, None, "sum of weights", f.V1),
    "effective_size": Statistic(0, None, "effective sample size", f.effective_size),
    "mean": _MEAN,
    "var": _VARIANCE,
    "std": Statistic(2, 1, "standard deviation", f.root_m2, f.root_M2, "standard_deviation"),
    "skew": _SKEWNESS,
    "skewness": _SKEWNESS,
    "kurtosis": Statistic(4, 0, "excess kurtosis", f.g2, f.G2),
    "moment2": _VARIANCE,
    "moment3": Statistic(3, 3, "third central moment", f.m3, f.M3),
    "moment4": Statistic(4, 4, "fourth central moment", f.m4, f.M4),
    "cumulant1": _MEAN,
    "cumulant2": _VARIANCE,
    "cumulant3": Statistic(3, 3, "third cumulant", f.m3, f.M3),
    "cumulant4": Statistic(4, 4, "fourth cumulant", f.k4, f.K4),
}

#: With those that only a method's options lead to.
STATISTICS = NAMED | {
    "pearson": Statistic(4, 0, "kurtosis", f.b2, f.G2_plus_3),
    "standardized2": Statistic(2, 0, "standardized second moment", f.one, f.one),
    "standardized3": _SKEWNESS,
    "standardized4": Statistic(4, 0, "standardized fourth moment", f.b2, f.B2),
}

DEFAULT = ("count", "effective_size", "mean", "var", "std", "skew", "kurtosis")


@dataclass(frozen=True)
class Estimates:
    """Asks for states to be finished into these statistics, along the first axis."""

    names: tuple[str, ...]
    unbiased: bool = True
    frequency: bool = False
    min_count: int = 0

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class KeepStates:
    """Stands in for `Estimates` where the states themselves are wanted."""

    def __len__(self) -> int:
        return FIELDS


Finish = Estimates | KeepStates
