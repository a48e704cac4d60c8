"""A jackknife from a state that holds each group's blocks apart."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._xarray.arrays import FIELD
from xmoments._xarray.results import present
from xmoments._xarray.summary import Summary, in_slots


def over_last_level(summary: Summary, stats: tuple[str, ...], **settings: Any) -> xr.Dataset:
    """Leave out each label of the last level of the only dimension. The others name the groups."""
    from xmoments._numpy.jackknife import leave_out_states

    (dim,) = summary.cells.dims
    outer = summary.data.indexes[dim].droplevel(-1)
    group, groups = outer.factorize(sort=True)
    block = pd.Series(group).groupby(group).cumcount().to_numpy()
    if outer.nlevels > 1:
        coords = xr.Coordinates.from_pandas_multiindex(groups.set_names(outer.names), dim)
    else:
        dim, coords = outer.name, xr.Coordinates({outer.name: groups})
    for name in outer.names:
        coords.variables[name].attrs = summary.data[name].attrs

    options = replace(summary.options, jackknife=True, **settings)
    request, rows = options.request(summary.family, stats), []
    for variable in summary.variables():
        states = np.zeros((len(variable), len(groups), block.max(initial=0) + 1))
        states[:, group, block] = variable.values
        rows.append(xr.Variable([FIELD, dim], leave_out_states(request, [2], states)))
    data = in_slots(rows, coords, summary.data.attrs)
    return present(replace(summary, data=data, options=options), stats, describe=True)
