"""A grouping says which points make up each cell of a result, and how the cells are labelled."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeAlias

import xarray as xr

from xmoments._families.statistics import Request
from xmoments._numpy.factors import Factor, Runs
from xmoments._xarray.arrays import FIELD, Names, is_lazy, laid_out, listed


class Unlabelled(NamedTuple):
    """A NumPy or Dask array with the names of its axes."""

    dims: Names
    data: Any


Inputs: TypeAlias = Mapping[str, Unlabelled]


class Grouping(Protocol):
    """What the statistics need from groups or windows."""

    @property
    def dims(self) -> Names:
        """The dimensions that it cuts."""

    @property
    def used(self) -> Names:
        """The variables that it was given by name."""

    @property
    def coords(self) -> xr.Coordinates:
        """The labels that take the place of those along its dimensions."""

    @property
    def exhaustive(self) -> bool:
        """Whether `dim` must name its dimensions too, beside those to pool."""

    def apply(self, inputs: Inputs, reduced: Names, request: Request) -> xr.Variable:
        """Return what was requested, with `FIELD` as the first dimension."""


class GroupDim(NamedTuple):
    """A dimension of the result, with the codes that assign points to its entries."""

    name: Hashable
    codes: Unlabelled
    size: int
    #: The two edges of each entry, if it is a period.
    edges: Any = None

    def factor(self, order: list[Hashable]) -> Factor:
        """Return the codes with an axis for each of these dimensions."""
        dims, codes = self.codes
        if not isinstance(codes, Runs):
            return Factor(laid_out(codes, dims, order), self.size)
        shape = tuple(codes.shape[0] if dim in dims else 1 for dim in order)
        return Factor(replace(codes, shape=shape, axis=order.index(dims[0])), self.size)


@dataclass(frozen=True)
class Groups:
    """Disjoint sets of points. With no dimensions of its own, it is a plain reduction."""

    dims: Names = ()
    results: tuple[GroupDim, ...] = ()
    coords: xr.Coordinates = field(default_factory=xr.Coordinates)
    used: Names = ()
    exhaustive: bool = False

    def __str__(self) -> str:
        sizes = " by ".join(f"{result.size:,} of {result.name!r}" for result in self.results)
        return f"{sizes}, over {listed(self.dims)}"

    def apply(self, inputs: Inputs, reduced: Names, request: Request) -> xr.Variable:
        """Return what was requested, with `FIELD` as the first dimension."""
        from xmoments._numpy.reduction import Points, reduce

        if any(is_lazy(array.data) for array in inputs.values()):
            from xmoments._dask.reduction_graph import reduce  # type: ignore[assignment]

        # Overlapping seasons come with a dimension of their own, along which a point repeats.
        layers = [d for result in self.results for d in result.codes.dims if d not in self.dims]
        order = list(
            dict.fromkeys([*layers, *(dim for own in inputs.values() for dim in own.dims)])
        )
        kept = [dim for dim in order if dim not in reduced and dim not in layers]
        names = [result.name for result in self.results]
        if clashes := [name for name in names if name in kept]:
            raise ValueError(
                f"the groups are named {listed(clashes)}, like a dimension that the result keeps; "
                "rename one of them"
            )
        points = Points(
            {name: laid_out(data, dims, order) for name, (dims, data) in inputs.items()},
            tuple(result.factor(order) for result in self.results),
            tuple(axis for axis, dim in enumerate(order) if dim not in kept),
        )
        out = xr.Variable((FIELD, *names, *kept), reduce(request, points))
        if not self.exhaustive and set(names) == set(self.dims):
            return out.transpose(FIELD, *(dim for dim in order if dim in out.dims))
        first = min(order.index(dim) for dim in self.dims)
        before = [dim for dim in order[:first] if dim in kept]
        return out.transpose(FIELD, *before, *names, ...)
