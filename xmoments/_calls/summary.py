"""States or estimates with their labels, and all else that is needed to present them."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import xarray as xr

from xmoments._calls.options import Options
from xmoments._cf.attributes import (
    Attrs,
    Partners,
    inverse_square,
    product_of,
    standard_name_of,
)
from xmoments._cf.units import spelt_like
from xmoments._engine.arrays import FIELD, Either
from xmoments._files.stamps import Stamp
from xmoments._stats.family import Family


@dataclass(frozen=True)
class Origin:
    """What is remembered of a variable that was reduced."""

    name: Hashable
    attrs: Attrs
    #: Its pint unit, or None.
    unit: Any
    #: The reduced dimensions, each with its CF standard name or None.
    over: dict[Hashable, str | None]
    #: The units of the second variable, if there is one and it has any.
    other_units: str | None = None
    #: What that variable is called.
    other_title: str | None = None
    #: Its name, and the floor under the error bars, where those are known.
    other_name: str | None = None
    floor: float | None = None
    #: The units of the weights and of the error bars, where those are stated.
    weight_units: str | None = None
    error_units: str | None = None

    def of_other(self) -> "Origin":
        """Return what is known of the second variable."""
        units = self.other_units
        attrs = {"long_name": self.other_title or "other"} | ({"units": units} if units else {})
        if self.unit is None or not units or " since " in units:
            return Origin(None, attrs, None, self.over)
        return Origin(
            None,
            {"long_name": attrs["long_name"]},
            spelt_like(self.unit, units, "other"),
            self.over,
        )

    @property
    def partners(self) -> Partners:
        units = product_of([self.weight_units, inverse_square(self.error_units)])
        return Partners(self.other_units, self.other_title, units)


@dataclass(frozen=True)
class Summary:
    """States or estimates, with all that is needed to present them."""

    #: Variable `slot(i)` belongs to `origins[i]`, and has `FIELD` as its first dimension. Slots
    #: keep a DataArray's name, which may be None or a coordinate's, out of the way.
    data: xr.Dataset
    origins: tuple[Origin, ...]
    is_dataset: bool
    #: How the states were made.
    family: Family
    options: Options
    passed: Mapping[Hashable, xr.Variable] = field(default_factory=dict)
    #: Grid mappings and bounds that a state holds among its coordinates, so that they follow
    #: their labels. Its results have the mappings as data variables, and no bounds.
    remembered: frozenset[Hashable] = frozenset()
    #: What has gone into a state, so that nothing is merged in twice: as the user has labelled it,
    #: and as `_state/record` has.
    tags: frozenset[str] = frozenset()
    record: Any = None
    #: The files that it was opened from, as they were then.
    opened: frozenset[Stamp] = frozenset()
    #: The saved states that computing this one would read.
    reads: frozenset[Path] = frozenset()
    #: Estimates are never selected or joined, so they wait here, and `data` has only coordinates.
    estimates: tuple[xr.Variable, ...] = ()

    @property
    def is_lazy(self) -> bool:
        return any(variable.chunks is not None for variable in self.variables())

    @property
    def cells(self) -> xr.Dataset:
        """The data without its fields and what it only remembers, for its dimensions."""
        return self.data.drop_vars(self.remembered, errors="ignore").isel({FIELD: 0})

    def with_bounds(self, dim: Hashable, attribute: str, edges: Any, like: Attrs) -> "Summary":
        """Remember two dates for each label of a dimension, with the encoding `like`."""
        data, name, side = self.data.copy(), f"{dim}_bnds", "bnds"
        while name in data.variables or name in data.dims:
            name += "_"
        while side in self.cells.dims or side in data.variables or data.sizes.get(side, 2) != 2:
            side += "_"
        data.coords[name] = xr.Variable([dim, side], edges, encoding=like)
        data.variables[dim].attrs = data.variables[dim].attrs | {attribute: name}
        return replace(self, data=data, remembered=self.remembered | {name})

    def variables(self) -> list[xr.Variable]:
        """Return the array of each origin."""
        if self.estimates:
            return list(self.estimates)
        return [self.data.variables[slot(i)] for i in range(len(self.origins))]


def slot(number: int) -> str:
    """Return the name under which a summary holds one of its variables."""
    return f"__xmoments_{number}__"


def in_slots(variables: Iterable[xr.Variable], coords: xr.Coordinates, attrs: Attrs) -> xr.Dataset:
    """Return the `data` of a summary."""
    slots = {slot(i): variable for i, variable in enumerate(variables)}
    if len(slots) == 1 and not (coords or attrs):  # merging nothing is a quarter of a small call
        return xr.DataArray(slots[slot(0)]).to_dataset(name=slot(0))
    return xr.Dataset(slots, coords, attrs)


def coords_without(obj: Either, dims: Iterable[Hashable]) -> xr.Dataset:
    """Return the coordinates that depend on none of these dimensions, and have no such name."""
    coords, gone = obj.coords.to_dataset(), set(dims)
    drop = [name for name, v in coords.variables.items() if name in gone or gone & set(v.dims)]
    return coords.drop_vars(drop) if drop else coords


def standard_names(obj: Either, dims: Iterable[Hashable]) -> dict[Hashable, str | None]:
    """Return CF's name for each dimension, or None."""
    coords = obj.coords.variables
    return {d: standard_name_of(d, coords[d].attrs if d in coords else {}) for d in dims}
