"""Parts that labels alone decide, before any value is read, and the jackknife of their states."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmoments._engine.arrays import FIELD, Either, Names, is_lazy, is_whole, laid_out, listed
from xmoments._engine.factors import LazyCodes, Runs
from xmoments._errors import parts
from xmoments._errors.calendar_parts import NO_DAY, RUNS, days_of
from xmoments._errors.jackknife import along_axes
from xmoments._groups import groupers
from xmoments._groups.groups import GroupDim, Groups, NamedArrays, Unlabelled, dims_of, joint
from xmoments._groups.numbering import array_of, occurring, paired, translated
from xmoments._kernels.layout import by_group, firsts_of
from xmoments._labels import timeline
from xmoments._stats.request import Request

_PART = "__xmoments_part__"


class LabelledParts(NamedTuple):
    part: GroupDim
    #: The rule of each group, as in `parts.Cut`, and of each point's group.
    rules: xr.Variable = xr.Variable((), parts.FINAL)
    rules_of_points: Unlabelled | None = None
    #: The day of each group's steps, by their ranks.
    days: xr.Variable = xr.Variable((), NO_DAY)

    def as_inputs(self) -> dict[str, Unlabelled]:
        """Return what whole series need to know of them."""
        dims, codes = self.part.codes
        inputs = {"parts": Unlabelled(dims, array_of(codes))}
        return inputs if self.rules_of_points is None else inputs | {"rules": self.rules_of_points}


def blocks_from(obj: Either, blocks: Any) -> int | Groups:
    """Return the keyword `blocks` as a number of runs, or as the groups that its labels form."""
    if isinstance(blocks, int | float | np.number):
        if not is_whole(blocks) or blocks < 2:
            raise ValueError(f"blocks must be a whole number from 2 up, or labels, not {blocks!r}")
        return int(blocks)
    labels = groupers.by_labels(obj, groupers.requests(blocks, {}))
    if not set(dims_of(labels.results)) <= set(labels.dims):
        raise ValueError("blocks must not overlap, as these seasons do")
    return labels


def by_labels(cells: Sequence[GroupDim], labels: Groups, reduced: Names) -> LabelledParts:
    """Number the parts, and if labels go with groups then afresh in each: a star has few nights."""
    if set(labels.dims).isdisjoint(reduced):
        raise ValueError(
            f"the blocks lie on {listed(labels.dims)}, so each cell would be one part; add them to "
            f"dim, which is {listed(reduced)}"
        )
    of_cells, dims = dims_of(cells), dims_of(labels.results)
    is_nested = bool(cells) and (set(dims) <= set(of_cells) or set(of_cells) <= set(dims))
    if is_nested:
        dims = list(dict.fromkeys(dims + of_cells))
    codes = joint(labels.results, dims)
    size = max(1, math.prod(result.size for result in labels.results))
    if is_nested and codes.size:
        places, pairs = occurring(paired(joint(cells, dims), codes, size))
        ranks = np.arange(len(pairs)) - np.searchsorted(pairs, pairs // size * size)
        codes, size = translated(places, ranks), int(ranks.max(initial=0)) + 1
    elif is_lazy(codes):
        codes = LazyCodes.below(codes, size)
    return LabelledParts(GroupDim(_PART, Unlabelled(tuple(dims), codes), size))


def along_steps(
    groups: Groups,
    dim: Hashable,
    length: int,
    stamps: xr.DataArray | None,
    blocks: int | None,
    is_pooled: bool,
) -> LabelledParts:
    """Cut each group's steps along a dimension, in the order of these times, which all share."""
    cells = [result for result in groups.results if dim in result.codes.dims]
    in_time, days = None, None
    if stamps is not None:
        keys = timeline.sort_keys(timeline.bare(stamps))
        in_time = np.argsort(keys, kind="stable") if (keys[1:] < keys[:-1]).any() else None
        days = None if blocks else days_of(stamps)
    if not cells and in_time is None and days is None and (blocks or length > parts.MOST_STEPS):
        edges = parts.edges_of_runs(length, blocks or RUNS)
        runs = Unlabelled((dim,), Runs(edges, (length,)))
        return LabelledParts(GroupDim(_PART, runs, len(edges) - 1))

    # List the steps that each group has, group by group. Many points of the labels may share one.
    dims = tuple(dict.fromkeys([dim, *dims_of(cells)]))
    codes = np.asarray(joint(cells, list(dims))) if cells else np.zeros(1, np.int8)
    codes = np.broadcast_to(codes, (length, *codes.shape[1:]))
    places: Any = np.arange(codes.size).reshape(codes.shape)
    places = (places if in_time is None else places[in_time]).ravel()
    places = places[by_group(codes.ravel()[places])]
    owners, steps = codes.ravel()[places], places // max(1, math.prod(codes.shape[1:]))
    is_new = firsts_of(owners) | firsts_of(steps)
    shape = [result.size for result in cells]
    lengths = np.bincount(owners[is_new], minlength=math.prod(shape))
    days = None if days is None else days[steps[is_new]]
    cut = parts.parts_of(lengths, days, blocks)

    of_points = np.full(codes.size, -1, np.int32)
    of_points[places] = cut.codes[np.cumsum(is_new) - 1]
    size = int(cut.codes.max(initial=0)) + 1
    names = [result.name for result in cells]
    found = LabelledParts(
        GroupDim(_PART, Unlabelled(dims, of_points.reshape(codes.shape)), size),
        xr.Variable(names, cut.rules.reshape(shape)),
        Unlabelled(dims, np.append(cut.rules, parts.FINAL).astype(np.int8)[codes]),
    )
    if days is None or not is_pooled:
        return found
    by_rank = np.full((size, len(lengths)), NO_DAY)
    by_rank[cut.codes, owners[is_new]] = days
    return found._replace(days=xr.Variable([_PART, *names], by_rank.reshape(size, *shape)))


def leave_out(
    groups: Groups, cut: LabelledParts, inputs: NamedArrays, reduced: Names, request: Request
) -> xr.Variable:
    """Reduce each part of each cell to a state, and leave those out in turn."""
    along = [dim for dim in cut.part.codes.dims if dim in inputs["values"].dims]
    dims = tuple(dict.fromkeys([*groups.dims, *along]))
    cells = groups.with_kept(along, inputs, reduced)
    inner = Groups(dims, (*cells, cut.part), exhaustive=True)
    states = inner.apply(inputs, tuple(dict.fromkeys(reduced + dims)), Request(request.family))
    names = [dim for dim in states.dims if dim != _PART]
    rules = laid_out(cut.rules.data, cut.rules.dims, names[1:])
    days = laid_out(cut.days.data, cut.days.dims, [_PART, *names[1:]])
    rows = along_axes(request, [states.get_axis_num(_PART)], states.data, rules, days)
    return xr.Variable(names, rows).transpose(FIELD, *groups.arranged(inputs, reduced)[2])
