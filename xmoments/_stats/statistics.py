"""The table of statistics, which the methods, `describe`, states and the command all read."""

import functools
import operator
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from xmoments._stats import formulas as f
from xmoments._stats import intervals, ordered, pairs, ranks, refusals, shares
from xmoments._stats import significance as tests
from xmoments._stats.arithmetic import Floats, State, sqrt
from xmoments._stats.extremes import EXTREMES
from xmoments._stats.intervals import Scale
from xmoments._stats.moments import SHAPE
from xmoments._stats.part import Part
from xmoments._stats.refusals import Refusal
from xmoments._stats.shares import Share


@dataclass(frozen=True, eq=False, repr=False)
class Statistic:
    """A row of the table: how a statistic is made and described, and what it can't go with."""

    name: str
    #: Also the number of points that its unbiased form needs.
    order: int
    #: The power of the data's units that it has; None for no units at all.
    power: int | None
    title: str

    #: It is made in one of three ways. The first is from a state, perhaps corrected for its size.
    of_state: Callable[[State], float] | None = None
    unbiased: Callable[[State], float] | None = None
    #: The second is from the points of whole cells, which it gets as an `_engine.sample.Sample`.
    of_points: Callable[[Any], Floats] | None = None
    #: The third is from an array of each of its ingredients. A row that has `of_points` too is made
    #: that way where neighbours may be alike.
    of_statistics: Callable[..., Floats] | None = None
    ingredients: tuple["Statistic", ...] = ()
    #: The parts of a state that it reads, besides the weights and the spread.
    needs: tuple[Part, ...] = ()
    #: Whether it depends on the order of the points in time.
    is_ordered: bool = False
    refuses: tuple[Refusal, ...] = ()

    #: That of its interval. Without one, a jackknife gives it no error.
    scale: Scale | None = None
    #: If it is given, the error is that of this share, and the statistic isn't itself left out.
    share: Share | None = None
    #: Whether an infinite result can only be an overflow, and is therefore NaN.
    finite: bool = True
    #: Its name in CF's cell_methods, if it has one.
    cell_method: str | None = None
    #: The powers of the units of `other`, or if it is ordered of the times, and of the weights.
    other_power: int = 0
    weight_power: int = 0
    #: Whether it takes `other` from the values, so that both need one unit; or describes it alone.
    subtracts: bool = False
    of_other: bool = False

    #: The row that this one only renames.
    same_as: "Statistic | None" = None
    #: The function and the arguments that made it, unless its name is enough.
    recipe: tuple[Any, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        """Formulas can't be pickled, so a worker makes the row anew."""
        return self.recipe or (_row_named, (self.name,))

    def __repr__(self) -> str:
        return self.name

    @property
    def original(self) -> "Statistic":
        return self.same_as or self

    def renamed(self, name: str) -> "Statistic":
        return replace(self, name=name, same_as=self.original)


def _of_order(order: int, power: int | None, **given: Any) -> Callable[..., Statistic]:
    """Return a maker of rows that have this much in common."""
    return lambda name, title, *made, **more: Statistic(
        name, order, power, title, *made, **given | more
    )


_shape = partial(Statistic, needs=(SHAPE,))
_extreme = _of_order(1, 1, needs=(EXTREMES,), finite=False, refuses=refusals.WHEN_FADING)
_fit = partial(Statistic, refuses=refusals.UNLESS_ERRORS_ALONE)
_pair = partial(Statistic, needs=pairs.PAIR, refuses=refusals.UNLESS_PAIRED)
_whole = partial(Statistic, refuses=refusals.UNLESS_WHOLE)
_lratio = partial(_whole, of_statistics=operator.truediv)
_ordered = partial(Statistic, refuses=refusals.UNLESS_IN_ORDER, is_ordered=True)
_test = _of_order(4, 0, needs=(SHAPE,), refuses=refusals.UNLESS_TESTABLE, is_ordered=True)


def _quantile(name: str, title: str, level: float, **more: Any) -> Statistic:
    return _whole(
        name,
        1,
        1,
        title,
        of_points=lambda s: s.by_value(ranks.quantile, level),
        scale=Scale(),
        share=Share(level, shares.pulls_of_quantile, shares.quantile_at),
        **more,
    )


def _one(s: State) -> float:
    return s.m2 / s.m2


COUNT = Statistic("count", 0, None, "count", lambda s: s.count)
WEIGHT = Statistic("sum_of_weights", 0, None, "sum of weights", lambda s: s.weight, weight_power=1)
SIZE = Statistic("effective_size", 0, None, "effective sample size", f.effective_size)
MEAN = Statistic(
    "mean", 1, 1, "mean", lambda s: s.pivot + s.offset, cell_method="mean", scale=Scale()
)
VAR = Statistic(
    "var",
    2,
    2,
    "variance",
    lambda s: s.m2,
    f.M2,
    cell_method="variance",
    scale=intervals.Logarithmic(0.5),
)
STD = Statistic(
    "std",
    2,
    1,
    "standard deviation",
    lambda s: sqrt(s.m2),
    lambda s: sqrt(f.M2(s)),
    cell_method="standard_deviation",
    scale=intervals.Root(0.5),
)
SKEW = _shape("skew", 3, 0, "skewness", f.g1, f.G1, scale=intervals.Signed(3, 4))
KURTOSIS = _shape("kurtosis", 4, 0, "excess kurtosis", f.g2, f.G2, scale=intervals.OfKurtosis(5, 1))
_THIRD = _shape(
    "moment3", 3, 3, "third central moment", lambda s: s.m3, f.M3, scale=intervals.Signed(10, 4)
)
_FOURTH = _shape(
    "moment4",
    4,
    4,
    "fourth central moment",
    lambda s: s.m4,
    f.M4,
    scale=intervals.Logarithmic(5, 1, 4),
)
_L2 = _whole(
    "lscale", 2, 1, "L-scale", of_points=lambda s: s.lmoments[0], scale=intervals.OfLScale()
)
_L3 = _whole("lmoment3", 3, 1, "third L-moment", of_points=lambda s: s.lmoments[1])
_L4 = _whole("lmoment4", 4, 1, "fourth L-moment", of_points=lambda s: s.lmoments[2])
LMOMENTS = _L2, _L3, _L4
_MIN = _extreme("min", "minimum", lambda s: s.min, cell_method="minimum")
_MAX = _extreme("max", "maximum", lambda s: s.max, cell_method="maximum")
_CHI2 = _fit("chi2", 2, 0, "chi-squared", lambda s: s.weight * s.m2)

# The tests of normality read the moments as they are, whatever `unbiased` says.
_G1, _G2 = replace(SKEW, name="g1", unbiased=None), replace(KURTOSIS, name="g2", unbiased=None)
_SKEW_Z = _test(
    "skew_z",
    "skewness score",
    of_points=lambda s: s.once(tests.with_memory, _G1, _G2, SIZE, COUNT)[0],
    of_statistics=tests.skew_z,
    ingredients=(_G1, SIZE, COUNT),
)
_KURTOSIS_Z = _test(
    "kurtosis_z",
    "kurtosis score",
    of_points=lambda s: s.once(tests.with_memory, _G1, _G2, SIZE, COUNT)[1],
    of_statistics=tests.kurtosis_z,
    ingredients=(_G2, SIZE, COUNT),
)

#: What `describe` and the command offer by name.
_LISTED = (
    COUNT,
    WEIGHT,
    SIZE,
    Statistic("sum", 0, 1, "sum", f.weighted_sum, cell_method="sum", weight_power=1),
    MEAN,
    VAR,
    STD,
    SKEW,
    SKEW.renamed("skewness"),
    KURTOSIS,
    VAR.renamed("moment2"),
    _THIRD,
    _FOURTH,
    MEAN.renamed("cumulant1"),
    VAR.renamed("cumulant2"),
    replace(_THIRD.renamed("cumulant3"), title="third cumulant"),
    _shape("cumulant4", 4, 4, "fourth cumulant", f.k4, f.K4, scale=intervals.ByFourthMoment(10, 1)),
    _MIN,
    _MAX,
    Statistic(
        "range",
        2,
        1,
        "range",
        of_statistics=operator.sub,
        ingredients=(_MAX, _MIN),
        refuses=refusals.WHEN_FADING,
        cell_method="range",
    ),
    _quantile("median", "median", 0.5, cell_method="median"),
    _whole(
        "iqr",
        2,
        1,
        "interquartile range",
        of_points=lambda s: s.by_value(ranks.iqr),
        scale=Scale(),
        share=Share(0.5, shares.pulls_of_iqr, shares.iqr_at),
    ),
    _whole(
        "mad",
        2,
        1,
        "median absolute deviation",
        of_points=lambda s: s.by_value(ranks.mad),
        scale=Scale(),
        share=Share(0.5, shares.pulls_of_mad, shares.mad_at),
    ),
    _L2,
    _lratio(
        "lskew",
        3,
        0,
        "L-skewness",
        ingredients=(_L3, _L2),
        scale=intervals.OfLRatio(down=0.5, up=0.5),
    ),
    _lratio(
        "lkurtosis", 4, 0, "L-kurtosis", ingredients=(_L4, _L2), scale=intervals.OfLRatio(up=4)
    ),
    _ordered("eta", 2, 0, "von Neumann's ratio", of_points=lambda s: s.in_time(ordered.eta)),
    _ordered(
        "stetson_j",
        2,
        0,
        "Stetson's J",
        of_points=lambda s: s.in_time(ordered.stetson_j),
        refuses=refusals.UNLESS_IN_ORDER + refusals.UNLESS_ERRORS,
    ),
    _whole(
        "stetson_k",
        2,
        0,
        "Stetson's K",
        of_points=lambda s: s.in_any_order(ordered.stetson_k),
        refuses=refusals.UNLESS_WHOLE + refusals.UNLESS_ERRORS,
    ),
    _ordered(
        "max_slope",
        2,
        1,
        "steepest slope",
        of_points=lambda s: s.in_time(ordered.max_slope),
        other_power=-1,
    ),
    _ordered(
        "duration",
        2,
        None,
        "duration",
        of_points=lambda s: s.in_time(ordered.duration),
        other_power=1,
    ),
    _pair(
        "cov",
        2,
        1,
        "covariance",
        pairs.cov,
        lambda s: pairs.cov(s) / (2 * s.e2),
        other_power=1,
        scale=intervals.Signed(1),
    ),
    _pair("corr", 2, 0, "correlation", pairs.corr, scale=intervals.Fisher()),
    _pair("slope", 2, 1, "slope", pairs.slope, other_power=-1, scale=Scale()),
    _pair(
        "intercept",
        1,
        1,
        "intercept",
        pairs.intercept,
        scale=Scale(),
        refuses=refusals.UNLESS_PAIRED + refusals.WHEN_WITHIN,
    ),
    _pair("bias", 2, 1, "bias", pairs.bias, scale=Scale(), subtracts=True),
    _pair(
        "rmse",
        2,
        1,
        "root mean squared difference",
        pairs.rmse,
        scale=intervals.Root(0.5),
        subtracts=True,
    ),
    _pair(
        "other_mean",
        1,
        1,
        "mean",
        lambda s: s.other_pivot + s.other_offset,
        scale=Scale(),
        of_other=True,
    ),
    _pair(
        "other_std",
        2,
        1,
        "standard deviation",
        lambda s: sqrt(pairs.other_variance(s)),
        lambda s: sqrt(pairs.other_variance(s) / (2 * s.e2)),
        scale=intervals.Root(0.5),
        of_other=True,
    ),
    _fit("mean_error", 2, 1, "error of the mean", lambda s: 1 / sqrt(s.weight)),
    _CHI2,
    _fit("reduced_chi2", 2, 0, "reduced chi-squared", lambda s: s.weight * s.m2 / (s.count - 1)),
    _fit(
        "chi2_pvalue",
        2,
        0,
        "p-value of chi-squared",
        of_statistics=tests.chi2_pvalue,
        ingredients=(_CHI2, COUNT),
    ),
    _SKEW_Z,
    _KURTOSIS_Z,
    _test(
        "normality_pvalue",
        "p-value of normality",
        of_statistics=tests.normality_pvalue,
        ingredients=(_SKEW_Z, _KURTOSIS_Z),
    ),
)
NAMED = {row.name: row for row in _LISTED}

#: Those that only a method's options or another row lead to.
_UNLISTED = (
    _G1,
    _G2,
    _whole("quantile", 1, 1, "quantile"),
    _L3,
    _L4,
    _shape("pearson", 4, 0, "kurtosis", f.pearson, lambda s: f.G2(s) + 3),
    _shape("standardized2", 2, 0, "standardized second moment", _one, _one),
    SKEW.renamed("standardized3"),
    _shape("standardized4", 4, 0, "standardized fourth moment", f.b2, f.B2),
)
ROWS = NAMED | {row.name: row for row in _UNLISTED}

DEFAULT = COUNT, SIZE, MEAN, VAR, STD, SKEW, KURTOSIS
OF_PAIRS = tuple(NAMED[name] for name in ("cov", "corr", "slope", "intercept"))


@functools.cache
def with_number(name: str) -> Statistic | None:
    """Return the row of a name that holds a number, as `q97.5` and `beyond2.5std` do."""
    number = r"(\d+(?:\.\d+)?)"
    if (match := re.fullmatch(f"q{number}", name)) and float(match[1]) <= 100:
        return _quantile(name, f"{match[1]}% quantile", float(f"{match[1]}e-2"))
    if match := re.fullmatch(f"beyond{number}std", name):
        title, reach = f"share beyond {match[1]} standard deviations", float(match[1])
        return _whole(name, 2, 0, title, of_points=lambda s: s.in_any_order(ordered.beyond, reach))
    return None


def _row_named(name: str) -> Statistic | None:
    return ROWS.get(name) or with_number(name)


def parts_for(rows: Iterable[Statistic]) -> set[Part]:
    """Return the parts of a state that these statistics need."""
    return {part for row in rows for part in (*row.needs, *parts_for(row.ingredients))}
