"""`period=`: phase weights for whole series."""

from typing import Any

import numpy as np
import xarray as xr

from xmoments._cf.times import without_time_zone
from xmoments._engine.arrays import Either, Names, listed, split_units
from xmoments._engine.series import Series
from xmoments._groups.groups import Groups, Unlabelled
from xmoments._groups.sources import at_points, of_groups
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
    stamps = without_time_zone(stamps)
    if isinstance(period, xr.DataArray) and (by_group := of_groups(groups, period, "periods")):
        result, variable = by_group
        if variable.dtype == object:  # whole numbers with gaps
            variable = variable.astype(float)
        periods = periods_for(xr.Dataset(), xr.DataArray(variable), stamps).compute()
        if periods.ndim == 1:
            return at_points(result, periods.values.astype(float), np.nan)
        places = at_points(result, np.arange(result.size), 0)
        periods = xr.DataArray(periods.variable.isel({result.name: xr.Variable(*places).compute()}))
    else:
        periods = periods_for(obj, period, stamps)
    if extra := [dim for dim in periods.dims if dim not in dims]:
        raise ValueError(f"the periods lie on {listed(extra)}, but the data on {listed(dims)}")
    return Unlabelled(periods.dims, split_units(periods)[0])
