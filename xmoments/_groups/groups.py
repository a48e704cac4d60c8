"""A grouping says which points make up each cell of a result, and how the cells are labelled."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
import xarray as xr

from xmoments._engine.arrays import FIELD, Names, is_lazy, laid_out, listed, reordered
from xmoments._engine.factors import Factor, LazyCodes, Runs
from xmoments._groups.numbering import array_of
from xmoments._stats.arithmetic import Integers
from xmoments._stats.statistics import Request


class Unlabelled(NamedTuple):
    """A NumPy or Dask array with the names of its axes."""

    dims: Names
    data: Any

    def taken(self, dim: Hashable, order: Integers) -> "Unlabelled":
        """Return it with the steps of a dimension in this order, unless they are all alike."""
        if dim not in self.dims:
            return self
        return self._replace(data=reordered(self.data, self.dims.index(dim), order))


NamedArrays: TypeAlias = Mapping[str, Unlabelled]
_NO_COORDS = xr.Coordinates()


def sizes_of(inputs: NamedArrays) -> dict[Hashable, int]:
    return dict(zip(inputs["values"].dims, inputs["values"].data.shape, strict=True))


class Grouping(Protocol):
    """What the statistics need from groups or windows."""

    @property
    def dims(self) -> Names:
        """The dimensions that it cuts."""

    @property
    def used(self) -> Names:
        """The variables that it was given by name."""

    @property
    def needs(self) -> Names:
        """Other dimensions that a variable must have."""

    @property
    def coords(self) -> xr.Coordinates:
        """The labels that take the place of those along its dimensions."""

    @property
    def exhaustive(self) -> bool:
        """Whether `dim` must name its dimensions too, beside those to pool."""

    def apply(self, inputs: NamedArrays, reduced: Names, request: Request) -> xr.Variable:
        """Return what was requested, with `FIELD` as the first dimension."""


class GroupDim(NamedTuple):
    """A dimension of the result, with the codes that assign points to its entries."""

    name: Hashable
    codes: Unlabelled
    size: int
    #: The two edges of each entry, if it is a period.
    edges: Any = None

    def taken(self, dim: Hashable, order: Integers) -> "GroupDim":
        if dim not in self.codes.dims:
            return self
        codes = self.codes._replace(data=np.asarray(array_of(self.codes.data)))
        return self._replace(codes=codes.taken(dim, order))

    def factor(self, order: list[Hashable]) -> Factor:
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

    dims: Names = ()
    results: tuple[GroupDim, ...] = ()
    coords: xr.Coordinates = field(default_factory=lambda: _NO_COORDS)
    used: Names = ()
    exhaustive: bool = False
    needs: Names = ()

    def __str__(self) -> str:
        sizes = " by ".join(f"{result.size:,} of {result.name!r}" for result in self.results)
        return f"{sizes}, over {listed(self.dims)}"

    def fields(self, used: Names = (), needs: Names = ()) -> dict[str, Any]:
        """Return what makes the same cells in a subclass, which may use and need more."""
        own = {name: getattr(self, name) for name in Groups.__dataclass_fields__}
        return own | {"used": self.used + used, "needs": self.needs + needs}

    def taken(self, dim: Hashable, order: Integers) -> Self:
        """Return the same cells, for inputs whose steps have been put in this order."""
        return replace(self, results=tuple(result.taken(dim, order) for result in self.results))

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
        """Return what was requested, with `FIELD` as the first dimension."""
        if request.jackknife:
            from xmoments._errors.jackknife import leave_out_points

            return self.of_whole_cells(leave_out_points, inputs, reduced, request)
        if request.has_ranks:
            from xmoments._engine.ranks import reduce_in_order

            return self.of_whole_cells(reduce_in_order, inputs, reduced, request)
        return self._by(_reduce, inputs, reduced, request)

    def of_whole_cells(
        self,
        work: Callable[..., Any],
        inputs: NamedArrays,
        reduced: Names,
        request: Request,
        only: GroupDim | None = None,
    ) -> xr.Variable:
        """Apply a function that needs all of a cell's points at once. `only` has codes 0 and -1."""
        if only is None:
            return self._by(partial(_of_whole_cells, work), inputs, reduced, request)
        narrowed = Groups(self.dims or reduced, (*self.results, only), exhaustive=True)
        results = narrowed.of_whole_cells(work, inputs, reduced, request).isel({only.name: 0})
        return results.transpose(FIELD, *self.arranged(inputs, reduced)[2])

    def _by(
        self, engine: Callable[..., Any], inputs: NamedArrays, reduced: Names, request: Request
    ) -> xr.Variable:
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
        out = engine(request, points, lazy)
        dims = (FIELD, *(result.name for result in self.results), *kept)
        return xr.Variable((FIELD, *final), laid_out(out, dims, (FIELD, *final)))


# These import only what the call needs: Dask takes a while.


def _reduce(request: Request, points: Any, lazy: bool) -> Any:
    if lazy:
        from xmoments._engine.graphs import reduction as reduction_graph

        return reduction_graph.reduce(request, points)
    from xmoments._engine import reduction

    return reduction.reduce(request, points)


def _of_whole_cells(work: Callable[..., Any], request: Request, points: Any, lazy: bool) -> Any:
    if not lazy:
        return work(request, points)
    from xmoments._engine.graphs.whole_cells import of_whole_cells

    return of_whole_cells(work, request, points)
