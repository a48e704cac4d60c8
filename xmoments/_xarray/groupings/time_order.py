"""Sorts steps by their times, for what allows for neighbours that are alike.

In any other order the neighbours would seem independent, and errors would come out too small.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._families.arithmetic import Integers
from xmoments._families.statistics import Request
from xmoments._kernels.layout import by_group
from xmoments._xarray.arrays import Either, Names
from xmoments._xarray.groupings.blocks import joint
from xmoments._xarray.groupings.groups import Groups, NamedArrays
from xmoments._xarray.times import are_dates


@dataclass(frozen=True)
class InTimeOrder(Groups):
    """The cells of `inner`, to which the steps are handed in order."""

    inner: Groups = field(default_factory=Groups)
    #: The dimensions whose labels are out of order.
    indexes: Mapping[Hashable, pd.Index] = field(default_factory=dict)

    def apply(self, inputs: NamedArrays, reduced: Names, request: Request) -> xr.Variable:
        """Return what was requested, with `FIELD` as the first dimension."""
        inner = self.inner
        for dim, index in self.indexes.items():
            # Beside other dimensions, plain numbers are more likely a place than a time.
            if dim in reduced and (len(reduced) == 1 or are_dates(index)):
                order = np.asarray(pd.Series(index).sort_values(kind="stable").index)
                if self._changes_a_cell(dim, order):
                    inner = inner.taken(dim, order)
                    inputs = {name: array.taken(dim, order) for name, array in inputs.items()}
        return inner.apply(inputs, reduced, request)

    def _changes_a_cell(self, dim: Hashable, order: Integers) -> bool:
        """In a table that is sorted by source and then by time, nothing needs to move."""
        cells = [result for result in self.results if result.codes.dims == (dim,)]
        if not cells:
            return True
        codes = np.asarray(joint(cells, [dim]))
        return not np.array_equal(by_group(codes), order[by_group(codes[order])])


def in_time_order(obj: Either, groups: Groups) -> Groups:
    indexes = {
        dim: index
        for dim, index in obj.indexes.items()
        if dim in obj.dims
        and (index.dtype.kind in "fm" or are_dates(index))
        and not (index.is_monotonic_increasing or index.is_monotonic_decreasing)
    }
    return InTimeOrder(**groups.fields(), inner=groups, indexes=indexes) if indexes else groups
