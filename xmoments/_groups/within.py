"""`within=`: each cell's points count as their distances from the means of their own groups."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmoments._calls.options import require_no_ranks
from xmoments._engine.arrays import FIELD, Either, Names, is_lazy, listed
from xmoments._errors.blocks import PART, dims_of, joint
from xmoments._groups import groupers
from xmoments._groups.groups import GroupDim, Groups, NamedArrays, Unlabelled, sizes_of
from xmoments._groups.numbering import occurring, paired
from xmoments._groups.time_order import Ordered
from xmoments._stats import within
from xmoments._stats.statistics import Request


@dataclass(frozen=True)
class Within(Groups):
    """Cells that are cut into groups, each with its own mean."""

    labels: Groups = field(default_factory=Groups)
    #: The same cells, as they make a jackknife.
    left_out: Groups = field(default_factory=Groups)

    def apply(self, inputs: NamedArrays, reduced: Names, request: Request) -> xr.Variable:
        """Return what was requested, with `FIELD` as the first dimension."""
        require_poolable(request.statistics or ())
        if set(self.labels.dims).isdisjoint(reduced):
            raise ValueError(
                f"within lies on {listed(self.labels.dims)}, so each cell would be one group; add "
                f"that to dim, which is {listed(reduced)}"
            )
        if request.jackknife:
            return self._jackknife(inputs, reduced, request)
        from xmoments._errors.jackknife_graph import along_whole_axis
        from xmoments._groups.pooling import Members, pooled_within

        # Codes can't vary along a dimension that is kept, but can along one that is grouped.
        sizes = sizes_of(inputs)
        kept = [dim for dim in self.labels.dims if dim not in reduced]
        cells = [
            *self.results,
            *(GroupDim(d, Unlabelled((d,), np.arange(sizes[d])), sizes[d]) for d in kept),
        ]
        dims = dims_of([*cells, *self.labels.results])
        size = 1 + math.prod(result.size for result in self.labels.results)
        keys = joint(self.labels.results, dims).astype(np.int64) + 1  # 0 is for no label
        codes, held = occurring(paired(joint(cells, dims), keys, size) if cells else keys)

        cut = tuple(dim for dim in dims if dim in sizes)
        inner = Groups(
            cut, (GroupDim(PART, Unlabelled(tuple(dims), codes), len(held)),), exhaustive=True
        )
        states = inner.apply(inputs, tuple(dict.fromkeys(reduced + cut)), Request(request.family))
        states, shape = states.transpose(FIELD, PART, ...), [cell.size for cell in cells]
        members = Members(held // size, math.prod(shape), held % size > 0)
        rows = along_whole_axis(
            partial(pooled_within, request, members), (len(request), members.cells), states.data
        )
        names = [FIELD, *(cell.name for cell in cells), *states.dims[2:]]
        variable = xr.Variable(names, rows.reshape(len(request), *shape, *states.shape[2:]))
        return variable.transpose(FIELD, *self.arranged(inputs, reduced)[2])

    def _jackknife(self, inputs: NamedArrays, reduced: Names, request: Request) -> xr.Variable:
        dims = dims_of(self.labels.results)
        codes = joint(self.labels.results, dims)
        if not any(is_lazy(array.data) for array in inputs.values()):
            codes = np.asarray(codes)
        groups = Unlabelled(tuple(dims), codes)
        return self.left_out.apply({**inputs, "groups": groups}, reduced, request)


@dataclass(frozen=True)
class LeftOutWithin(Ordered):
    """A jackknife of cells whose points come with the codes of their groups."""

    #: What knows the parts, unless those are single points.
    parted: Any = None

    def apply(self, inputs: NamedArrays, reduced: Names, request: Request) -> xr.Variable:
        """Return the rows of the jackknife, with `FIELD` as the first dimension."""
        from xmoments._errors.within import EACH_POINT, leave_out_within

        parts = Unlabelled((), np.array(EACH_POINT))
        if self.parted is not None:
            parts = self.parted.on(self, self.times).codes_of_parts(inputs, reduced)
        return self.of_whole_cells(leave_out_within, {**inputs, "parts": parts}, reduced, request)


def pooled_along(request: Request, axes: Sequence[int], states: Any) -> Any:
    """Return the statistics of states whose groups lie along these axes."""
    from xmoments._errors.jackknife_graph import along_whole_axis
    from xmoments._groups.pooling import Members, pooled_within

    kept = [axis for axis in range(1, states.ndim) if axis not in axes]
    count = math.prod(states.shape[axis] for axis in axes)
    flat = states.transpose(0, *axes, *kept).reshape(
        len(states), count, *(states.shape[a] for a in kept)
    )
    members = Members(np.zeros(count, np.int64), 1, np.ones(count, bool))
    return along_whole_axis(partial(pooled_within, request, members), (len(request), 1), flat)[:, 0]


def require_poolable(statistics: tuple[str, ...]) -> None:
    require_no_ranks(statistics, "within pools the moments of groups")
    if refused := [name for name in statistics if name in within.REFUSED]:
        raise ValueError(
            f"within takes each group's mean out, and then {listed(refused)} has no meaning or "
            "no known distribution"
        )


def about_group_means(obj: Either, cells: Groups, labels: Any) -> Groups:
    """Return the cells with these groups in each."""
    groups = groupers.by_labels(obj, groupers.requests(labels, {}), observed=True)
    if any(dim not in groups.dims for dim in dims_of(groups.results)):
        raise ValueError("the groups of within must not overlap, as these seasons do")
    return Within(**cells.fields(groups.used, groups.dims), labels=groups, left_out=cells)
