"""The keyword arguments that statistics share, and the names of statistics."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, TypedDict

import numpy as np
import xarray as xr

from xmoments._engine.arrays import is_whole, listed
from xmoments._labels.inputs import Input
from xmoments._labels.names import nearest, suggestion
from xmoments._stats import refusals
from xmoments._stats.family import Family
from xmoments._stats.functions import row_of_function
from xmoments._stats.ranks import METHODS
from xmoments._stats.request import Request
from xmoments._stats.statistics import DEFAULT, NAMED, OF_PAIRS, Statistic, with_number

WEIGHT_KINDS = ("reliability", "frequency")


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
    clip: float | None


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
    method: str = "linear"
    clip: float | None = None

    def __post_init__(self) -> None:
        if self.weight_kind not in WEIGHT_KINDS:
            raise ValueError(
                f"unknown weight_kind {self.weight_kind!r}; use {listed(WEIGHT_KINDS)}"
            )
        if self.min_count is not None and not (is_whole(self.min_count) and self.min_count >= 0):
            raise ValueError(f"min_count must be a whole number from 0 up, not {self.min_count!r}")
        if "errors" not in self.inputs and self.floor is not None and self.floor != 0:
            raise ValueError("floor is added to error bars, so it needs errors=")
        if self.method not in METHODS:
            raise ValueError(f"unknown method {self.method!r}; {suggestion(self.method, METHODS)}")
        is_number = isinstance(self.clip, Real) and not isinstance(self.clip, bool)
        if self.clip is not None and not (is_number and 0 < self.clip < np.inf):
            raise ValueError(f"clip must be a positive number of σ, such as 3, not {self.clip!r}")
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

    @property
    def traits(self) -> set[str]:
        """What `_stats.refusals` needs to know of them."""
        traits = {
            *self.inputs,
            *(f"no {role}" for role in {"errors", "other"} - self.inputs.keys()),
        }
        switches = {
            "frequency": self.weight_kind == "frequency",
            "memory": self.has_memory,
            "jackknife": self.jackknife,
            "clip": self.clip is not None,
        }
        return traits.union(filter(switches.__getitem__, switches))

    @property
    def keeps_attrs(self) -> bool:
        keep = xr.get_options()["keep_attrs"] if self.keep_attrs is None else self.keep_attrs
        return bool(keep)

    def request(self, family: Family, statistics: tuple[Statistic, ...]) -> Request:
        """Return the request for these statistics, or without any for the states themselves."""
        return Request(
            family,
            statistics,
            self.unbiased,
            self.weight_kind == "frequency",
            int(self.min_count or 0),
            self.method,
            self.has_memory,
            self.jackknife,
            self.confidence,
        )


def checked(keywords: Mapping[str, Any], allowed: type) -> dict[str, Any]:
    """Return the keywords, unless one isn't in the TypedDict that lists those allowed."""
    valid = allowed.__annotations__
    if unknown := [name for name in keywords if name not in valid]:
        raise TypeError(f"unexpected argument {listed(unknown)}; this method takes {listed(valid)}")
    return dict(keywords)


def of_order(family: str, order: int) -> str:
    """Return the name of a moment, standardized moment or cumulant."""
    orders = range(1 if family in ("cumulant", "lmoment") else 2, 5)
    if not is_whole(order) or order not in orders:
        raise ValueError(f"order must be one of {listed(orders)}, not {order!r}")
    return f"{family}{order}"


def statistics_named(stats: Any, options: Options, within: Any = None) -> tuple[Statistic, ...]:
    """Return the distinct rows that were asked for, or else the usual ones."""
    if stats is None:
        traits = options.traits | ({"within"} if within is not None else set())
        usual = [row for row in DEFAULT + OF_PAIRS if not refusals.reason_against(row, traits)]
        return tuple(row for row in usual if row.scale or not options.jackknife)
    given = [stats] if isinstance(stats, str) or callable(stats) else dict.fromkeys(stats)
    if not given:
        raise ValueError(f"stats names no statistic; choose from {listed(NAMED, 99)}")
    rows = tuple(map(_row_for, given))
    names = [row.name for row in rows]
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(f"two statistics are named {name!r}; rename the function")
    return rows


def _row_for(name: Any) -> Statistic:
    if isinstance(name, Statistic):
        return name
    if callable(name):
        return row_of_function(name)
    if row := NAMED.get(name) or with_number(str(name)):
        return row
    raise ValueError(f"unknown statistic {name!r}; {nearest(name, [*NAMED, 'beyond1std'])}")
