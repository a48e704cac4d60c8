"""`period=`: phase weights for whole series."""

from typing import Any

import numpy as np
import xarray as xr

from xmoments._cf.times import without_time_zone
from xmoments._engine.arrays import Either, Names, listed, split_units
from xmoments._engine.series import Series
from xmoments._groups.groups import Groups, Unlabelled
from xmoments._labels.inputs import matched
from xmoments._labels.names import variable_named
from xmoments._stats.arithmetic import Array
from xmoments._stats.family import Family
from xmoments._weights.gap_kernel import Gaps
from xmoments._weights.gap_schemes import Mix, periods_for


class Folded:
    """Series with the inputs `times` and `periods`, sorted by phase once and for all."""

    def __init__(self, series: Series, family: Family, mix: Mix) -> None:
        self.series, self.mix, self._counts = series, mix, series.used(family)
        times, periods = series.inputs["times"], series.inputs["periods"]
        self.used = self._counts & ~np.isnan(times) & ~np.isnan(periods)
        self._gaps = Gaps(times, periods, self.used)

    def weighed(self, kept: Array | bool = True) -> Series:
        """Return the points that are kept, with the phase weights that those have."""
        phases = self._gaps.weights(self.used & kept, None, self.mix)
        # A point that isn't used stays as it is: it may yet spoil its cell, or be refused.
        with np.errstate(invalid="ignore"):
            weights = self.series.inputs["weights"] * np.where(self._counts, phases, 1)
        return self.series.with_inputs(weights=np.where(kept, weights, 0))


def periods_of_points(
    obj: Either, groups: Groups, dims: Names, period: Any, stamps: xr.DataArray
) -> Unlabelled:
    """Return the keyword `period` as an input for values on `dims`, in the unit of the times."""
    if isinstance(period, str) and period in (
        obj.variables if isinstance(obj, xr.Dataset) else obj.coords
    ):
        period = variable_named(obj, period, "the period")
    if isinstance(period, xr.DataArray):
        period = _by_point(groups, period)
    periods = periods_for(obj, period, without_time_zone(stamps))
    if extra := [dim for dim in periods.dims if dim not in dims]:
        raise ValueError(f"the periods lie on {listed(extra)}, but the data on {listed(dims)}")
    return Unlabelled(periods.dims, split_units(periods)[0])


def _by_point(groups: Groups, period: xr.DataArray) -> xr.DataArray:
    """Give each point its group's period, if there is one for each group."""
    coords = groups.coords
    for result in groups.results:
        # The groups that occur have one dimension, whose levels are the sets of labels.
        names = [name for name, labels in coords.items() if labels.dims == (result.name,)]
        for name in {result.name, *names}.intersection(period.dims).difference(groups.dims):
            labels = {name: np.asarray(coords[name])} if name in coords else None
            like = xr.DataArray(np.empty(result.size), labels, [name])
            period = matched(period, like, "periods").compute()
            codes = np.asarray(result.factor(list(result.codes.dims)).whole().codes)
            places = xr.Variable(result.codes.dims, codes.clip(min=0))
            period = xr.DataArray(period.variable.isel({name: places}))
    return period
