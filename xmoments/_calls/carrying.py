"""`keep=`: columns that go along with a table of features, in their own dtypes.

One that differs from point to point travels through the tasks as 64 bits, in rows of the result.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmoments._calls.plan import Plan
from xmoments._cf.encoding import without_bounds
from xmoments._cf.times import without_time_zone
from xmoments._engine.arrays import elementwise, listed
from xmoments._engine.factors import LazyCodes, Runs
from xmoments._groups import groupers
from xmoments._groups.groups import Groups, Unlabelled
from xmoments._groups.numbering import array_of, distinct
from xmoments._groups.sources import dtype_with_gaps, of_groups, with_gaps
from xmoments._labels.inputs import matched
from xmoments._labels.names import variable_named
from xmoments._stats.arithmetic import Array, Floats


@dataclass
class Carried:
    #: Whether some cell may have no row at all.
    has_gaps: bool
    #: Each column by name: as it will be, or else its attributes, dtype, and words if it is text.
    each: dict[Hashable, xr.Variable | tuple[Any, Any, Array | None]] = field(default_factory=dict)
    #: The bits of the latter.
    of_points: list[Unlabelled] = field(default_factory=list)

    def columns(self, rows: xr.Variable) -> dict[Hashable, xr.Variable]:
        """Return them all, given the rows that tell whether a cell has any, and then their bits."""
        columns, row = {}, 1
        for name, own in self.each.items():
            if not isinstance(own, xr.Variable):
                attrs, dtype, words = own
                final = dtype_with_gaps(dtype) if self.has_gaps else dtype
                decode = partial(_from_bits, dtype, words, self.has_gaps)
                data = elementwise(decode, final, rows.data[row, ...], rows.data[0, ...])
                own, row = xr.Variable(rows.dims[1:], data, attrs), row + 1
            columns[name] = own
        return columns


def carried_along(plan: Plan, keep: list[Any]) -> Carried:
    """Sort the columns that were given, by name or as arrays."""
    obj, cells, (reduced, _) = plan.obj, plan.cells, plan.dims_to_reduce()
    assert isinstance(cells, Groups)
    carried = Carried(bool(keep) and _may_be_empty(cells))
    for given in keep:
        array = given if isinstance(given, xr.DataArray) else variable_named(obj, given, "keep")
        if array.name is None:
            raise ValueError("each array of keep needs a name, for its column; use rename")
        attrs = without_bounds(array.attrs)
        if by_group := of_groups(cells, array, f"values of {array.name!r}"):
            carried.each[array.name] = by_group[1]
        elif extra := [dim for dim in array.dims if dim not in obj.dims]:
            raise ValueError(f"{array.name!r} lies on {listed(extra)}, which the data lacks")
        elif set(array.dims).isdisjoint(reduced):
            carried.each[array.name] = matched(
                array, obj, "kept values"
            ).variable.to_base_variable()
        else:
            labels = groupers.labels_for(obj, without_time_zone(array), may_be_lazy=True)
            data, words = groupers.data_of(labels), None
            if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biufMm":
                bits, dtype = elementwise(_to_bits, np.int64, data), labels.dtype
            else:
                codes, index = distinct(data)
                bits, dtype = array_of(codes), np.dtype(object)
                words = np.append(index.to_numpy(object), np.array([None]))
            carried.each[array.name] = attrs, dtype, words
            carried.of_points.append(Unlabelled(labels.dims, bits))
    return carried


def _may_be_empty(cells: Groups) -> bool:
    if len(cells.results) != 1:
        return bool(cells.results)
    (result,) = cells.results
    codes = result.codes.data
    if isinstance(codes, Runs):
        return not np.diff(codes.edges).all()
    if isinstance(codes, LazyCodes):
        return codes.counts is None or not codes.counts.all()
    return not np.bincount(codes[codes >= 0], minlength=result.size).all()


def _wide(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return (
        dtype.newbyteorder("=")
        if dtype.itemsize == 8
        else np.dtype("f8" if dtype.kind == "f" else "i8")
    )


def _to_bits(values: Array) -> Array:
    return np.asarray(values, _wide(values.dtype)).view(np.int64)


def _from_bits(
    dtype: Any, words: Array | None, has_gaps: bool, bits: Floats, has_rows: Floats
) -> Array:
    bits = np.array(bits)
    if words is not None:
        return np.asarray(words[np.where(has_rows > 0, bits.view(np.int64), -1)], object)
    values = bits.view(_wide(dtype)).astype(dtype)
    return with_gaps(values, has_rows > 0) if has_gaps else values
