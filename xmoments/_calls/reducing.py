"""Reduces a DataArray or Dataset to a summary: labelled states, or labelled estimates."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmoments._calls.options import Options
from xmoments._calls.plan import Plan
from xmoments._calls.roads import results_of
from xmoments._calls.summary import Origin, Summary, coords_without, in_slots, standard_names
from xmoments._cf.as_read import cleaned
from xmoments._cf.attributes import Attrs, axis_of, direction_of, title_of
from xmoments._cf.encoding import PERIODS, WINDOWS, Reach, forget_storage, grid_variables
from xmoments._cf.roles import auxiliaries, reduced_and_passed
from xmoments._cf.units import differ_by_prefix, units_of_errors
from xmoments._engine.arrays import (
    Either,
    Names,
    as_numbers,
    astropy_unit,
    listed,
    require_known_sizes,
    split_units,
)
from xmoments._groups.groups import Groups, NamedArrays, Unlabelled
from xmoments._groups.windows import Windows
from xmoments._labels.inputs import ERROR_BARS, as_given, error_bars, names_in, resolved
from xmoments._stats.refusals import reason_against
from xmoments._stats.statistics import Statistic

Grouping = Groups | Windows
Variables = dict[Hashable, xr.Variable]
#: The weights, error bars and second variable of a call, by keyword, lined up with its data.
Companions = Mapping[str, xr.DataArray]


class Given(NamedTuple):
    """The arrays that a call has reduced."""

    values: Mapping[Hashable, Unlabelled]
    inputs: NamedArrays
    #: Of the inputs that were given by name.
    names: set[Hashable]


def summarize(plan: Plan) -> tuple[Summary, Given]:
    """Reduce every variable that should be, to its statistics or to its state."""
    obj, grouping, options = plan.obj, plan.cells, plan.options
    require_known_sizes(obj)
    request = plan.request
    stats = request.statistics
    reduced, required = plan.dims_to_reduce()
    companions = {
        role: resolved(role, array, obj, reduced) for role, array in options.inputs.items()
    }
    chosen, passed = _variables(plan, reduced, required, companions)
    errors_only_weigh = _errors_only_weigh(obj, chosen, companions, stats)
    inputs = _unlabelled(obj, chosen, options, companions, errors_only_weigh)

    # CF has no cell method for points picked by a label, as the Januaries of many years are.
    cf_names = standard_names(obj, reduced) | dict.fromkeys(grouping.dims)
    results, origins, values = [], [], {}
    for name, variable in chosen.items():
        data, unit = split_units(cleaned(variable, name))
        over = tuple(dim for dim in variable.dims if dim in reduced)
        values[name] = Unlabelled(variable.dims, data)
        results.append(results_of(plan, {"values": values[name]} | inputs, over, request))
        origin = Origin(name, _attrs_of(variable), unit, {dim: cf_names[dim] for dim in over})
        if "weights" in companions:
            origin = replace(origin, weight_units=companions["weights"].attrs.get("units"))
        if "errors" in companions:
            bars = as_given("errors", options.inputs["errors"], obj)
            units = units_of_errors(bars, None if errors_only_weigh else variable)
            origin = replace(origin, floor=float(inputs["floor"].data) ** 0.5, error_units=units)
        origins.append(_with_other(origin, companions.get("other")))

    # A summary remembers which inputs went in, but none of their values. Error bars that only
    # weighed count as weights too, which keeps a state from giving a χ² of them.
    roles = [*options.inputs, "weights"] if errors_only_weigh else options.inputs
    summary = Summary(
        _result_coords(obj, grouping, reduced, companions),
        tuple(origins),
        isinstance(obj, xr.Dataset),
        request.family.of_states,
        replace(options, inputs=dict.fromkeys(roles), floor=0.0),
    )
    given = Given(
        values, inputs, {name for own in options.inputs.values() for name in names_in(own, obj)}
    )
    if stats:
        return _of_estimates(summary, results, passed, grouping), given
    grid = grid_variables(obj, chosen.values(), summary.data)
    return _of_states(summary, results, grid, grouping), given


def _variables(
    plan: Plan, reduced: Names, required: Names, companions: Companions
) -> tuple[Variables, Variables]:
    """Return the variables to reduce, and those that pass through."""
    if isinstance(obj := plan.obj, xr.DataArray):
        return {obj.name: as_numbers(obj.variable)}, {}
    shared = [dim for array in companions.values() for dim in array.dims if dim in obj.dims]
    required = tuple(dict.fromkeys([*required, *shared, *plan.needs]))
    chosen, passed = reduced_and_passed(obj, reduced, required, plan.used)
    values = {name: as_numbers(obj.variables[name]) for name in chosen}
    return values, {name: obj.variables[name] for name in passed}


def _errors_only_weigh(
    obj: Either, chosen: Variables, companions: Companions, stats: tuple[Statistic, ...]
) -> bool:
    """Error bars can weigh any variables of a Dataset, but describe only one, and in its units."""
    if "errors" not in companions or "noise" in companions or not isinstance(obj, xr.Dataset):
        return False
    if any(reason_against(row, {"no errors"}) for row in stats):
        return False
    first, *others = chosen.values()
    units = first.attrs.get("units"), companions["errors"].attrs.get("units")
    return bool(others) or differ_by_prefix(*units)


def _unlabelled(
    obj: Either, chosen: Variables, options: Options, companions: Companions, only_weigh: bool
) -> dict[str, Unlabelled]:
    """Return the inputs besides the values, with error bars in the unit of those."""
    inputs = {"weights": Unlabelled((), np.ones(()))}
    inputs |= {role: Unlabelled(array.dims, array.data) for role, array in companions.items()}
    bars = [role for role in ERROR_BARS if role in companions]
    if not bars:
        return inputs
    if len(chosen) > 1 and not only_weigh:
        raise ValueError(
            f"here the {bars[-1]} must describe one variable, but {listed(chosen)} would be "
            "reduced; select one of them"
        )
    described = None if only_weigh else next(iter(chosen.values()))
    for role, factor in error_bars(options.inputs, options.floor, obj, described).items():
        if role == "floor":
            inputs[role] = Unlabelled((), np.array(factor**2))
        elif factor != 1:
            inputs[role] = Unlabelled(inputs[role].dims, inputs[role].data * np.float64(factor))
    return inputs


def _attrs_of(variable: xr.Variable) -> Attrs:
    """Return the attributes, with those that xarray or astropy keep elsewhere."""
    attrs = dict(variable.attrs)
    if "grid_mapping" in variable.encoding:
        attrs.setdefault("grid_mapping", variable.encoding["grid_mapping"])
    if (unit := astropy_unit(variable.data)) is not None:
        attrs["units"] = unit.to_string() or "1"
    return attrs


def _with_other(origin: Origin, other: xr.DataArray | None) -> Origin:
    if other is None:
        return origin
    title = title_of(other.name, other.attrs)
    name = None if other.name is None else str(other.name)
    return replace(origin, other_units=other.attrs["units"], other_title=title, other_name=name)


def _result_coords(
    obj: Either, grouping: Grouping, reduced: Names, companions: Companions
) -> xr.Dataset:
    """Return the coordinates that are left, those of the groups, and those that inputs add."""
    added = [dim for array in companions.values() for dim in array.dims if dim not in obj.dims]
    coords = coords_without(obj, [*reduced, *added])
    if steady := _steady_coords(obj, reduced):
        coords = coords.assign_coords(steady)
    if grouping.coords:
        pooled = [dim for dim in (*reduced, *added) if dim not in grouping.dims]
        coords = coords.assign_coords(coords_without(grouping.coords.to_dataset(), pooled).coords)
    for array in companions.values() if added else ():
        extra = coords_without(array, [dim for dim in array.dims if dim not in added])
        unwanted = [name for name, v in extra.variables.items() if not v.dims or name in coords]
        coords = coords.assign_coords(extra.drop_vars(unwanted).coords)
    coords = coords.copy() if coords.variables else coords
    coords.attrs = dict(obj.attrs) if isinstance(obj, xr.Dataset) else {}
    return coords


def _steady_coords(obj: Either, reduced: Names) -> Variables:
    """Return the coordinates that only repeat along a reduced time, as WRF's do, without it."""
    steady = {}
    for name, coord in obj.coords.variables.items():
        gone = [dim for dim in coord.dims if dim in reduced]
        if len(gone) != 1 or coord.ndim < 2 or not coord.size or coord.dtype.kind not in "iuf":
            continue
        if direction_of(obj, gone[0]) != "T" or name in auxiliaries(obj.coords.variables):
            continue
        is_position = axis_of(name, coord) in ("latitude", "longitude")
        first, last = coord.isel({gone[0]: 0}), coord.isel({gone[0]: -1})
        if coord.chunks is not None:
            # Nothing may be computed yet. A grid that turns out to move has no one position.
            if is_position and coord.ndim > 2:
                steady[name] = first.copy(data=first.where(first == last).data)
            continue
        has_steps = is_position or first.size < coord.size
        if has_steps and first.equals(last) and first.broadcast_equals(coord):
            steady[name] = first
    return steady


def _periods_of(grouping: Grouping) -> dict[Hashable, Any]:
    """Return when each period begins and ends, for the dimensions that hold periods."""
    results = grouping.results if isinstance(grouping, Groups) else ()
    return {result.name: result.edges for result in results if result.edges is not None}


def _of_estimates(
    summary: Summary, estimates: list[xr.Variable], passed: Variables, grouping: Grouping
) -> Summary:
    coords = summary.data.variables
    passed = {name: variable.copy(False) for name, variable in passed.items() if name not in coords}
    for variable in [*coords.values(), *passed.values()]:
        forget_storage(variable)
    for dim, edges in _periods_of(grouping).items():
        if dim in coords:
            coords[dim].encoding[PERIODS] = coords[dim].to_index(), edges
    if isinstance(grouping, Windows):
        steps = {
            name: v for name, v in grouping.coords.variables.items() if grouping.dims[0] in v.dims
        }
        for name in (name for name in coords if coords[name].dims == grouping.dims):
            coords[name].encoding[WINDOWS] = Reach(steps, grouping.steps_held)
    return replace(summary, estimates=tuple(estimates), passed=passed)


def _of_states(
    summary: Summary, states: list[xr.Variable], grid: Variables, grouping: Grouping
) -> Summary:
    coords = summary.data.assign_coords(grid).copy() if grid else summary.data
    for variable in coords.variables.values():
        forget_storage(variable)
        variable.encoding.pop(PERIODS, None)
        variable.encoding.pop(WINDOWS, None)
    data = in_slots(states, coords.coords, coords.attrs)
    summary = replace(summary, data=data, remembered=frozenset(grid))
    for dim, edges in _periods_of(grouping).items():
        summary = summary.with_bounds(dim, "bounds", edges, {})
    return summary
