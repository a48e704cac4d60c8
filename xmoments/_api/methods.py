"""The statistics as methods, written once for whole arrays, groups and windows."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from decimal import Decimal
from typing import Any, Generic, TypeAlias, Unpack, cast

import numpy as np
import xarray as xr

from xmoments._calls.keywords import explained
from xmoments._calls.options import (
    Keywords,
    StateKeywords,
    of_order,
)
from xmoments._calls.plan import plan_of
from xmoments._calls.reducing import summarize
from xmoments._calls.results import present, present_quantiles
from xmoments._calls.summary import Summary
from xmoments._cf.climatology import DATE_PARTS, spans
from xmoments._engine.arrays import Dims, Labelled
from xmoments._groups.groups import Groups
from xmoments._groups.windows import Windows
from xmoments._labels.display import Displayed, sizes_text
from xmoments._labels.inputs import Input
from xmoments._labels.names import split_label
from xmoments._state.moment_state import MomentState
from xmoments._state.repeats import call_of
from xmoments._stats.statistics import ROWS

Stats: TypeAlias = Iterable[str | Callable[..., Any]] | None


@explained
class Statistics(Displayed, Generic[Labelled]):
    """Every statistic, for one way of grouping an object's points."""

    def __init__(self, obj: Labelled, grouping: Groups | Windows | None = None) -> None:
        if not isinstance(obj, xr.DataArray | xr.Dataset):
            raise TypeError(f"expected a DataArray or a Dataset, not {type(obj).__name__}")
        self._obj: Labelled = obj
        self._grouping = grouping or Groups()

    def mean(self, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return the weighted mean.

        Examples
        --------
        >>> float(x.wmoments.mean(weights=w))
        4.5
        """
        return self._one("mean", dim, options)

    def var(self, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return the variance: K2, or m2 with ``unbiased=False``.

        Examples
        --------
        >>> print(x.wmoments.var(weights=w, unbiased=False).values.round(9))
        22.75
        >>> print(x.wmoments.var(weights=w, weight_kind="frequency").values.round(9))
        26.0
        """
        return self._one("var", dim, options)

    def std(self, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return the square root of the variance.

        Examples
        --------
        >>> print(x.wmoments.std(weights=w).values.round(4))
        5.5076
        """
        return self._one("std", dim, options)

    def skew(self, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return the skewness: G1 = K3 / K2^1.5, or g1 with ``unbiased=False``.

        Examples
        --------
        >>> print(x.wmoments.skew(weights=w).values.round(4))
        2.614
        """
        return self._one("skew", dim, options)

    skewness = skew

    def kurtosis(
        self, dim: Dims = None, *, fisher: bool = True, **options: Unpack[Keywords]
    ) -> Labelled:
        """Return the excess kurtosis: G2 = K4 / K2², or g2 with ``unbiased=False``.

        ``fisher=False`` adds 3.

        Examples
        --------
        >>> print(x.wmoments.kurtosis("time", weights=w).values.round(4))
        11.3957
        """
        return self._one("kurtosis" if fisher else "pearson", dim, options)

    def moment(
        self,
        order: int,
        dim: Dims = None,
        *,
        standardized: bool = False,
        **options: Unpack[Keywords],
    ) -> Labelled:
        """Return the central moment of order 2, 3 or 4: M_r, or m_r with ``unbiased=False``.

        ``standardized=True`` divides it by the variance to the power r/2.

        Examples
        --------
        >>> print(x.wmoments.moment(3).values.round(9))
        335.0
        """
        return self._one(
            of_order("standardized" if standardized else "moment", order), dim, options
        )

    def cumulant(self, order: int, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return the cumulant of order 1 to 4: K_r, or k_r with ``unbiased=False``.

        Examples
        --------
        >>> print(x.wmoments.cumulant(4).values.round(9))
        2964.5
        """
        return self._one(of_order("cumulant", order), dim, options)

    def min(self, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return the least value among the points used."""
        return self._one("min", dim, options)

    def max(self, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return the greatest value among the points used.

        Examples
        --------
        >>> float(x.wmoments.max(weights=x < 10))
        7.0
        """
        return self._one("max", dim, options)

    def sum(self, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return Σ w x, which is 0 for a cell without points.

        Examples
        --------
        >>> float(x.wmoments.sum(weights=w))
        36.0
        """
        return self._one("sum", dim, options)

    def median(
        self, dim: Dims = None, *, method: str = "linear", **options: Unpack[Keywords]
    ) -> Labelled:
        """Return the :meth:`quantile` 0.5."""
        return self._estimate(dim, "median", options, describe=False, method=method)

    def quantile(
        self, q: Any, dim: Dims = None, *, method: str = "linear", **options: Unpack[Keywords]
    ) -> Labelled:
        """Return NumPy's default quantile, or with weights that of xarray's ``weighted``.

        For frequency weights it is that of the repeated values. Several ``q`` add the dimension
        ``quantile``. ``method`` is NumPy's ``linear``, ``hazen``, ``weibull``, ``median_unbiased``,
        ``normal_unbiased``, ``interpolated_inverted_cdf`` or ``inverted_cdf``.

        Examples
        --------
        >>> x.wmoments.quantile([0.25, 0.5], weights=w).values.round(9)
        array([1.25, 3.  ])
        """
        levels = np.asarray(q, float)
        if levels.ndim > 1 or not levels.size or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must be one or more numbers from 0 to 1, not {q!r}")
        names = [f"q{Decimal(repr(abs(level))).scaleb(2):f}" for level in levels.ravel().tolist()]
        distinct = list(dict.fromkeys(names))
        summary, _ = summarize(
            plan_of(self._obj, self._grouping, dim, distinct, options, method=method)
        )
        return present_quantiles(summary, list(map(distinct.index, names)), levels)

    def lmoment(
        self,
        order: int,
        dim: Dims = None,
        standardized: bool = False,
        **options: Unpack[Keywords],
    ) -> Labelled:
        """Return Hosking's L-moment of order 1 to 4, weighted and unbiased by sample size.

        ``standardized=True`` divides the third and the fourth by the second.

        Examples
        --------
        >>> print(x.wmoments.lmoment(3, standardized=True, weights=w).values.round(4))
        0.5093
        """
        name = of_order("lmoment", order)
        names = {"lmoment1": "mean", "lmoment2": "lscale"}
        names |= {"lmoment3": "lskew", "lmoment4": "lkurtosis"} if standardized else {}
        return self._one(names.get(name, name), dim, options)

    def cov(self, other: Input, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return the covariance with another variable, corrected as the variance is.

        ``other`` is given and matched like ``weights``, and dates count as days since 1970. By
        default ``dim`` is the dimensions that the two share. A point needs both to be used.

        Examples
        --------
        >>> print(x.wmoments.cov([2, 1, 5, 3, 9], weights=w).values.round(4))
        13.75
        """
        return self._one("cov", dim, options, other)

    def corr(self, other: Input, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return Pearson's correlation with ``other``, given as for :meth:`cov`.

        Examples
        --------
        >>> print(x.wmoments.corr([2, 1, 5, 3, 9], weights=w).values.round(4))
        0.8838
        """
        return self._one("corr", dim, options, other)

    def slope(self, other: Input, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return the slope of the weighted least-squares line of the data on ``other``.

        Examples
        --------
        >>> print(x.wmoments.slope([2, 1, 5, 3, 9], weights=w).values.round(4))
        1.7232
        """
        return self._one("slope", dim, options, other)

    def intercept(self, other: Input, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return the value of that line where ``other`` is zero.

        Examples
        --------
        >>> print(x.wmoments.intercept([2, 1, 5, 3, 9], weights=w).values.round(4))
        -1.7467
        """
        return self._one("intercept", dim, options, other)

    def count(self, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return the number of points used: those with a value and a positive weight.

        Examples
        --------
        >>> int(x.wmoments.count(weights=x > 1))
        4
        """
        return self._one("count", dim, options)

    def sum_of_weights(self, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return V1, the sum of the weights of the points used.

        Examples
        --------
        >>> float(x.wmoments.sum_of_weights(weights=w))
        8.0
        """
        return self._one("sum_of_weights", dim, options)

    def effective_size(self, dim: Dims = None, **options: Unpack[Keywords]) -> Labelled:
        """Return V1² / V2, the number of equal weights that would be as precise.

        For frequency weights it is V1.

        Examples
        --------
        >>> float(x.wmoments.effective_size(weights=w))
        4.0
        """
        return self._one("effective_size", dim, options)

    def describe(
        self,
        dim: Dims = None,
        *,
        stats: Stats = None,
        other: Input | None = None,
        method: str = "linear",
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Return several statistics from one read of the data.

        The variables are named by statistic, and for a Dataset ``{variable}_{statistic}``.

        Parameters
        ----------
        stats : list, optional
            Any of ``xmoments.STATISTICS``; quantiles in per cent, such as ``q97.5``; shares such as
            ``beyond2.5std``; and functions whose parameters name the statistics that they are made
            from. The default is ``count``, ``effective_size``, ``mean``, ``var``, ``std``, ``skew``
            and ``kurtosis``, and with ``other`` also the statistics of the pair.
        other : DataArray, name or array, optional
            A second variable, as for :meth:`cov`.
        method : str, default "linear"
            That of all quantiles, as for :meth:`quantile`.

        Examples
        --------
        >>> both = x.wmoments.describe(stats=["count", "mean"], weights=w)
        >>> int(both["count"]), float(both["mean"])
        (5, 4.5)
        """
        return self._estimate(dim, stats, options, describe=True, other=other, method=method)

    def _one(self, name: str, dim: Dims, keywords: Keywords, other: Any = None) -> Labelled:
        return self._estimate(dim, [ROWS[name]], keywords, describe=False, other=other)

    def _estimate(
        self, dim: Dims, stats: Any, keywords: Keywords, describe: bool, **more: Any
    ) -> Any:
        plan = plan_of(self._obj, self._grouping, dim, stats, keywords, **more)
        return present(summarize(plan)[0], plan.statistics, describe)

    def _facts(self) -> dict[str, str]:
        obj = self._obj
        names = list(obj.data_vars) if isinstance(obj, xr.Dataset) else [obj.name]
        data = ", ".join(str(name) for name in names if name is not None) or type(obj).__name__
        facts = {"Data": data, "Dimensions": sizes_text(obj.sizes)}
        return facts | {"Cells": str(self._grouping)} if self._grouping.dims else facts


@explained
class Reductions(Statistics[Labelled]):
    """The statistics of cells that share no points, whose states can therefore be merged."""

    def state(
        self,
        dim: Dims = None,
        *,
        stats: Iterable[str] | None = None,
        other: Input | None = None,
        tag: str | Iterable[str] | None = None,
        climatology: bool = False,
        **options: Unpack[StateKeywords],
    ) -> MomentState[Labelled]:
        """Return the :class:`~xmoments.MomentState` from which every statistic follows.

        It takes no ``unbiased``. ``min_count`` and ``keep_attrs`` become the defaults of the
        state's statistics. It keeps the extremes if ``stats`` names one, and with ``other`` it has
        the statistics of the pair. ``tag``, or a list of them, labels what went in, such as a
        night: states that share a tag don't merge, and those with different ones are taken
        for other data. With ``climatology``, groups such as
        ``"time.month"`` remember the years that they span, for :func:`~xmoments.save`.

        Examples
        --------
        >>> both = x[:2].wmoments.state("time") + x[2:].wmoments.state("time")
        >>> print(both.var().values.round(9))
        36.5
        """
        tags = list(tag) if isinstance(tag, Iterable) and not isinstance(tag, str) else [tag]
        if tag is not None and not all(isinstance(text, str) for text in tags):
            raise TypeError(f"tag must be text, such as '2026-12-24', not {tag!r}")
        more = {"other": other, "makes_state": True}
        plan = plan_of(self._obj, self._grouping, dim, stats, options, StateKeywords, **more)
        summary, given = summarize(plan)
        replace(plan, options=summary.options).check()  # error bars may turn out only to weigh
        if climatology:
            summary = self._with_years(summary)
        if tag is not None:
            summary = replace(summary, tags=frozenset(map(str, tags)))
        record = call_of(self._obj, cast(Groups, self._grouping), summary, given)
        return MomentState._of(replace(summary, record=record))

    def _with_years(self, summary: Summary) -> Summary:
        known = self._obj.variables if isinstance(self._obj, xr.Dataset) else self._obj.coords
        for name, part in (split_label(label, known) for label in self._grouping.used):
            if part in DATE_PARTS:
                edges, encoding = spans(self._obj[name], part, summary.data[part].values)
                return summary.with_bounds(part, "climatology", edges, encoding)
        raise ValueError("a climatology needs groups by time.month, time.season or time.dayofyear")

    def jackknife(
        self,
        dim: Dims = None,
        *,
        blocks: Any = None,
        stats: Stats = None,
        other: Input | None = None,
        confidence: float | None = 0.95,
        method: str = "linear",
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Return statistics with errors and intervals, by leaving out each part in turn.

        The errors allow for neighbours that are alike, and the intervals for skewed data. Each
        statistic comes with its ``_stderr``, ``_dof``, ``_low`` and ``_high``. The result also has
        the ``dof`` of the parts, and what :func:`~xmoments.compare` needs to know of the tails. The
        other keywords are those of :meth:`describe`.

        Parameters
        ----------
        blocks : int or labels, optional
            Your own parts, which must be independent of each other: so many runs that follow
            time, or the points that share a label, given as for ``groupby``.
        stats : list, optional
            The default is ``mean``, ``var``, ``std``, ``skew`` and ``kurtosis``, and with ``other``
            the statistics of the pair too. Counts, extremes, χ² and the indices of variability come
            without errors.
        confidence : float or None, default 0.95
            That of the intervals. None leaves them out.

        Examples
        --------
        >>> found = x.wmoments.jackknife(weights=w)
        >>> print(found["mean"].values, found.mean_stderr.values.round(4), found.dof.values)
        4.5 2.3156 3.0
        """
        more = {"other": other, "blocks": blocks, "confidence": confidence, "method": method}
        return self._estimate(dim, stats, options, describe=True, jackknife=True, **more)

    def features(
        self,
        dim: Dims = None,
        *,
        stats: Stats = None,
        errors: Input | float | None = None,
        floor: float = 0,
        times: Any = None,
        period: Any = None,
        bands: Any = None,
        keep: Any = (),
        clip: float | None = None,
        stderr: bool = False,
        min_count: int | None = None,
    ) -> xr.Dataset:
        """Return a catalogue's table of features, with a row for each cell, from one read.

        All the features of a cell use the same points: those that have a value, and an error bar if
        ``errors`` is given. The keywords that aren't listed here are those of :meth:`describe`.

        Parameters
        ----------
        stats : list, optional
            A name alone is unweighted. ``weighted_std`` weighs by ``errors``, as χ² and Stetson's
            indices always do; ``intrinsic_std`` takes their scatter out; and ``phase_std`` weighs
            by ``period``. The default is the usual ones that the keywords allow.
        period : number, duration, name or DataArray, optional
            It may be a column, or be labelled by source.
        bands : name or DataArray, optional
            Gives a column ``{name}_{band}`` for each band that occurs.
        keep : list of names or DataArrays, optional
            Columns to carry along, each with its value in the cell's earliest row.
        stderr : bool, default False
            Add ``{name}_stderr``, as the default :meth:`jackknife` gives it.

        Examples
        --------
        >>> table = x.wmoments.features(errors=w**-0.5, stats=["mean", "weighted_mean", "eta"])
        >>> print(table.to_dataarray().values.round(3))
        [6.    4.5   0.651]
        """
        from xmoments._calls.features import features

        if not isinstance(self._obj, xr.DataArray):
            raise TypeError("features describes one variable; pick it, as in ds.mag.wmoments")
        keywords = {"errors": errors, "floor": floor, "times": times, "period": period}
        keywords |= {"clip": clip, "min_count": min_count}
        cells = cast(Groups, self._grouping)
        return features(self._obj, cells, dim, stats, keywords, bands, keep, stderr)


class Grouped(Reductions[Labelled]):
    """Statistics for each group, bin, period, block or row."""


class Windowed(Statistics[Labelled]):
    """Statistics for each moving window."""
