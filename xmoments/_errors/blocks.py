"""Cuts each cell into the parts that a jackknife leaves out: runs of steps, or labels."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xmoments._engine.arrays import FIELD, Either, Names, is_lazy, is_whole, listed
from xmoments._engine.factors import LazyCodes, Runs
from xmoments._groups import groupers
from xmoments._groups.groups import GroupDim, Groups, NamedArrays, Unlabelled, sizes_of
from xmoments._groups.numbering import array_of, occurring, paired, translated
from xmoments._groups.time_order import Ordered
from xmoments._kernels.layout import by_group
from xmoments._stats.arithmetic import Integers
from xmoments._stats.statistics import Request

PART = "__xmoments_part__"


@dataclass(frozen=True)
class InBlocks(Ordered):
    """Groups whose points are first reduced to a state for each part."""

    #: A number of runs, or the groups that the labels of the parts form.
    blocks: int | Groups = 2

    def apply(self, inputs: NamedArrays, reduced: Names, request: Request) -> xr.Variable:
        """Return the rows of the jackknife, with `FIELD` as the first dimension."""
        sizes = sizes_of(inputs)
        if isinstance(self.blocks, int):
            return by_parts(self, self._runs(sizes, reduced), inputs, reduced, request)
        # Codes can't vary along a dimension that is kept, but can along one that is grouped.
        cells = self.results + tuple(
            GroupDim(dim, Unlabelled((dim,), np.arange(sizes[dim])), sizes[dim])
            for dim in self._labels(reduced).dims
            if dim not in reduced
        )
        part = _labelled(cells, self.blocks.results)
        return by_parts(self, part, inputs, reduced, request, cells)

    def codes_of_parts(self, inputs: NamedArrays, reduced: Names) -> Unlabelled:
        """Return each point's part, in memory."""
        if isinstance(self.blocks, int):
            part = self._runs(sizes_of(inputs), reduced)
        else:
            part = _labelled(self.results, self._labels(reduced).results)
        return Unlabelled(part.codes.dims, np.asarray(array_of(part.codes.data)))

    def _runs(self, sizes: dict[Hashable, int], reduced: Names) -> GroupDim:
        if len(reduced) != 1 and self.times is None:
            raise ValueError(
                f"a number of blocks cuts one dimension, but {listed(reduced)} are reduced; "
                "give the blocks as labels, or say with times= which one time runs along"
            )
        assert isinstance(self.blocks, int)
        (dim,) = reduced if self.times is None else self.times.dims
        cells = [result for result in self.results if dim in result.codes.dims]
        return runs_of_steps(cells, dim, sizes[dim], self.blocks)

    def _labels(self, reduced: Names) -> Groups:
        assert isinstance(self.blocks, Groups)
        if set(self.blocks.dims).isdisjoint(reduced):
            raise ValueError(
                f"the blocks lie on {listed(self.blocks.dims)}, so each cell would be one "
                f"part; add them to dim, which is {listed(reduced)}"
            )
        return self.blocks


def by_parts(
    groups: Groups,
    part: GroupDim,
    inputs: NamedArrays,
    reduced: Names,
    request: Request,
    cells: tuple[GroupDim, ...] | None = None,
    in_runs: bool = False,
) -> xr.Variable:
    """Reduce each part of each cell to a state, and leave those out in turn, or `in_runs`."""
    from xmoments._errors.jackknife_graph import leave_out_states

    cut = [dim for dim in part.codes.dims if dim in inputs["values"].dims]
    dims = tuple(dict.fromkeys([*groups.dims, *cut]))
    inner = Groups(dims, (*(groups.results if cells is None else cells), part), exhaustive=True)
    states = inner.apply(inputs, tuple(dict.fromkeys(reduced + dims)), Request(request.family))
    rows = leave_out_states(request, [states.get_axis_num(PART)], states.data, in_runs)
    variable = xr.Variable([dim for dim in states.dims if dim != PART], rows)
    return variable.transpose(FIELD, *groups.arranged(inputs, reduced)[2])


def in_blocks(obj: Either, groups: Groups, blocks: Any) -> InBlocks:
    """Return the groups, with their cells cut into these blocks."""
    if isinstance(blocks, int | float | np.number):
        if not is_whole(blocks) or blocks < 2:
            raise ValueError(f"blocks must be a whole number from 2 up, or labels, not {blocks!r}")
        return InBlocks(**groups.fields(), blocks=int(blocks))
    labels = groupers.by_labels(obj, groupers.requests(blocks, {}))
    if any(dim not in labels.dims for result in labels.results for dim in result.codes.dims):
        raise ValueError("blocks must not overlap, as these seasons do")
    return InBlocks(**groups.fields(labels.used, labels.dims), blocks=labels)


def joint(results: Sequence[GroupDim], dims: list[Hashable]) -> Any:
    """Return a code for each combination, as a NumPy or Dask array."""
    first, *others = (result.factor(dims) for result in results)
    codes = array_of(first.codes)
    for factor in others:
        codes = paired(codes, array_of(factor.codes), factor.size)
    return codes


def dims_of(results: Sequence[GroupDim]) -> list[Hashable]:
    return list(dict.fromkeys(dim for result in results for dim in result.codes.dims))


def runs_of_steps(cells: Sequence[GroupDim], dim: Hashable, length: int, count: int) -> GroupDim:
    """Cut each cell's steps as `np.array_split` does: the first runs are one longer."""
    count = max(1, min(count, length))
    if not cells:
        runs = np.arange(count + 1)
        edges = runs * (length // count) + np.minimum(runs, length % count)
        return GroupDim(PART, Unlabelled((dim,), Runs(edges, (length,))), count)
    dims = list(dict.fromkeys([dim, *dims_of(cells)]))
    groups = np.asarray(joint(cells, dims))
    order, codes = by_group(groups.ravel()), np.full(groups.size, -1, np.int32)
    starts = np.flatnonzero(np.diff(groups.ravel()[order], prepend=-1))
    codes[order] = runs_of(np.diff(starts, append=len(order)), count)
    return GroupDim(
        PART, Unlabelled(tuple(dims), codes.reshape(groups.shape)), int(codes.max(initial=0)) + 1
    )


def runs_of(lengths: Integers, count: int) -> Integers:
    """Return the run of each step, for series of these lengths that lie end to end."""
    rank = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    short, longer = (np.repeat(numbers, lengths) for numbers in np.divmod(lengths, count))
    return np.maximum(rank // (short + 1), (rank - longer) // np.maximum(short, 1))


def _labelled(cells: Sequence[GroupDim], labels: Sequence[GroupDim]) -> GroupDim:
    """Number the parts, and if labels go with groups then afresh in each: a star has few nights."""
    of_cells, dims = dims_of(cells), dims_of(labels)
    is_nested = bool(cells) and (set(dims) <= set(of_cells) or set(of_cells) <= set(dims))
    if is_nested:
        dims = list(dict.fromkeys(dims + of_cells))
    codes, size = joint(labels, dims), max(1, math.prod(result.size for result in labels))
    if is_nested and codes.size:
        places, pairs = occurring(paired(joint(cells, dims), codes, size))
        ranks = np.arange(len(pairs)) - np.searchsorted(pairs, pairs // size * size)
        codes, size = translated(places, ranks), int(ranks.max(initial=0)) + 1
    elif is_lazy(codes):
        codes = LazyCodes.below(codes, size)
    return GroupDim(PART, Unlabelled(tuple(dims), codes), size)
