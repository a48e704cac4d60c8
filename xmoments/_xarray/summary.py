"""Reduces a DataArray or Dataset to labelled states or estimates."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xmoments._families.family import Family, family_of
from xmoments._families.part import Part
from xmoments._xarray.arrays import (
    FIELD,
    Either,
    Names,
    astropy_unit,
    dims_named,
    is_numeric,
    listed,
    require_known_sizes,
    split_units,
)
from xmoments._xarray.attributes import Attrs, standard_name_of
from xmoments._xarray.encoding import forget_storage, grid_variables
from xmoments._xarray.groupings.groups import Grouping, Groups, Unlabelled
from xmoments._xarray.inputs import ERROR_BARS, error_bars, name_of, resolved
from xmoments._xarray.options import INPUTS, Options
from xmoments._xarray.selection import select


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
    #: What has gone into a state, so that nothing is merged in twice.
    tags: frozenset[str] = frozenset()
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
        return list(self.estimates) or [
            self.data.variables[slot(i)] for i in range(len(self.origins))
        ]


def slot(number: int) -> str:
    """Return the name under which a summary holds one of its variables."""
    return f"__xmoments_{number}__"


def in_slots(variables: Iterable[xr.Variable], coords: xr.Coordinates, attrs: Attrs) -> xr.Dataset:
    """Return the `data` of a summary."""
    return xr.Dataset({slot(i): variable for i, variable in enumerate(variables)}, coords, attrs)


def coords_without(obj: Either, dims: Iterable[Hashable]) -> xr.Dataset:
    """Return the coordinates that depend on none of these dimensions, and have no such name."""
    coords, gone = obj.coords.to_dataset(), set(dims)
    drop = [name for name, v in coords.variables.items() if name in gone or gone & set(v.dims)]
    return coords.drop_vars(drop) if drop else coords


def standard_names(obj: Either, dims: Iterable[Hashable]) -> dict[Hashable, str | None]:
    """Return CF's name for each dimension, or None."""
    coords = obj.coords.variables
    return {d: standard_name_of(d, coords[d].attrs if d in coords else {}) for d in dims}


def summarize(
    obj: Either,
    grouping: Grouping,
    dim: Any,
    options: Options,
    parts: Iterable[Part],
    stats: tuple[str, ...] | None,
) -> Summary:
    """Reduce every variable that should be: to statistics, or without any to the parts' states."""
    require_known_sizes(obj)
    reduced, required = _dims_to_reduce(obj, grouping, dim)
    parts = frozenset(parts).union(*(INPUTS[role] for role in options.inputs))
    request = options.request(family_of(parts, options.skipna), stats)
    arrays: dict[str, xr.DataArray] = {}
    if "other" in options.inputs and dim is None and not grouping.dims:
        arrays["other"] = resolved("other", options.inputs["other"], obj, reduced)
        reduced = required = tuple(own for own in reduced if own in arrays["other"].dims)
        if not reduced:
            raise ValueError(f"other shares no dimension with the data, on {listed(obj.dims)}")
    arrays = {
        role: arrays[role] if role in arrays else resolved(role, own, obj, reduced)
        for role, own in options.inputs.items()
    }
    inputs = {"weights": Unlabelled((), np.ones(()))}
    inputs |= {role: Unlabelled(array.dims, array.data) for role, array in arrays.items()}
    spanned = dict.fromkeys(dim for array in arrays.values() for dim in array.dims)
    added = [dim for dim in spanned if dim not in obj.dims]

    passed = {}
    if isinstance(obj, xr.Dataset):
        used = [
            *grouping.used,
            *grouping.coords,
            *(name_of(g, obj) for g in options.inputs.values()),
        ]
        shared = tuple(dim for dim in spanned if dim in obj.dims and dim not in required)
        names, others = select(
            obj.variables, obj.data_vars, reduced, required + shared + grouping.needs, used
        )
        chosen = {name: obj.variables[name] for name in names}
        passed = {name: obj.variables[name] for name in others}
    elif is_numeric(obj):
        chosen = {obj.name: obj.variable}
    else:
        raise TypeError(f"values must be real numbers or booleans, not {obj.dtype}")

    if bars := [role for role in ERROR_BARS if role in arrays]:
        if len(chosen) > 1 and not options.only_weigh:
            raise ValueError(
                f"the {bars[0]} describe one variable, but {listed(chosen)} would be reduced; "
                "select one of them"
            )
        described = None if options.only_weigh else next(iter(chosen.values()))
        for role, factor in error_bars(options.inputs, options.floor, obj, described).items():
            if role == "floor":
                inputs[role] = Unlabelled((), np.array(factor**2))
            elif factor != 1:
                inputs[role] = Unlabelled(inputs[role].dims, inputs[role].data * np.float64(factor))

    # CF has no cell method for points picked by a label, as the Januaries of many years are.
    cf_names = standard_names(obj, reduced)
    cf_names.update(dict.fromkeys(grouping.dims))
    other_units = arrays["other"].attrs["units"] if "other" in arrays else None
    variables, origins = [], []
    for name, variable in chosen.items():
        data, unit = split_units(variable)
        own = tuple(dim for dim in variable.dims if dim in reduced)
        variables.append(
            grouping.apply({"values": Unlabelled(variable.dims, data)} | inputs, own, request)
        )
        origins.append(
            Origin(name, _attrs_of(variable), unit, {d: cf_names[d] for d in own}, other_units)
        )

    coords = coords_without(obj, [*reduced, *added])
    if grouping.coords:
        pooled = [dim for dim in (*reduced, *added) if dim not in grouping.dims]
        coords = coords.assign_coords(coords_without(grouping.coords.to_dataset(), pooled).coords)
    for array in arrays.values() if added else ():
        extra = coords_without(array, [dim for dim in array.dims if dim not in added])
        unwanted = [name for name, v in extra.variables.items() if not v.dims or name in coords]
        coords = coords.assign_coords(extra.drop_vars(unwanted).coords)
    attrs = dict(obj.attrs) if isinstance(obj, xr.Dataset) else {}
    grid = {} if stats else grid_variables(obj, chosen.values(), coords)
    passed = {name: v.copy(False) for name, v in passed.items() if stats and name not in coords}
    coords = coords.assign_coords(grid) if grid else coords
    coords = coords.copy() if coords.variables else coords
    for variable in [*coords.variables.values(), *passed.values()]:
        forget_storage(variable)
    made = (
        request.family.of_states,
        replace(options, inputs=dict.fromkeys(options.inputs), floor=0.0),
    )
    if stats:
        coords.attrs = attrs
    data = coords if stats else in_slots(variables, coords.coords, attrs)
    summary = Summary(
        data,
        tuple(origins),
        isinstance(obj, xr.Dataset),
        *made,
        passed,
        frozenset(grid),
        estimates=tuple(variables if stats else ()),
    )
    if not stats and isinstance(grouping, Groups):
        for result in grouping.results:
            if result.edges is not None:
                summary = summary.with_bounds(result.name, "bounds", result.edges, {})
    return summary


def _attrs_of(variable: xr.Variable) -> Attrs:
    """Return the attributes, with those that xarray or astropy keep elsewhere."""
    attrs = dict(variable.attrs)
    if "grid_mapping" in variable.encoding:
        attrs.setdefault("grid_mapping", variable.encoding["grid_mapping"])
    if (unit := astropy_unit(variable.data)) is not None:
        attrs["units"] = unit.to_string() or "1"
    return attrs


def _dims_to_reduce(obj: Either, grouping: Grouping, dim: Any) -> tuple[Names, Names]:
    """Return the dimensions to reduce, and those of them that a variable must have."""
    if dim is ... or (dim is None and not grouping.dims):
        return tuple(obj.dims), grouping.dims
    named = grouping.dims if dim is None else dims_named(obj, dim)
    if grouping.exhaustive and (left_out := [d for d in grouping.dims if d not in named]):
        raise ValueError(
            f"dim must include {listed(left_out)}, along which the groups are formed; "
            f"got {listed(named)}"
        )
    dims = tuple(dict.fromkeys(grouping.dims + named))
    return dims, dims
