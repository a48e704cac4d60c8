"""Turns a job into calls of the library."""

from collections.abc import Hashable
from typing import Any

import xarray as xr
from xarray.groupers import BinGrouper, UniqueGrouper

import xmoments
from xmoments._cf.attributes import gathered_axes
from xmoments._command.job import Job, stem
from xmoments._command.opening import AREAS, Opened
from xmoments._command.outputs import Outputs
from xmoments._engine.arrays import Either, is_measurable
from xmoments._groups.groupers import resampler
from xmoments._groups.links import links_in, on_samples
from xmoments._labels.timeline import time_columns, times_of


def describe(job: Job, opened: Opened, outputs: Outputs) -> None:
    """Reduce the data, and deliver what was asked for."""
    data = _prepared(job, opened)
    dims = [*job.dims, *(dim for label in job.labels for dim in _dims_of(label, data))]
    values = _values(job, opened, data, dims, is_saved=outputs.save_state is not None)
    inputs = _inputs(job, data, opened) | {"stats": outputs.names}
    values = _anomalies(job, values, dims, inputs) if job.fits else values
    if job.exceeds is not None:
        choices = {"base": job.base_period, "window": job.window, "method": job.method}
        given = {name: choice for name, choice in choices.items() if choice is not None}
        values = values.wmoments.exceeds(job.exceeds, **given)
    cells = _cells(job, data, values, opened.is_table)

    state = None
    if job.tags and not outputs.save_state:
        raise ValueError("--tag labels a state, so it needs --save-state")
    if outputs.save_state:
        if job.ragged and data[job.ragged].dims[0] not in data.indexes:
            raise ValueError(
                "a state of these rows would merge by position; label them with --index"
            )
        kept = {role: given for role, given in inputs.items() if role != "times"}
        state = cells.state(dims, tag=job.tags or None, climatology=job.climatology, **kept)
        if not job.has_stderr:
            outputs.deliver_state(state)
            return
        state.save(outputs.save_state)
    inputs |= outputs.estimating | {"method": job.method or "linear"}
    if job.has_stderr:
        confidence = 0.95 if job.confidence is None else job.confidence
        result = cells.jackknife(dims, blocks=job.parts, confidence=confidence, **inputs)
    else:
        result = cells.describe(dims, **inputs)
    dated = [stem(label, data.variables) for label in job.groupby if label not in data.variables]
    climatology = job.climatology and (dated[0] if dated else True)
    outputs.deliver(result, like=data, climatology=climatology)


def features(job: Job, opened: Opened, outputs: Outputs) -> None:
    """Make the table of features, and deliver it."""
    data = _prepared(job, opened)
    dims = [*job.dims, *(dim for label in job.labels for dim in _dims_of(label, data))]
    values = _values(job, opened, data, dims, is_saved=False)[job.variables[0]]
    inputs = _inputs(job, data, opened)
    del inputs["weight_kind"]
    table = _cells(job, data, values, opened.is_table).features(
        dims,
        stats=outputs.names,
        bands=job.bands and _named(data, job.bands),
        keep=[
            opened.of_sources[name] if name in opened.of_sources else _named(data, name)
            for name in job.keep
        ],
        stderr=job.stderr,
        min_count=outputs.min_count,
        **inputs,
    )
    outputs.deliver(table, like=data)


def _dims_of(label: str, data: xr.Dataset) -> tuple[Hashable, ...]:
    name = stem(label, data.variables)
    return data[name].dims if name in data.variables or name in data.dims else ()


def _prepared(job: Job, opened: Opened) -> xr.Dataset:
    """Return the points that are picked. Helpers become coordinates, which aren't reduced."""
    data = opened.data.copy()
    timed = set(time_columns(data.coords.variables)).difference(data.indexes)
    data = data.reset_coords(timed.intersection(job.variables))
    for name in job.variables:
        if name not in data.data_vars or not is_measurable(data.variables[name]):
            raise ValueError(f"can't reduce {name!r}: it is not numeric data")
        # The library goes by the roles that CF gives, but what is asked for by name is reduced.
        attrs = data.variables[name].attrs.items()
        data.variables[name].attrs = {
            k: v for k, v in attrs if "flag" not in k and "status_flag" not in str(v)
        }
    for array in data.data_vars.variables.values():
        if set(str(array.attrs.get("cell_measures")).split()) & set(job.variables):
            del array.attrs["cell_measures"]
    helpers = {stem(label, data.variables) for label in job.helpers} - set(job.variables)
    data = data.set_coords(helpers & data.data_vars.keys())
    for name in {stem(label, data.variables) for label in job.labels} - {job.concat_dim}:
        if job.concat_dim in _dims_of(name, data):  # groups lie within each member
            labels = data[name].variable.isel({job.concat_dim: 0})
            if not data[name].variable.broadcast_equals(labels):
                raise ValueError(f"the members differ in the static variable {name!r}")
            data = data.assign_coords({name: labels})
    data = xmoments.select(data, opened.sel, where=job.where, rows=opened.rows)
    reduced = {*job.dims, *(dim for name in job.variables for dim in data.variables[name].dims)}
    for name in {
        stem(label, data.variables) for label in (*job.labels, *job.within, str(job.parts))
    }:
        if name in data.coords and name not in data.dims and not job.ragged:
            measured = reduced or {
                dim for own in data.data_vars.variables.values() for dim in own.dims
            }
            data = data.assign_coords({name: on_samples(data, data[name], measured).variable})
    if job.ragged and job.index:
        rows = _named(data, job.ragged).dims
        if _named(data, job.index).dims != rows:
            raise ValueError(f"--index {job.index!r} must have one label for each row")
        data = data.assign_coords({job.index: data[job.index].compute()})
        data = data.swap_dims({rows[0]: job.index})
    return data


def _named(data: xr.Dataset, name: str) -> xr.DataArray:
    """Return a variable. For a name that isn't known, the library's error suggests others."""
    xmoments.select(data, {name: slice(None)} if name not in data.variables else None)
    return data[name]


def _values(
    job: Job, opened: Opened, data: xr.Dataset, dims: list[Hashable], is_saved: bool
) -> xr.Dataset:
    """Return the variables to reduce, with their coordinates and their grid."""
    masks = [_dims_of(label, data) for label in (*opened.sel, *job.tested, *job.compared)]
    # What fails along these is dropped, with its points.
    rows = [_dims_of(opened.rows or "", data)]
    rows += [(link.instances,) for link in links_in(data.variables)]
    needed = [*dims, *(dim for mask in masks if mask not in rows for dim in mask)]
    if job.ragged:
        needed += str(_named(data, job.ragged).attrs.get("sample_dimension", "")).split()
    needed = [dim for dim in needed if dim in data.dims]
    for name in job.variables:
        if lacking := [dim for dim in needed if dim not in data.variables[name].dims]:
            raise ValueError(f"can't reduce {name!r}: it lacks {lacking[0]!r}")
    fitting = [
        name for name, array in data.data_vars.variables.items() if set(needed) <= set(array.dims)
    ]
    names = job.variables or fitting or list(data.data_vars)

    roles = "bounds", "climatology", "grid_mapping"
    texts = [str(v.attrs.get(role, "")) for v in data.variables.values() for role in roles]
    grid = set(" ".join(texts).replace(":", " ").split()) & data.data_vars.keys()
    labels = {stem(label, data.variables) for label in (*job.labels, *job.within, str(job.parts))}
    helpers = {
        AREAS,
        *(stem(label, data.variables) for label in (*job.names, *job.compared)),
    } - labels
    helpers = {name for name in helpers if name not in opened.data.coords or name == AREAS}
    values = data.drop_vars({*data.data_vars, *helpers} - {*names, *grid}, errors="ignore")

    # Coordinates that no result lies along would only keep files and states from joining.
    used = {*dims, *(dim for name in names for dim in data.variables[name].dims)}
    used |= {dim for name in grid for dim in data.variables[name].dims[-1:]}
    used.update(gathered_axes(data.variables, used))
    spare = set(values.dims)
    if not (job.variables or job.files[1:] or is_saved):
        spare &= {dim for label in (*job.helpers, AREAS) for dim in _dims_of(label, data)}
    return values.drop_dims(spare - used)


def _anomalies(
    job: Job, values: xr.Dataset, dims: list[Hashable], inputs: dict[str, Any]
) -> xr.Dataset:
    """Fit along time, with the job's weights if they vary in time."""
    every = tuple(values.dims)
    stamps = times_of(values, every, every, inputs.get("times"))
    if stamps is None and len(dims) != 1:
        raise ValueError("--anomalies finds no times in the data; name them with --times")
    along = dims if stamps is None else [d for d in stamps.dims if d in dims] or stamps.dims
    dim = max(along, key=values.sizes.__getitem__)
    sources = [label for label in job.groupby if label in values.variables]
    if job.ragged or (dim not in values.indexes and any(dim in values[n].dims for n in sources)):
        raise ValueError(
            "--anomalies fits one cycle to all the rows, and these hold several series; for each "
            "one's own, use --within, such as --within time.month"
        )
    factors = list(inputs.get("weights", ()))
    factors += (
        [xmoments.error_weights(inputs["errors"], floor=inputs["floor"])] if job.errors else []
    )
    factors = [factor for factor in factors if dim in factor.dims]
    weights = factors or None
    choices = {"trend": job.trend, "harmonics": job.harmonics, "base": job.base_period}
    given = {name: choice for name, choice in choices.items() if choice is not None}
    return values.wmoments.anomalies(
        dim, weights=weights, times=inputs.get("times"), standardize=job.standardize, **given
    )


def _cells(job: Job, data: xr.Dataset, values: Either, is_table: bool) -> Any:
    labels: dict[str, Any] = {label: UniqueGrouper() for label in job.groupby}
    labels |= {name: BinGrouper(edges) for name, edges in job.edges.items()}
    if job.resample:
        name, _, period = job.resample.rpartition("=")
        labels[name] = resampler(_number_or_text(period), _number_or_text(job.offset))
    if labels:
        window = job.window if job.exceeds is None else None
        is_observed = is_table and not job.climatology and window is None
        return values.wmoments.groupby(labels, observed=is_observed, window=window)
    if job.ragged:
        sizes = data[job.ragged]
        return values.wmoments.ragged(sizes if is_table else sizes.drop_vars(job.ragged))
    return values.wmoments


def _number_or_text(text: str | None) -> Any:
    try:
        return float(text or "")
    except ValueError:
        return text


def _inputs(job: Job, data: xr.Dataset, opened: Opened) -> dict[str, Any]:
    factors = [_named(data, name) for name in job.weights]
    factors += [xmoments.cell_weights(data, name) for name in job.cell_weights]
    factors += [data[AREAS]] if job.area_weights else []
    names = {"errors": job.errors, "noise": job.noise, "other": job.other, "times": job.times}
    inputs: dict[str, Any] = {role: _named(data, name) for role, name in names.items() if name}
    if job.period in opened.of_sources:
        inputs["period"] = opened.of_sources[job.period]
    elif job.period in job.helpers:
        inputs["period"] = _named(data, job.period)
    elif job.period:
        inputs["period"] = _number_or_text(job.period)
    if job.clip is not None:
        inputs["clip"] = job.clip
    if job.within:
        inputs["within"] = list(job.within)
    if factors:
        inputs["weights"] = factors
    return inputs | {"weight_kind": job.weight_kind, "floor": job.floor or 0.0}
