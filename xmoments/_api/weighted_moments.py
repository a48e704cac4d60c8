"""The `.wmoments` accessor."""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from xarray.groupers import BinGrouper, Grouper

from xmoments._api.methods import Grouped, Reductions, Windowed
from xmoments._calls.keywords import with_keywords
from xmoments._engine.arrays import Labelled, listed
from xmoments._groups import consecutive, groupers, windows

Labels = Hashable | xr.DataArray
Side = Literal["left", "right"]


class WeightedMoments(Reductions[Labelled]):
    """Weighted statistics of a DataArray or Dataset; the same object as ``obj.wmoments``.

    Every statistic takes ``dim``, one name or several, with ``None`` or ``...`` for all, and
    the keywords below. Lazy data gives a lazy result that reads each chunk once.

    Examples
    --------
    >>> x = xr.DataArray([1, 2, 4, 7, 16], dims="time")
    >>> w = xr.DataArray([3, 1, 2, 1, 1], dims="time")
    >>> float(xmoments.WeightedMoments(x).mean("time", weights=w))
    4.5
    """

    __doc__ = with_keywords(__doc__)

    def anomalies(
        self,
        dim: Hashable,
        *,
        trend: int = 0,
        harmonics: int = 3,
        period: Any = None,
        other: Any = (),
        weights: Any = None,
        times: Any = None,
        base: Any = None,
        standardize: bool = False,
    ) -> Labelled:
        """Return the data less each series' weighted least-squares fit. Lazy data is read twice.

        Parameters
        ----------
        dim : name
        trend : int, default 0
            The degree of the polynomial.
        harmonics : int, default 3
            How many of ``period`` to fit. Those that the steps are too coarse for are left out.
        period : duration or number, optional
            The calendar's year by default. Times that don't tell the season need one, or
            ``harmonics=0``.
        other : predictor or list of them, optional
            Each lies along ``dim`` alone, and is given as weights are.
        weights : optional
            A point of zero weight gets its anomaly too, unless the fit is less sure than it is.
        times : name or array, optional
            By default, the coordinate that is the time.
        base : slice or labels, optional
            Fit only the steps that ``sel`` picks by it, such as ``slice("1961", "1990")``.
        standardize : bool, default False
            Divide by the standard deviation of those steps' anomalies at each time of year, from a
            third read. It gives NaN at times of year when they don't vary.

        Examples
        --------
        >>> x.wmoments.anomalies("time", trend=1, harmonics=0).values.round(9)
        array([ 2. , -0.5, -2. , -2.5,  3. ])
        """
        from xmoments._groups.anomalies.labelled import anomalies

        return anomalies(
            self._obj, dim, trend, harmonics, period, other, weights, times, base, standardize
        )

    def exceeds(
        self,
        q: float,
        dim: Hashable | None = None,
        *,
        base: Any = None,
        window: int = 5,
        method: str = "median_unbiased",
        below: bool = False,
    ) -> Labelled:
        """Return 1 where a value passes a quantile of its calendar day, else 0, or NaN if missing.

        A day inside the base period is set against the other years, so that the rate has no false
        step at its ends. The yearly mean of ``exceeds(0.9)`` of daily maxima is the index TX90p.

        Parameters
        ----------
        q : float
        dim : name, optional
            By default, that of the dates. Steps may be days or months.
        base : slice or labels, optional
            The steps that make the thresholds, as for ``sel``; by default all. It needs 5 years.
        window : int, default 5
            So many days around each calendar day make its threshold. Months have no window.
        method : str, default "median_unbiased"
            As for :meth:`quantile`.
        below : bool, default False
            Mark the values strictly under the quantile, and not those strictly above.

        Examples
        --------
        >>> years = xr.DataArray([3, 1, 4, 1, 5, 9], {"time": xr.date_range("2001", None, 6, "YS")})
        >>> years.wmoments.exceeds(0.5).values
        array([0., 0., 1., 0., 1., 1.])
        """
        from xmoments._groups.exceeding import exceeds

        return exceeds(self._obj, q, dim, base, window, method, below)

    def groupby(
        self,
        group: Labels | Sequence[Labels] | Mapping[Any, Grouper] | None = None,
        *,
        observed: bool | Grouper = False,
        window: int | Grouper | None = None,
        **groupers_by_name: Grouper,
    ) -> Grouped[Labelled]:
        """Group by labels: a name such as ``"time.month"``, an array, a list, or xarray's groupers.

        Labels may have several dimensions, and a missing one is in no group. Lazy labels are
        read here, to find the groups. Several sets of labels give a dimension each. With
        ``observed=True`` they give one, ``group``, whose sorted MultiIndex has only the
        combinations that occur.

        An odd ``window`` pools each group with the labels on both sides of it. Months, seasons,
        hours and days of the year go by the calendar, and wrap round.

        Examples
        --------
        >>> x.wmoments.groupby(x > 3).mean(weights=w).values
        array([1.25, 7.75])
        """
        if isinstance(observed, Grouper):  # a variable may have that name
            groupers_by_name, observed = groupers_by_name | {"observed": observed}, False
        if not isinstance(observed, bool | np.bool_):
            raise TypeError(f"observed must be True or False, not {observed!r}")
        if isinstance(window, Grouper):
            groupers_by_name, window = groupers_by_name | {"window": window}, None
        wanted = groupers.requests(group, groupers_by_name)
        if window is None:
            return self._grouped(wanted, observed)
        if observed and len(wanted) > 1:
            raise ValueError(
                "window needs each set of labels along its own dimension; drop observed"
            )
        from xmoments._groups.neighbours import with_neighbours

        return Grouped(
            self._obj, with_neighbours(self._obj, groupers.by_labels(self._obj, wanted), window)
        )

    def groupby_bins(
        self,
        group: Labels,
        bins: Any,
        right: bool = True,
        labels: Any = None,
        precision: int = 3,
        include_lowest: bool = False,
        duplicates: Literal["raise", "drop"] = "raise",
    ) -> Grouped[Labelled]:
        """Group by bins of a variable. The arguments are those of :func:`pandas.cut`.

        Examples
        --------
        >>> x.wmoments.groupby_bins(x, [0, 5, 10, 15]).count().values
        array([3, 1, 0])
        """
        grouper = BinGrouper(bins, right, labels, precision, include_lowest, duplicates)
        return self._grouped([(group, grouper)])

    def resample(
        self,
        indexer: Mapping[Any, Any] | None = None,
        *,
        closed: Side | None = None,
        label: Side | None = None,
        offset: datetime.timedelta | str | float | None = None,
        origin: Any = "start_day",
        **frequencies: Any,
    ) -> Grouped[Labelled]:
        """Group by periods of time, in any calendar. The arguments are xarray's.

        The times may come in any order. An empty period is NaN, with a count of 0.

        For a coordinate of numbers, ``mjd=1.0, offset=0.5`` cuts at the offset plus each whole
        multiple of that length, and labels the periods by their starts.

        Examples
        --------
        >>> daily = x.assign_coords(time=xr.date_range("2026-01-30", periods=5))
        >>> daily.wmoments.resample(time="MS").mean(weights=w).values
        array([1.25, 7.75])
        """
        periods = _one_of(indexer, frequencies, "resample(time='YS')")
        if len(periods) != 1:
            raise ValueError(f"resample takes one coordinate; got {listed(periods)}")
        ((name, freq),) = periods.items()
        return self._grouped([(name, groupers.resampler(freq, offset, closed, label, origin))])

    def coarsen(
        self,
        dim: Mapping[Any, int] | None = None,
        boundary: Literal["exact", "trim", "pad"] = "exact",
        **steps: int,
    ) -> Grouped[Labelled]:
        """Group into blocks of so many steps along each dimension.

        A last block that is short is an error, dropped (``"trim"``) or kept (``"pad"``).

        Examples
        --------
        >>> x.wmoments.coarsen(time=2, boundary="pad").mean(weights=w).values
        array([ 1.25,  5.  , 16.  ])
        """
        lengths = _one_of(dim, steps, "coarsen(lat=4, lon=4)")
        return Grouped(self._obj, consecutive.blocks(self._obj, lengths, boundary))

    def ragged(self, row_size: Labels) -> Grouped[Labelled]:
        """Group by the rows of a CF contiguous ragged array.

        ``row_size`` cuts the dimension that its ``sample_dimension`` names, else the data's
        only one. The result takes its dimension and coordinates.

        Examples
        --------
        >>> x.wmoments.ragged(xr.DataArray([2, 3], dims="profile")).mean().values
        array([1.5, 9. ])
        """
        return Grouped(self._obj, consecutive.rows(self._obj, row_size))

    def rolling(
        self,
        dim: Mapping[Any, Any] | None = None,
        min_periods: int | None = None,
        center: bool | Mapping[Any, bool] = False,
        *,
        on: Hashable | None = None,
        **window: Any,
    ) -> Windowed[Labelled]:
        """Move a window along one dimension.

        ``time=30`` is 30 steps. ``time="30D"``, or ``mjd=30.0, on="mjd"``, is the span
        (t - 30, t], which can't be centred. ``min_periods`` is how many steps must hold a point:
        by default all of a window of steps, and one of a span.

        Examples
        --------
        >>> x.wmoments.rolling(time=2).var().values
        array([ nan,  0.5,  2. ,  4.5, 40.5])
        """
        lengths = _one_of(dim, window, "rolling(time=30)")
        return Windowed(self._obj, windows.rolling(self._obj, lengths, center, min_periods, on))

    def rolling_exp(
        self,
        dim: Mapping[Any, Any] | None = None,
        window_type: Literal["span", "alpha", "com", "halflife"] = "span",
        min_periods: int = 1,
        *,
        on: Hashable | None = None,
        **window: Any,
    ) -> Windowed[Labelled]:
        """Grow a window from the start of a dimension, in which weights fade exponentially.

        ``time=10`` multiplies a point's weight by 1 - α at each later step, with α from
        ``window_type`` as in xarray. With ``window_type="halflife"``, ``time="30D"`` or
        ``mjd=30.0, on="mjd"`` halves it in that time.

        Examples
        --------
        >>> x.wmoments.rolling_exp(time=0.5, window_type="alpha").sum_of_weights().values
        array([1.    , 1.5   , 1.75  , 1.875 , 1.9375])
        """
        lengths = _one_of(dim, window, "rolling_exp(time=10)")
        return Windowed(self._obj, windows.fading(self._obj, lengths, window_type, min_periods, on))

    def cumulative(self, dim: Hashable, min_periods: int = 1) -> Windowed[Labelled]:
        """Grow a window from the start of a dimension.

        Examples
        --------
        >>> x.wmoments.cumulative("time").sum_of_weights(weights=w).values
        array([3., 4., 6., 7., 8.])
        """
        return Windowed(self._obj, windows.cumulative(self._obj, dim, min_periods))

    def _grouped(
        self, wanted: list[tuple[Any, Grouper]], observed: bool = False
    ) -> Grouped[Labelled]:
        return Grouped(self._obj, groupers.by_labels(self._obj, wanted, observed))


def _one_of(mapping: Any, keywords: dict[Any, Any], example: str) -> dict[Hashable, Any]:
    if bool(keywords) == bool(mapping) or not isinstance(mapping or keywords, Mapping):
        raise ValueError(f"name the dimension either as in {example} or in a mapping")
    return dict(mapping or keywords)


xr.register_dataarray_accessor("wmoments")(WeightedMoments)
xr.register_dataset_accessor("wmoments")(WeightedMoments)
