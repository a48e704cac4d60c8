"""The table of statistics, which the methods, `describe`, states and the command all read."""

import functools
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xmoments._stats import formulas as f
from xmoments._stats import pairs
from xmoments._stats import significance as tests
from xmoments._stats.arithmetic import (
    Floats,
    Pivots,
    Results,
    State,
    Sums,
    is_finite,
    sqrt,
    where,
)
from xmoments._stats.error_bars import NOISE, stands_out
from xmoments._stats.extremes import EXTREMES
from xmoments._stats.family import Family
from xmoments._stats.intervals import (
    ByFourthMoment,
    Fisher,
    Logarithmic,
    OfKurtosis,
    Root,
    Scale,
    Signed,
)
from xmoments._stats.moments import SHAPE
from xmoments._stats.part import Part

Formula = Callable[[State], float]


class Statistic(NamedTuple):
    """How one statistic is computed and described."""

    #: Also the number of points that its unbiased form needs.
    order: int
    #: The power of the data's units that it has; None for no units at all.
    power: int | None
    title: str
    #: Takes a state, or else an array for each of the biased statistics in `of`.
    biased: Any = None
    unbiased: Formula | None = None
    #: Its name in CF's cell_methods, if it has one.
    cell_method: str | None = None
    #: The parts that it reads, besides the weights and the spread, which every family has.
    needs: tuple[Part, ...] = ()
    #: Whether an infinite result can only be an overflow, and is therefore NaN.
    finite: bool = True
    of: tuple[str, ...] = ()
    #: What it assumes of the call: one of the keys of `ASSUMPTIONS`.
    assumes: str | None = None
    #: The power of the units of `other` that it has.
    other_power: int = 0
    #: And the power of the units of the weights.
    weight_power: int = 0
    #: That of its interval. Without one, a jackknife gives it no error.
    scale: Scale | None = None
    #: Whether it needs the points in order, and so has no formula; and a quantile's level.
    is_of_ranks: bool = False
    level: float | None = None


#: For each assumption, a test of the inputs and the kind of weights, and what to say if it fails.
ASSUMPTIONS: dict[str, tuple[Callable[[set[str], bool], bool], str]] = {
    "error weights": (
        lambda inputs, frequency: inputs - {"other"} == {"errors"} and not frequency,
        "needs errors= for one variable, with reliability weights and neither weights= nor noise=",
    ),
    "pairs": (
        lambda inputs, _: "other" in inputs,
        "needs a second variable; pass other=, to state too",
    ),
    "one distribution": (
        lambda inputs, _: not inputs & {"errors", "noise"},
        "assumes that all points come from one distribution, but with errors= or noise= each has "
        "its own; test (x - mean) / errors without weights",
    ),
}


_shape = functools.partial(Statistic, needs=(SHAPE,))
_extreme = functools.partial(Statistic, 1, 1, needs=(EXTREMES,), finite=False)
_fit = functools.partial(Statistic, 2, assumes="error weights")
_pair = functools.partial(Statistic, needs=pairs.PAIR, assumes="pairs")
_normality = functools.partial(_shape, 4, 0, assumes="one distribution")
_ranked = functools.partial(Statistic, is_of_ranks=True)
_ONE: Formula = lambda s: s.m2 / s.m2  # noqa: E731
_MEAN = Statistic(1, 1, "mean", lambda s: s.pivot + s.offset, cell_method="mean", scale=Scale())
_VARIANCE = Statistic(2, 2, "variance", lambda s: s.m2, f.M2, "variance", scale=Logarithmic(0.5))
_SKEWNESS = _shape(3, 0, "skewness", f.g1, f.G1, scale=Signed(3, 4))
_THIRD = Signed(10, 4)

#: What `describe` and the command offer by name.
NAMED = {
    "count": Statistic(0, None, "count", lambda s: s.count),
    "sum_of_weights": Statistic(0, None, "sum of weights", lambda s: s.weight, weight_power=1),
    "effective_size": Statistic(0, None, "effective sample size", f.effective_size),
    "sum": Statistic(0, 1, "sum", f.weighted_sum, cell_method="sum", weight_power=1),
    "mean": _MEAN,
    "var": _VARIANCE,
    "std": Statistic(
        2,
        1,
        "standard deviation",
        lambda s: sqrt(s.m2),
        lambda s: sqrt(f.M2(s)),
        "standard_deviation",
        scale=Root(0.5),
    ),
    "skew": _SKEWNESS,
    "skewness": _SKEWNESS,
    "kurtosis": _shape(
        4,
        0,
        "excess kurtosis",
        lambda s: f.b2(s) - 3 * f.square_ratio(s),
        f.G2,
        scale=OfKurtosis(5, 1),
    ),
    "moment2": _VARIANCE,
    "moment3": _shape(3, 3, "third central moment", lambda s: s.m3, f.M3, scale=_THIRD),
    "moment4": _shape(
        4, 4, "fourth central moment", lambda s: s.m4, f.M4, scale=Logarithmic(5, 1, 4)
    ),
    "cumulant1": _MEAN,
    "cumulant2": _VARIANCE,
    "cumulant3": _shape(3, 3, "third cumulant", lambda s: s.m3, f.M3, scale=_THIRD),
    "cumulant4": _shape(4, 4, "fourth cumulant", f.k4, f.K4, scale=ByFourthMoment(10, 1)),
    "min": _extreme("minimum", lambda s: s.min, cell_method="minimum"),
    "max": _extreme("maximum", lambda s: s.max, cell_method="maximum"),
    "median": _ranked(1, 1, "median", cell_method="median", level=0.5),
    "iqr": _ranked(2, 1, "interquartile range"),
    "mad": _ranked(2, 1, "median absolute deviation"),
    "lscale": _ranked(2, 1, "L-scale"),
    "lskew": _ranked(3, 0, "L-skewness"),
    "lkurtosis": _ranked(4, 0, "L-kurtosis"),
    "cov": _pair(
        2,
        1,
        "covariance",
        pairs.cov,
        lambda s: pairs.cov(s) / (2 * s.e2),
        other_power=1,
        scale=Signed(1),
    ),
    "corr": _pair(2, 0, "correlation", pairs.corr, scale=Fisher()),
    "slope": _pair(2, 1, "slope", pairs.slope, other_power=-1, scale=Scale()),
    "intercept": _pair(1, 1, "intercept", pairs.intercept, scale=Scale()),
    "mean_error": _fit(1, "error of the mean", lambda s: 1 / sqrt(s.weight)),
    "chi2": _fit(0, "chi-squared", lambda s: s.weight * s.m2),
    "reduced_chi2": _fit(0, "reduced chi-squared", lambda s: s.weight * s.m2 / (s.count - 1)),
    "chi2_pvalue": _fit(0, "p-value of chi-squared", tests.chi2_pvalue, of=("chi2", "count")),
    "skew_z": _normality("skewness score", tests.skew_z, of=("skew", "effective_size", "count")),
    "kurtosis_z": _normality(
        "kurtosis score", tests.kurtosis_z, of=("kurtosis", "effective_size", "count")
    ),
    "normality_pvalue": _normality(
        "p-value of normality", tests.normality_pvalue, of=("skew_z", "kurtosis_z")
    ),
}


def level_of(name: object) -> float | None:
    """Return the level of a quantile that is named in per cent, as `q97.5` is."""
    is_quantile = isinstance(name, str) and re.fullmatch(r"q\d+(\.\d+)?", name)
    level = float(f"{str(name)[1:]}e-2") if is_quantile else math.nan
    return level if level <= 1 else None


class _Table(dict[str, Statistic]):
    def __missing__(self, name: str) -> Statistic:
        if (level := level_of(name)) is None:
            raise KeyError(name)
        return _ranked(1, 1, f"{name[1:]}% quantile", level=level)


#: With the quantiles, and those that only a method's options lead to.
STATISTICS = _Table(NAMED)
STATISTICS |= {
    "quantile": _ranked(1, 1, "quantile"),
    "lmoment3": _ranked(3, 1, "third L-moment"),
    "lmoment4": _ranked(4, 1, "fourth L-moment"),
    "pearson": _shape(
        4, 0, "kurtosis", lambda s: f.b2(s) - 3 * (f.square_ratio(s) - 1), lambda s: f.G2(s) + 3
    ),
    "standardized2": _shape(2, 0, "standardized second moment", _ONE, _ONE),
    "standardized3": _SKEWNESS,
    "standardized4": _shape(4, 0, "standardized fourth moment", f.b2, f.B2),
}

#: These only describe rows, which the jackknife computes.
_DOF = NAMED["count"]._replace(title="degrees of freedom")
TAILS = {
    "tails": _DOF._replace(title="weight of the tails"),
    "independent_size": _DOF._replace(title="number of independent points"),
    "noise_level": _VARIANCE._replace(title="variance of the noise", cell_method=None),
    "tail_moment": NAMED["moment4"],
}

NORMALITY = "skew_z", "kurtosis_z", "normality_pvalue"
DEFAULT = ("count", "effective_size", "mean", "var", "std", "skew", "kurtosis")
OF_PAIRS = tuple(name for name, row in NAMED.items() if row.assumes == "pairs")


def has_tails(names: Iterable[str]) -> bool:
    """Tell whether the interval of one of these statistics depends on the kurtosis."""
    scales = [STATISTICS[name].scale for name in names]
    return any(scale and scale.stretch for scale in scales)


def parts_for(names: Iterable[str]) -> set[Part]:
    """Return the parts that these statistics need."""
    return {part for name in names for part in STATISTICS[name].needs}


@dataclass(frozen=True)
class Estimator:
    """One statistic, with the choices that decide its formula."""

    family: Family
    name: str
    corrected: bool
    frequency: bool

    def value(self, state: State, min_count: float) -> float:
        """Return the statistic, or NaN where it doesn't exist."""
        value = self.of_part(state)
        row = STATISTICS[self.name]
        if row.power is None:
            return value
        valid = state.count >= min_count
        if NOISE in self.family.parts and row.order > 1 and row.power == 0:
            valid &= stands_out(replace(self, name="var").of_part(state), state)
        return where(valid, value, math.nan)

    def of_part(self, state: State) -> float:
        """Return it for a part of a cell, which needn't meet the rules that the whole has met."""
        row = STATISTICS[self.name]
        formula = row.unbiased if self.corrected and row.unbiased else row.biased
        s = f.as_frequencies(state) if self.frequency else state
        seen = self.family.corrected(s)
        value = formula(seen)
        if not row.order:
            return value
        valid = f.exists(s, row.order, self.corrected)
        if NOISE in self.family.parts and row.order > 1 and row.power in (0, 1):
            valid &= (seen.m2 > 0) & (s.count > 1)
        return where(valid & (is_finite(value) if row.finite else True), value, math.nan)


@dataclass(frozen=True)
class Estimators:
    """The statistics of a request, as a kernel sees them."""

    family: Family
    each: tuple[Estimator, ...]

    @property
    def layout(self) -> Any:
        return self.family.layout | {Results: tuple(map(str, range(len(self.each))))}

    def no_state(self) -> State:
        return self.family.no_state()

    def of_state(self, state: State, min_count: float) -> Results:
        """Return the statistics."""
        values = [estimator.value(state, min_count) for estimator in self.each]
        return Results({str(i): value for i, value in enumerate(values)})

    def of_sums(self, sums: Sums, pivots: Pivots, min_count: float) -> tuple[Results, bool]:
        """Return the statistics, and whether the points must be summed with care."""
        state, doubt = self.family.to_state(sums, pivots)
        return self.of_state(state, min_count), doubt | self.family.out_of_range(state)


@dataclass(frozen=True)
class Request:
    """What to make of points: a family's states, or these statistics of them."""

    family: Family
    statistics: tuple[str, ...] | None = None
    unbiased: bool = True
    frequency: bool = False
    min_count: int = 0
    #: Whether each statistic comes with a standard error, and perhaps with an interval.
    jackknife: bool = False
    confidence: float | None = None
    #: Whether the parts are our choice, and follow each other. Otherwise they are independent.
    chooses_parts: bool = False

    def __len__(self) -> int:
        """Return the length of the result's first axis."""
        return len(self.rows or self.family.fields)

    def __getstate__(self) -> dict[str, Any]:
        """Graphs hold requests, and the formulas in the cached `rows` can't be pickled."""
        return {name: value for name, value in vars(self).items() if name != "rows"}

    @functools.cached_property
    def rows(self) -> dict[str, Statistic]:
        """What the result's first axis holds, by name, unless that is a state."""
        rows = {}
        for name in self.statistics or ():
            rows[name] = row = STATISTICS[name]
            if not (self.jackknife and row.scale):
                continue
            title = f"standard error of the {row.title}"
            rows[f"{name}_stderr"] = row._replace(order=2, title=title, cell_method=None)
            rows[f"{name}_dof"] = _DOF._replace(title=f"degrees of freedom of the {row.title}")
            for side in ("low", "high") if self.confidence else ():
                title = f"{side} end of the {self.confidence} interval of the {row.title}"
                rows[f"{name}_{side}"] = row._replace(title=title, cell_method=None)
        if self.jackknife:
            rows["dof"] = _DOF
        if self.jackknife and self.has_tails:
            is_needed = {
                "noise_level": NOISE in self.family.parts,
                "tail_moment": "cumulant4" in rows,
            }
            rows |= {name: row for name, row in TAILS.items() if is_needed.get(name, True)}
        return rows

    @property
    def has_tails(self) -> bool:
        """Whether some interval is stretched for the rare values that a sample lacks."""
        return has_tails(self.statistics or ())

    @property
    def left_out(self) -> tuple[str, ...]:
        """The statistics that a jackknife computes without each part."""
        names = [name for name in self.statistics or () if STATISTICS[name].scale]
        if self.chooses_parts:  # the error of the root then follows from that of the variance
            names = ["var" if name == "std" else name for name in names]
        if self.has_tails or not names:
            names.append("mean")
        return tuple(dict.fromkeys(names))

    @property
    def has_ranks(self) -> bool:
        return any(STATISTICS[name].is_of_ranks for name in self.statistics or ())

    @property
    def has_derived(self) -> bool:
        return any(STATISTICS[name].of for name in self.statistics or ())

    def derived(self, compute: Callable[["Request"], Floats]) -> Floats:
        """Return the statistics, some of which are functions of others, which `compute` gives."""
        names, rows = self.statistics or (), {}
        if plain := tuple(name for name in names if not STATISTICS[name].of):
            rows = dict(zip(plain, compute(replace(self, statistics=plain)), strict=True))
        needed = tuple(dict.fromkeys(other for name in names for other in STATISTICS[name].of))
        biased = dict(
            zip(needed, compute(replace(self, statistics=needed, unbiased=False)), strict=True)
        )
        with np.errstate(all="ignore"):
            for name in set(names) - set(plain):
                rows[name] = STATISTICS[name].biased(*map(biased.get, STATISTICS[name].of))
        return np.array([rows[name] for name in names])

    @property
    def estimators(self) -> Estimators:
        each = tuple(map(self.estimator, self.statistics or ()))
        return Estimators(self.family, each)

    def estimator(self, name: str) -> Estimator:
        """Return the estimator of a statistic. Names that mean the same share a kernel."""
        row = STATISTICS["sum_of_weights" if self.frequency and name == "effective_size" else name]
        first = next(other for other in STATISTICS if STATISTICS[other] is row)
        corrected = self.unbiased and row.unbiased is not None
        return Estimator(self.family.of_states, first, corrected, corrected and self.frequency)
