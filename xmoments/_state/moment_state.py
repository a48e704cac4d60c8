"""`MomentState`, and the functions that merge and open states."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, NoReturn, Self, Unpack

import numpy as np
import xarray as xr

from xmoments._calls.keywords import explained
from xmoments._calls.options import (
    EstimateKeywords,
    Options,
    checked,
    of_order,
    statistics_named,
)
from xmoments._calls.results import present
from xmoments._calls.summary import Summary, coords_without, in_slots, standard_names
from xmoments._engine.arrays import Dims, Labelled, listed
from xmoments._engine.derived import from_bases
from xmoments._files.locations import location_of
from xmoments._files.stamps import stamp_of
from xmoments._groups.within import pooled_along
from xmoments._labels.display import Displayed, sizes_text
from xmoments._labels.names import dims_named, require_dims
from xmoments._state import saving, stored
from xmoments._state.merging import merge_pair
from xmoments._state.repeats import after_pooling, after_selecting, through
from xmoments._stats.refusals import check
from xmoments._stats.request import Request
from xmoments._stats.statistics import ROWS, Statistic, parts_for


@explained
class MomentState(Displayed, Generic[Labelled]):
    """A summary of data from which every statistic follows, and to which more can be added.

    It comes from ``obj.wmoments.state(...)`` or :func:`open_state`, is immutable, and is lazy
    if its data is. Its statistics are those of :class:`WeightedMoments`, and take ``unbiased``,
    ``min_count``, ``keep_attrs``, and as ``within`` the name of one of its dimensions.

    Examples
    --------
    >>> old = x[:3].wmoments.state("time", weights=w[:3])
    >>> new = x[3:].wmoments.state("time", weights=w[3:])
    >>> print((old + new).kurtosis().values.round(4))
    11.3957
    """

    _summary: Summary

    def __init__(self) -> None:
        raise TypeError("make a MomentState with obj.wmoments.state(...) or xmoments.open_state")

    @classmethod
    def _of(cls, summary: Summary) -> Self:
        state = object.__new__(cls)
        state.__dict__["_summary"] = summary
        return state

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a MomentState is immutable")

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, MomentState):
            return NotImplemented
        return self._of(merge_pair(self._summary, other._summary))

    def __radd__(self, other: int) -> Self:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    @property
    def tags(self) -> frozenset[str]:
        """What went in, as labelled by ``state(tag=...)``. States that share a tag don't merge.

        Examples
        --------
        >>> sorted((x[:3].wmoments.state(tag="Monday") + x[3:].wmoments.state(tag="Tuesday")).tags)
        ['Monday', 'Tuesday']
        """
        return self._summary.tags

    @property
    def stats(self) -> tuple[str, ...]:
        """The names of the statistics that it can give.

        Examples
        --------
        >>> "max" in x.wmoments.state().stats, "max" in x.wmoments.state(stats=["max"]).stats
        (False, True)
        """
        return saving.statistics_of(self._summary)

    def mean(self, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return the weighted mean."""
        return self._one("mean", options)

    def var(self, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return the variance."""
        return self._one("var", options)

    def std(self, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return the square root of the variance."""
        return self._one("std", options)

    def skew(self, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return the skewness."""
        return self._one("skew", options)

    skewness = skew

    def kurtosis(self, *, fisher: bool = True, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return the excess kurtosis, or with ``fisher=False`` 3 more."""
        return self._one("kurtosis" if fisher else "pearson", options)

    def moment(
        self, order: int, *, standardized: bool = False, **options: Unpack[EstimateKeywords]
    ) -> Labelled:
        """Return the central moment of order 2, 3 or 4."""
        return self._one(of_order("standardized" if standardized else "moment", order), options)

    def cumulant(self, order: int, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return the cumulant of order 1 to 4."""
        return self._one(of_order("cumulant", order), options)

    def min(self, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return the least value, if the state was made with ``stats=["min", "max"]``."""
        return self._one("min", options)

    def max(self, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return the greatest value, if the state was made with ``stats=["min", "max"]``."""
        return self._one("max", options)

    def sum(self, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return Σ w x."""
        return self._one("sum", options)

    def median(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse, as ``quantile`` and ``lmoment`` do: a state doesn't hold the points."""
        raise ValueError("medians, quantiles and L-moments don't merge, and a state has no points")

    quantile = lmoment = median

    def cov(self, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return the covariance, if the state was made with ``other``."""
        return self._one("cov", options)

    def corr(self, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return the correlation, if the state was made with ``other``."""
        return self._one("corr", options)

    def slope(self, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return the slope of the least-squares line, if the state was made with ``other``."""
        return self._one("slope", options)

    def intercept(self, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return the intercept of that line, if the state was made with ``other``."""
        return self._one("intercept", options)

    def count(self, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return the number of points used."""
        return self._one("count", options)

    def sum_of_weights(self, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return the sum of the weights of the points used."""
        return self._one("sum_of_weights", options)

    def effective_size(self, **options: Unpack[EstimateKeywords]) -> Labelled:
        """Return V1² / V2, or V1 for frequency weights."""
        return self._one("effective_size", options)

    def describe(
        self, *, stats: Iterable[Any] | None = None, **options: Unpack[EstimateKeywords]
    ) -> xr.Dataset:
        """Return several statistics, as :meth:`WeightedMoments.describe` does."""
        chosen, within = self._options(options), options.get("within")
        return self._estimate(statistics_named(stats, chosen, within), chosen, True, within)

    def jackknife(
        self,
        dim: Dims = None,
        *,
        stats: Iterable[Any] | None = None,
        confidence: float | None = 0.95,
        **options: Unpack[EstimateKeywords],
    ) -> xr.Dataset:
        """Pool the cells along some dimensions, with standard errors from leaving out each in turn.

        The result is that of :meth:`WeightedMoments.jackknife` with those cells as its blocks.

        Examples
        --------
        >>> print(x.wmoments.state([]).jackknife("time").mean_stderr.values.round(4))
        2.7019
        """
        from xmoments._errors.jackknife import along_axes

        chosen = replace(
            self._options(options), jackknife=True, confidence=confidence, independent=True
        )
        rows = statistics_named(stats, chosen)
        request = self._request(rows, chosen, options.get("within"))
        summary = self._over(dim, partial(along_axes, request))
        return present(replace(summary, options=chosen), rows, describe=True)

    def reduce(self, dim: Dims = None) -> Self:
        """Pool the cells along some dimensions, by default all.

        Examples
        --------
        >>> halves = x.wmoments.coarsen(time=3, boundary="pad").state(weights=w)
        >>> float(halves.reduce("time").mean())
        4.5
        """
        from xmoments._engine.graphs.states import pooled

        summary = self._over(dim, partial(pooled, self._summary.family))
        gone = [dim for dim in self._summary.cells.dims if dim not in summary.cells.dims]
        return self._of(replace(summary, record=after_pooling(self._summary, gone)))

    def _over(self, dim: Dims, work: Callable[..., Any]) -> Summary:
        """Take some dimensions away by `work(axes, states)`."""
        summary = self._summary
        cells = summary.cells
        dims = dims_named(cells, ... if dim is None else dim)
        variables, origins = [], []
        for origin, states in zip(summary.origins, summary.variables(), strict=True):
            pooled = [name for name in states.dims if name in dims]
            data = work(states.get_axis_num(pooled), states.data)
            variables.append(
                xr.Variable([name for name in states.dims if name not in pooled], data)
            )
            origins.append(replace(origin, over=origin.over | standard_names(cells, pooled)))
        data = in_slots(variables, coords_without(summary.data, dims).coords, cells.attrs)
        return replace(summary, data=data, origins=tuple(origins))

    def sel(
        self,
        indexers: Mapping[Any, Any] | None = None,
        method: str | None = None,
        tolerance: Any = None,
        drop: bool = False,
        **labels: Any,
    ) -> Self:
        """Select cells by label, as :meth:`xarray.Dataset.sel` does. The tags are dropped."""
        return self._selected(lambda data: data.sel(indexers, method, tolerance, drop, **labels))

    def isel(
        self, indexers: Mapping[Any, Any] | None = None, drop: bool = False, **positions: Any
    ) -> Self:
        """Select cells by position, as :meth:`xarray.Dataset.isel` does. The tags are dropped."""
        require_dims(self._summary.cells, indexers or positions)
        return self._selected(lambda data: data.isel(indexers, drop, **positions))

    def _selected(self, select: Callable[[xr.Dataset], xr.Dataset]) -> Self:
        """Select the cells, and their positions with them, to see which are left."""
        sizes = self._summary.cells.sizes
        names = {dim: f"__xmoments_place_{i}__" for i, dim in enumerate(sizes)}
        data = select(self._data.assign({names[d]: ([d], np.arange(sizes[d])) for d in sizes}))
        record = after_selecting(self._summary, {d: data.variables[names[d]] for d in sizes})
        data = data.drop_vars(names.values())
        return self._of(replace(self._summary, data=data, tags=frozenset(), record=record))

    def compute(self, **kwargs: Any) -> Self:
        """Return the state in memory. Keywords go to Dask."""
        import dask

        return self._of(through(self._summary, partial(dask.compute, **kwargs)))

    def persist(self, **kwargs: Any) -> Self:
        """Return the state computed, but still in chunks. Keywords go to Dask."""
        import dask

        return self._of(through(self._summary, partial(dask.persist, **kwargs)))

    def to_dataset(self) -> xr.Dataset:
        """Return the stored form, with one variable for each field.

        Examples
        --------
        >>> stored = x.rename("flux").wmoments.state().to_dataset()
        >>> float(stored.flux_count), int(xmoments.MomentState.from_dataset(stored).count())
        (5.0, 5)
        """
        return stored.to_dataset(self._summary)

    @classmethod
    def from_dataset(cls, ds: xr.Dataset) -> "MomentState[Any]":
        """Return the state that a Dataset in the stored form holds."""
        if not isinstance(ds, xr.Dataset):
            raise TypeError(f"expected a Dataset, not {type(ds).__name__}")
        source = ds.encoding.get("source")
        stamp = None if source is None else stamp_of(Path(str(source)).resolve())
        return cls._of(stored.from_dataset(ds, "the Dataset", stamp))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a ``.nc`` file or a ``.zarr`` store, replacing an old one only once it is whole.

        Unless ``overwrite`` is true, a file that exists is replaced only if it holds a state that
        this one descends from, with no statistic that this one lacks. To update a saved state, use
        :meth:`add_to`. A ``.nc`` file may go to a URL, whose ``storage_options`` are fsspec's.
        """
        # What it has itself written there is no change that a later save could lose.
        self.__dict__["_summary"] = saving.save(
            self._summary, location_of(path, storage_options), overwrite
        )

    def add_to(self, path: str | os.PathLike[str], *, allow_repeats: bool = False) -> Self:
        """Merge this state into the one saved at ``path``, or start that, and return the total.

        Others who update the path wait from the reading to the saving, so no update is lost. If the
        merge is refused, or would drop statistics of the saved state, the file stays as it is.

        Examples
        --------
        >>> for night in x[:3], x[3:]:
        ...     total = night.wmoments.state().add_to(folder / "nights.nc")
        >>> float(total.mean())
        6.0
        """
        new = self.compute()._summary  # which may take long, so the others don't wait for it

        def added(saved: Summary | None) -> Summary:
            if saved is None:
                return new
            total = merge_pair(saved, new, allow_repeats)
            saving.require_nothing_lost(saved, total, path)
            return total

        return self._of(saving.update(path, added))

    @property
    def _data(self) -> xr.Dataset:
        return self._summary.data

    def _grid(self) -> xr.Dataset:
        """Return the coordinates, with the bounds and the grid mapping that it remembers."""
        return self._data.coords.to_dataset()

    def _one(self, name: str, keywords: EstimateKeywords) -> Labelled:
        return self._estimate((ROWS[name],), self._options(keywords), False, keywords.get("within"))

    def _options(self, keywords: EstimateKeywords) -> Options:
        changes = {k: v for k, v in checked(keywords, EstimateKeywords).items() if v is not None}
        changes.pop("within", None)
        return replace(self._summary.options, **changes)

    def _request(self, rows: tuple[Statistic, ...], options: Options, within: Dims) -> Request:
        check(rows, options.traits | ({"state"} if within is None else {"state", "within"}))
        family = self._summary.family
        if lacking := [row.name for row in rows if parts_for([row]) - set(family.parts)]:
            raise ValueError(
                f"this state lacks {listed(lacking)}; make one with state(..., stats={lacking})"
            )
        return options.request(family, rows)

    def _estimate(
        self, rows: tuple[Statistic, ...], options: Options, describe: bool, within: Dims
    ) -> Any:
        from xmoments._engine.graphs.states import by_cell
        from xmoments._kernels.estimate import finished

        summary, request = self._summary, self._request(rows, options, within)
        bases = request.only(request.bases_of(rows))
        if within is None:
            finish = partial(finished, bases)
            found = [
                xr.Variable(v.dims, by_cell(finish, len(bases), v.data))
                for v in summary.variables()
            ]
        else:
            summary = self._over(within, partial(pooled_along, bases))
            found = summary.variables()
        estimates = tuple(from_bases(request, variable) for variable in found)
        return present(replace(summary, estimates=estimates, options=options), rows, describe)

    def _facts(self) -> dict[str, str]:
        summary = self._summary
        options: Options = summary.options
        names = ", ".join(str(origin.name) for origin in summary.origins if origin.name is not None)
        over = dict.fromkeys(str(dim) for origin in summary.origins for dim in origin.over)
        return {
            "Data": f"{'Dataset' if summary.is_dataset else 'DataArray'} {names}".strip(),
            "Dimensions": sizes_text(summary.cells.sizes),
            "Over": ", ".join(over) or "nothing",
            "Weights": options.weight_kind if options.is_weighted else "none",
            "Inputs": ", ".join(["values", *options.inputs]),
            "skipna": str(options.skipna),
            "Held": "lazily" if self._summary.is_lazy else "in memory",
        } | ({"Tags": f"{len(self.tags):,}: {listed(sorted(self.tags), 3)}"} if self.tags else {})


def merge(
    states: Iterable[MomentState[Labelled]], *, allow_repeats: bool = False
) -> MomentState[Labelled]:
    """Merge states, joining them by label; ``a + b`` does the same for two.

    A label that a state lacks counts as empty there. Weights are added as they are, so the parts
    need one scale. States that hold the same points, or share one of their
    :attr:`~MomentState.tags`, are refused unless ``allow_repeats`` is true.

    Examples
    --------
    >>> parts = [x[i : i + 1].wmoments.state("time") for i in range(5)]
    >>> float(xmoments.merge(parts).mean())
    6.0
    """
    level = list(states)
    if odd := [type(state).__name__ for state in level if not isinstance(state, MomentState)]:
        raise TypeError(f"can merge only MomentStates, not {listed(dict.fromkeys(odd))}")
    if not level:
        raise ValueError("there are no states to merge")
    summaries = [state._summary for state in level]
    while len(summaries) > 1:
        pairs = zip(summaries[::2], summaries[1::2], strict=False)
        last = summaries[-1:] if len(summaries) % 2 else []
        summaries = [merge_pair(a, b, allow_repeats) for a, b in pairs] + last
    return level[0]._of(summaries[0])


def open_state(
    path: str | os.PathLike[str],
    chunks: Any = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> MomentState[Any]:
    """Open a saved state: into memory, so that it may be saved over, or lazily with ``chunks``.

    One at a URL is always read into memory, and ``storage_options`` go to fsspec.

    Examples
    --------
    >>> x.wmoments.state(weights=w).save(folder / "until_2026.nc")
    >>> float(xmoments.open_state(folder / "until_2026.nc").mean())
    4.5
    """
    return MomentState._of(saving.load(location_of(path, storage_options), chunks))
