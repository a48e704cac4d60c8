"""A grouping says which points make up each cell of a result, and how the cells are labelled."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xmoments._engine.arrays import FIELD, Names, is_lazy, laid_out, listed
from xmoments._engine.factors import Factor, LazyCodes, Runs
from xmoments._groups.numbering import array_of, paired
from xmoments._stats.request import Request


class Unlabelled(NamedTuple):
    """A NumPy or Dask array with the names of its axes."""

    dims: Names
    data: Any


NamedArrays: TypeAlias = Mapping[str, Unlabelled]
_NO_COORDS = xr.Coordinates()


def sizes_of(inputs: NamedArrays) -> dict[Hashable, int]:
    return dict(zip(inputs["values"].dims, inputs["values"].data.shape, strict=True))


class GroupDim(NamedTuple):
    """A dimension of the result, with the codes that assign points to its entries."""

    name: Hashable
    codes: Unlabelled
    size: int
    #: The two edges of each entry, if it is a period.
    edges: Any = None

    def factor(self, order: Sequence[Hashable]) -> Factor:
        """Return the codes with an axis for each of these dimensions."""
        dims, codes = self.codes
        if isinstance(codes, LazyCodes):
            array, lowest, highest = (
                laid_out(array, dims, order) for array in (codes.array, codes.lowest, codes.highest)
            )
            return Factor(LazyCodes(array, lowest, highest, codes.counts), self.size)
        if not isinstance(codes, Runs):
            return Factor(laid_out(codes, dims, order), self.size)
        shape = tuple(codes.shape[0] if dim in dims else 1 for dim in order)
        return Factor(replace(codes, shape=shape, axis=order.index(dims[0])), self.size)


@dataclass(frozen=True)
class Groups:
    """Disjoint sets of points. With no dimensions of its own, it is a plain reduction."""

    #: The dimensions that it cuts, and those that take their place, with their labels.
    dims: Names = ()
    results: tuple[GroupDim, ...] = ()
    coords: xr.Coordinates = field(default_factory=lambda: _NO_COORDS)
    #: The variables that it was given by name.
    used: Names = ()
    #: Whether `dim` must name its dimensions too, beside those to pool.
    exhaustive: bool = False
    #: If each is pooled with its neighbours, whether the labels are `yearly` or `plain`.
    window: str | None = None

    def __str__(self) -> str:
        sizes = " by ".join(f"{result.size:,} of {result.name!r}" for result in self.results)
        return f"{sizes}, over {listed(self.dims)}"

    def with_kept(
        self, dims: Iterable[Hashable], inputs: NamedArrays, reduced: Names
    ) -> list[GroupDim]:
        """Return the result's dimensions, and as groups those of `dims` that are kept.

        Codes can't vary along a dimension that is kept, but can along one that is grouped.
        """
        sizes = sizes_of(inputs)
        kept = [dim for dim in dims if dim not in reduced]
        each = (GroupDim(d, Unlabelled((d,), np.arange(sizes[d])), sizes[d]) for d in kept)
        return [*self.results, *each]

    def arranged(self, inputs: NamedArrays, reduced: Names) -> tuple[list[Hashable], ...]:
        """Return the dimensions of the points, those of them that are kept, and the result's."""
        # Overlapping seasons come with a dimension of their own, along which a point repeats.
        layers = [d for result in self.results for d in result.codes.dims if d not in self.dims]
        order = list(
            dict.fromkeys([*layers, *(d for array in inputs.values() for d in array.dims)])
        )
        kept = [dim for dim in order if dim not in reduced and dim not in layers]
        names = [result.name for result in self.results]
        if clashes := [name for name in names if name in kept]:
            raise ValueError(
                f"the groups are named {listed(clashes)}, like a dimension that the result keeps; "
                "rename one of them"
            )
        if not self.exhaustive and set(names) == set(self.dims):
            return order, kept, [dim for dim in order if dim in kept or dim in names]
        first = min(order.index(dim) for dim in self.dims)
        before = [dim for dim in order[:first] if dim in kept]
        return order, kept, [*before, *names, *kept[len(before) :]]

    def apply(self, inputs: NamedArrays, reduced: Names, request: Request) -> xr.Variable:
        """Return the cells' states, or statistics of those, with `FIELD` as the first dimension."""
        return self._by(partial(_reduce, request), inputs, reduced)

    def of_whole_cells(
        self, work: Callable[..., Any], rows: int, inputs: NamedArrays, reduced: Names
    ) -> xr.Variable:
        """Return the rows of `work(points, threads)`, which needs all of each cell's points."""
        return self._by(partial(_of_whole_cells, work, rows), inputs, reduced)

    def _by(self, engine: Callable[..., Any], inputs: NamedArrays, reduced: Names) -> xr.Variable:
        from xmoments._engine.reduction import Points

        order, kept, final = self.arranged(inputs, reduced)
        lazy = any(is_lazy(array.data) for array in inputs.values())
        factors = [result.factor(order) for result in self.results]
        if not lazy:
            factors = [f.whole() if isinstance(f.codes, LazyCodes) else f for f in factors]
        points = Points(
            {name: laid_out(data, dims, order) for name, (dims, data) in inputs.items()},
            tuple(factors),
            tuple(axis for axis, dim in enumerate(order) if dim not in kept),
        )
        out = engine(points, lazy)
        dims = (FIELD, *(result.name for result in self.results), *kept)
        return xr.Variable((FIELD, *final), laid_out(out, dims, (FIELD, *final)))


def dims_of(results: Sequence[GroupDim]) -> list[Hashable]:
    return list(dict.fromkeys(dim for result in results for dim in result.codes.dims))


def joint(results: Sequence[GroupDim], dims: Sequence[Hashable]) -> Any:
    """Return a code for each combination, as a NumPy or Dask array."""
    first, *others = (result.factor(dims) for result in results)
    codes = array_of(first.codes)
    for factor in others:
        codes = paired(codes, array_of(factor.codes), factor.size)
    return codes


# These import only what the call needs: Dask takes a while.


def _reduce(request: Request, points: Any, lazy: bool) -> Any:
    if lazy:
        from xmoments._engine.graphs import reduction as reduction_graph

        return reduction_graph.reduce(request, points)
    from xmoments._engine import reduction

    return reduction.reduce(request, points)


def _of_whole_cells(work: Callable[..., Any], rows: int, points: Any, lazy: bool) -> Any:
    if not lazy:
        return work(points)
    from xmoments._engine.graphs.whole_cells import of_whole_cells

    return of_whole_cells(work, rows, points)
