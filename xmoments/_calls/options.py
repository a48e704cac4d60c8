"""The keyword arguments that statistics share, and the names of statistics."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, TypedDict

import numpy as np
import xarray as xr

from xmoments._engine.arrays import is_whole, listed
from xmoments._labels.inputs import Input
from xmoments._labels.names import suggestion
from xmoments._stats.error_bars import ERRORS, NOISE
from xmoments._stats.family import Family
from xmoments._stats.pairs import PAIR
from xmoments._stats.part import Part
from xmoments._stats.statistics import (
    ASSUMPTIONS,
    DEFAULT,
    NAMED,
    NORMALITY,
    OF_PAIRS,
    STATISTICS,
    Request,
    level_of,
)

WEIGHT_KINDS = ("reliability", "frequency")
#: The keywords that decide the cells' phase weights and groups.
OF_CELLS = "period", "times", "mix", "within"
#: The inputs that can be passed, each with the parts that reading it takes.
INPUTS: dict[str, set[Part]] = {
    "weights": set(),
    "errors": {ERRORS},
    "noise": {NOISE},
    "other": set(PAIR),
}


class _ResultKeywords(TypedDict, total=False):
    min_count: int | None
    keep_attrs: bool | None


class EstimateKeywords(_ResultKeywords, total=False):
    """What the statistics of a state take."""

    unbiased: bool
    independent: bool
    within: Any


class StateKeywords(_ResultKeywords, total=False):
    """What `state` takes."""

    weights: Input | None
    weight_kind: Literal["reliability", "frequency"]
    skipna: bool
    errors: Input | float | None
    floor: float
    noise: Input | float | None


class Keywords(StateKeywords, total=False):
    """What the statistics of data take."""

    unbiased: bool
    independent: bool
    within: Any
    period: Any
    times: Any
    mix: tuple[float, float] | None


@dataclass(frozen=True)
class Options:
    """Those keywords, checked and with their defaults."""

    #: The arrays that go with the values, as they were passed. A state keeps only their names.
    inputs: Mapping[str, Any] = field(default_factory=dict)
    weight_kind: str = "reliability"
    unbiased: bool = True
    skipna: bool = True
    min_count: int | None = None
    keep_attrs: bool | None = None
    floor: Any = 0.0
    jackknife: bool = False
    confidence: float | None = None
    #: Whether the points, or the parts of a jackknife, are known to be independent.
    independent: bool = False

    def __post_init__(self) -> None:
        if self.weight_kind not in WEIGHT_KINDS:
            raise ValueError(
                f"unknown weight_kind {self.weight_kind!r}; use {listed(WEIGHT_KINDS)}"
            )
        if self.min_count is not None and not (is_whole(self.min_count) and self.min_count >= 0):
            raise ValueError(f"min_count must be a whole number from 0 up, not {self.min_count!r}")
        if "errors" not in self.inputs and self.floor is not None and self.floor != 0:
            raise ValueError("floor is added to error bars, so it needs errors=")
        if "noise" in self.inputs and self.weight_kind == "frequency":
            raise ValueError("noise can't be taken out with frequency weights; repeat the values")
        if "noise" in self.inputs and "other" in self.inputs:
            raise ValueError("noise can't be taken out of a pair of variables; give noise or other")
        if self.confidence is not None and not (
            isinstance(self.confidence, Real) and 0 < self.confidence < 1
        ):
            raise ValueError(
                f"confidence must lie between 0 and 1, as 0.95 does, not {self.confidence!r}"
            )
        # None is xarray's way to ask for the default.
        skipna = True if self.skipna is None else self.skipna
        switches = {"unbiased": self.unbiased, "skipna": skipna, "independent": self.independent}
        for name, value in switches.items():
            if not isinstance(value, int | np.bool_):
                raise TypeError(f"{name} must be True or False, not {value!r}")
            object.__setattr__(self, name, bool(value))

    @property
    def is_weighted(self) -> bool:
        return "weights" in self.inputs or "errors" in self.inputs

    @property
    def has_memory(self) -> bool:
        """Whether neighbours may be alike. Values that come with counts have no neighbours."""
        return not self.independent and self.weight_kind != "frequency"

    def require_no_memory(self, statistics: Iterable[str], what: str) -> None:
        """Raise if a test of normality is asked of something whose points have no one order."""
        if self.has_memory and not set(NORMALITY).isdisjoint(statistics):
            raise ValueError(
                f"the points of {what} have no one order, so the tests of normality can't allow "
                "for the correlation of neighbours; if there is none, pass independent=True or "
                "--independent"
            )

    @property
    def keeps_attrs(self) -> bool:
        keep = xr.get_options()["keep_attrs"] if self.keep_attrs is None else self.keep_attrs
        return bool(keep)

    def require(self, statistics: Iterable[str]) -> None:
        """Raise ValueError if one of these statistics assumes other options."""
        for name in statistics:
            if self.jackknife and name in NORMALITY:
                raise ValueError(f"a jackknife gives no error of {name!r}; get it from describe")
            if self.jackknife:
                require_no_ranks([name], "a jackknife leaves out parts by merging the others")
            if "noise" in self.inputs:
                require_no_ranks([name], "noise can be taken only out of sums of powers")
            if not self.allows(name):
                raise ValueError(f"{name!r} {ASSUMPTIONS[str(STATISTICS[name].assumes)][1]}")

    def allows(self, statistic: str) -> bool:
        """Tell whether what a statistic assumes of the inputs and the kind of weights holds."""
        if (assumption := STATISTICS[statistic].assumes) is None:
            return True
        return ASSUMPTIONS[assumption][0](set(self.inputs), self.weight_kind == "frequency")

    def request(self, family: Family, statistics: tuple[str, ...] | None) -> Request:
        """Return the request for these statistics, or for the states themselves."""
        self.require(statistics or ())
        frequency = self.weight_kind == "frequency"
        return Request(
            family,
            statistics,
            self.unbiased,
            frequency,
            int(self.min_count or 0),
            self.jackknife,
            self.confidence,
            self.jackknife and self.has_memory,
        )


def require_no_ranks(statistics: Iterable[str], reason: str) -> None:
    if ranked := [name for name in statistics if STATISTICS[name].is_of_ranks]:
        raise ValueError(
            f"{listed(ranked)} needs all of a cell's points in order, and doesn't merge as moments "
            f"do, but {reason}"
        )


def options_from(keywords: Mapping[str, Any], allowed: type, **more: Any) -> Options:
    """Return the options of a call on data."""
    settings = checked(keywords, allowed) | more
    settings = {name: value for name, value in settings.items() if name not in OF_CELLS}
    inputs = {role: settings.pop(role, None) for role in INPUTS}
    return Options({role: array for role, array in inputs.items() if array is not None}, **settings)


def checked(keywords: Mapping[str, Any], allowed: type) -> dict[str, Any]:
    """Return the keywords, unless one isn't in the TypedDict that lists those allowed."""
    valid = allowed.__annotations__
    if "period" in keywords and "period" not in valid:
        raise ValueError(
            "phase weights depend on the whole series, so a state, which may be added to, takes no "
            "period"
        )
    if "within" in keywords and "within" not in valid:
        raise ValueError(
            "a state takes no within: make it by those groups, and give the name of their "
            "dimension to its statistics, as in by_month.skew(within='month')"
        )
    if unknown := [name for name in keywords if name not in valid]:
        raise TypeError(f"unexpected argument {listed(unknown)}; this method takes {listed(valid)}")
    return dict(keywords)


def of_order(family: str, order: int) -> str:
    """Return the name of a moment, standardized moment or cumulant."""
    orders = range(1 if family in ("cumulant", "lmoment") else 2, 5)
    if not is_whole(order) or order not in orders:
        raise ValueError(f"order must be one of {listed(orders)}, not {order!r}")
    return f"{family}{order}"


def statistics_named(
    stats: str | Iterable[str] | None, options: Options, within: Any = None
) -> tuple[str, ...]:
    """Return the distinct statistics that were asked for, or else the usual ones."""
    if stats is None:
        usual = DEFAULT + OF_PAIRS if "other" in options.inputs else DEFAULT
        usual = usual if within is None else tuple(name for name in usual if name != "intercept")
        return tuple(name for name in usual if NAMED[name].scale or not options.jackknife)
    names = (stats,) if isinstance(stats, str) else tuple(dict.fromkeys(stats))
    if not names:
        raise ValueError(f"stats names no statistic; choose from {listed(NAMED)}")
    for name in names:
        if name not in NAMED and level_of(name) is None:
            raise ValueError(f"unknown statistic {name!r}; {suggestion(name, NAMED)}")
    return names
