"""`within=`: each cell's points count as their distances from the means of their own groups."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmoments._engine.arrays import FIELD, Either, Names, listed
from xmoments._groups import groupers
from xmoments._groups.groups import GroupDim, Groups, NamedArrays, Unlabelled, dims_of, joint
from xmoments._groups.numbering import occurring, paired
from xmoments._stats.request import Request

_GROUP = "__xmoments_group__"


def groups_within(obj: Either, labels: Any) -> Groups:
    """Return the groups that the keyword names."""
    groups = groupers.by_labels(obj, groupers.requests(labels, {}), observed=True)
    if not set(dims_of(groups.results)) <= set(groups.dims):
        raise ValueError("the groups of within must not overlap, as these seasons do")
    return groups


def require_along(labels: Groups, reduced: Names) -> None:
    if set(labels.dims).isdisjoint(reduced):
        raise ValueError(
            f"within lies on {listed(labels.dims)}, so each cell would be one group; add that to "
            f"dim, which is {listed(reduced)}"
        )


def about_group_means(
    groups: Groups, labels: Groups, inputs: NamedArrays, reduced: Names, request: Request
) -> xr.Variable:
    """Pool the states of each cell's groups. The result has `FIELD` as its first dimension."""
    cells = groups.with_kept(labels.dims, inputs, reduced)
    dims = dims_of([*cells, *labels.results])
    size = 1 + math.prod(result.size for result in labels.results)
    keys = joint(labels.results, dims).astype(np.int64) + 1  # 0 is for no label
    codes, held = occurring(paired(joint(cells, dims), keys, size) if cells else keys)

    cut = tuple(dim for dim in dims if dim in inputs["values"].dims)
    each = GroupDim(_GROUP, Unlabelled(tuple(dims), codes), len(held))
    inner = Groups(cut, (each,), exhaustive=True)
    states = inner.apply(inputs, tuple(dict.fromkeys(reduced + cut)), Request(request.family))
    states, shape = states.transpose(FIELD, _GROUP, ...), [cell.size for cell in cells]
    rows = _pooled(request, states.data, held // size, math.prod(shape), held % size > 0)
    names = [FIELD, *(cell.name for cell in cells), *states.dims[2:]]
    variable = xr.Variable(names, rows.reshape(len(request), *shape, *states.shape[2:]))
    return variable.transpose(FIELD, *groups.arranged(inputs, reduced)[2])


def pooled_along(request: Request, axes: Sequence[int], states: Any) -> Any:
    """Return the statistics of states whose groups lie along these axes."""
    flat = with_one_axis(states, axes)
    count = flat.shape[1]
    return _pooled(request, flat, np.zeros(count, np.int64), 1, np.ones(count, bool))[:, 0]


def with_one_axis(states: Any, axes: Sequence[int]) -> Any:
    """Join some axes of states into one, which follows that of the fields."""
    kept = [axis for axis in range(1, states.ndim) if axis not in axes]
    count = math.prod(states.shape[axis] for axis in axes)
    cells = [states.shape[axis] for axis in kept]
    return states.transpose(0, *axes, *kept).reshape(len(states), count, *cells)


def _pooled(request: Request, states: Any, owners: Any, cells: int, is_labelled: Any) -> Any:
    from xmoments._engine.graphs.states import of_whole_axis
    from xmoments._groups.pooling import Members, pooled_within

    work = partial(pooled_within, request, Members(owners, cells, is_labelled))
    return of_whole_axis(work, (len(request), cells), states)
