"""`within=`: each cell's points count as their distances from the means of their own groups."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmoments._engine.arrays import FIELD, Either, Names, is_lazy, listed
from xmoments._groups import groupers
from xmoments._groups.groups import GroupDim, Groups, NamedArrays, Unlabelled, dims_of, joint
from xmoments._groups.numbering import array_of, occurring, paired
from xmoments._stats.arithmetic import Floats
from xmoments._stats.request import Request

_GROUP = "__xmoments_group__"


def groups_within(obj: Either, labels: Any) -> Groups:
    """Return the groups that the keyword names."""
    wanted = groupers.requests(labels, {})
    are_dims = all(isinstance(name, str) and name in obj.dims for name, _ in wanted)
    groups = groupers.by_labels(obj, wanted, observed=not are_dims)
    if not set(dims_of(groups.results)) <= set(groups.dims):
        raise ValueError("the groups of within must not overlap, as these seasons do")
    return groups


def require_along(labels: Groups, reduced: Names) -> None:
    if set(labels.dims).isdisjoint(reduced):
        raise ValueError(
            f"within lies on {listed(labels.dims)}, so each cell would be one group; add that to "
            f"dim, which is {listed(reduced)}"
        )


def _are_steps(labels: Groups, reduced: Names) -> bool:
    """Tell whether each step of some dimensions is a group, as an ensemble's cases are."""
    each = [array_of(own.codes.data) for own in labels.results if own.codes.dims == (own.name,)]
    is_each_step = [len(own) == 1 + own.max(initial=-1) and own.min(initial=0) >= 0 for own in each]
    return sum(is_each_step) == len(labels.results) and set(labels.dims) <= set(reduced)


def are_thin(labels: Groups, inputs: NamedArrays, reduced: Names) -> bool:
    """Tell whether a block has about one step of each group, as for days of the year.

    Their states would then be ten times the size of the points, which are better gathered.
    """
    dims, data = inputs["values"]
    if not is_lazy(data) or len(reduced) == len(dims) or _are_steps(labels, reduced):
        return False
    steps = math.prod(
        max(own) for dim, own in zip(dims, data.chunks, strict=True) if dim in reduced
    )
    is_cut = any(len(own) > 3 for dim, own in zip(dims, data.chunks, strict=True) if dim in reduced)
    is_shared = set(labels.dims) <= set(reduced)
    return is_cut and is_shared and steps < 4 * math.prod(own.size for own in labels.results)


def about_group_means(
    groups: Groups, labels: Groups, inputs: NamedArrays, reduced: Names, request: Request
) -> xr.Variable:
    """Pool the states of each cell's groups. The result has `FIELD` as its first dimension."""
    if _are_steps(labels, reduced) and set(labels.dims).isdisjoint(groups.dims):
        rest = tuple(dim for dim in reduced if dim not in labels.dims)
        states = groups.apply(inputs, rest, Request(request.family))
        rows = pooled_along(request, states.get_axis_num(labels.dims), states.data)
        variable = xr.Variable([dim for dim in states.dims if dim not in labels.dims], rows)
        return variable.transpose(FIELD, *groups.arranged(inputs, reduced)[2])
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
    if not is_lazy(states):
        return _of_block(request, axes, states, finishes=True)
    from xmoments._engine.graphs.states import pooled_by_blocks
    from xmoments._groups.pooling import sums_in

    rows = len(states) + len(sums_in(request))
    steps = partial(_of_block, request), partial(_of_summaries, request, len(states))
    return pooled_by_blocks(*steps, (rows, len(request)), axes, states)


def _of_block(
    request: Request, axes: Sequence[int], states: Floats, finishes: bool = False
) -> Floats:
    """Return the total state of some groups and their pooled sums, or else the statistics."""
    from xmoments._groups import pooling
    from xmoments._kernels.merge import pooled

    flat = with_one_axis(states, axes)
    members = pooling.Members.of_one(flat.shape[1])
    if finishes:
        return pooling.pooled_within(request, members, flat)[:, 0]
    sums = pooling.sums_within(request, members, flat)
    return np.concatenate([pooled(request.family, flat, [1]), *sums.values()])


def _of_summaries(
    request: Request, fields: int, axes: Sequence[int], summaries: Floats, finishes: bool
) -> Floats:
    """Do the same from what that has given for several sets of groups."""
    from xmoments._groups import pooling
    from xmoments._kernels.merge import pooled

    flat = with_one_axis(summaries, axes)
    totals, each = (
        pooled(request.family, flat[:fields], [1]),
        dict(zip(pooling.sums_in(request), flat[fields:], strict=True)),
    )
    sums = pooling.pooled_sums(pooling.Members.of_one(flat.shape[1]), each)
    if finishes:
        return pooling.statistics_from(request, totals[:, None], sums)[:, 0]
    return np.concatenate([totals, *sums.values()])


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
