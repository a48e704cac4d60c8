"""`features`: statistics of the same points under several weightings, as the columns of a table."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmoments._calls.carrying import carried_along
from xmoments._calls.options import statistics_named
from xmoments._calls.plan import Plan, Table, plan_of
from xmoments._calls.reducing import summarize
from xmoments._calls.results import present
from xmoments._calls.summary import Summary
from xmoments._cf.encoding import MEANINGS
from xmoments._engine.arrays import Dims, listed
from xmoments._groups import groupers
from xmoments._groups.groups import Groups, Unlabelled
from xmoments._groups.numbering import array_of, distinct
from xmoments._groups.sources import at_points, of_groups
from xmoments._labels import timeline
from xmoments._labels.names import nearest, variable_named
from xmoments._stats.functions import row_of_function
from xmoments._stats.refusals import reason_against
from xmoments._stats.statistics import COUNT, NAMED, Statistic, with_number

#: Each prefix, with the keyword that it needs and the words that titles begin with.
_PREFIXES = {
    "weighted_": ("errors", "weighted"),
    "intrinsic_": ("errors", "intrinsic"),
    "phase_": ("period", "phase-weighted"),
}
_USUAL = """count duration mean median min max range std mad iqr skew kurtosis eta beyond1std
max_slope weighted_mean weighted_mean_error intrinsic_std reduced_chi2 stetson_j stetson_k
phase_mean phase_std phase_skew phase_kurtosis"""
#: More can only be a mistake.
MOST_BANDS = 256


class _Column(NamedTuple):
    name: str
    prefix: str
    row: Statistic


def features(
    obj: xr.DataArray,
    cells: Groups,
    dim: Dims,
    stats: Any,
    keywords: dict[str, Any],
    bands: Any,
    keep: Any,
    stderr: bool,
) -> xr.Dataset:
    """Return the table. The keywords are those that `describe` has too."""
    plan = plan_of(obj, cells, dim, [COUNT], keywords)
    codes, labels = None, [None]
    if bands is not None:
        plan, codes, labels = _with_bands(plan, bands)
    wanted = _usual(plan) if stats is None else _listed(stats)
    mixed = [own for own in wanted if callable(own) and _mixes_weightings(own)]
    asked = [own for own in wanted if own not in mixed]
    asked += [name for function in mixed for name in inspect.signature(function).parameters]
    columns = [_column(own, plan) for own in dict.fromkeys(asked)]

    # Columns that are weighted alike share one request. Weights come first, whose sort serves all.
    by_weighting: dict[tuple[str, bool], list[_Column]] = {}
    for column in sorted(columns, key=lambda column: not column.prefix):
        has_error = bool(stderr and column.row.scale)
        by_weighting.setdefault((column.prefix, has_error), []).append(column)
    weightings = tuple(_weighting(plan, *key, own) for key, own in by_weighting.items())
    carried = carried_along(plan, [] if keep is None else _listed(keep))
    table = Table(weightings, codes, len(labels), carried.of_points)
    summary, _ = summarize(replace(plan, table=table))

    result, row = {}, 0
    for label in labels:
        found: dict[str, xr.DataArray] = {}
        for weighting, own in zip(weightings, by_weighting.values(), strict=True):
            found |= _presented(summary, weighting, own, row)
            row += len(weighting.request)
        found |= {function.__name__: _of_columns(function, found) for function in mixed}
        for name in (getattr(own, "__name__", own) for own in wanted):
            for key in filter(found.__contains__, [name, f"{name}_stderr"]):
                result[key if label is None else f"{key}_{label}"] = _in_band(found[key], label)
    return _joined(carried.columns(summary.estimates[0][row:]), result, obj.name)


def _listed(given: Any) -> list[Any]:
    is_one = isinstance(given, str | xr.DataArray) or not isinstance(given, Iterable)
    return [given] if is_one else list(given)


def _usual(plan: Plan) -> list[str]:
    """Return the default features, less those that the call has nothing to make from."""
    reduced, _ = plan.dims_to_reduce()
    dims = tuple(plan.obj.dims)
    has_times = timeline.times_of(plan.obj, dims, reduced, plan.times) is not None
    names = []
    for name in _USUAL.split():
        prefix, row = _parsed(name)
        if _lacking(prefix, plan) is None and (has_times or not row.is_ordered):
            names.append(name)
    return names


def _parsed(name: Any) -> tuple[str, Statistic]:
    prefix = next((own for own in _PREFIXES if str(name).startswith(own)), "")
    rest = str(name).removeprefix(prefix)
    if not (row := NAMED.get(rest) or with_number(rest)):
        known = [own + plain for own in ("", *_PREFIXES) for plain in (*NAMED, "beyond1std")]
        raise ValueError(f"unknown feature {name!r}; {nearest(name, known)}")
    needs_errors = reason_against(row, {"no errors"}) is not None
    return "weighted_" if needs_errors and not prefix else prefix, row


def _lacking(prefix: str, plan: Plan) -> str | None:
    given = {"errors": "errors" in plan.options.inputs, "period": plan.period is not None}
    return _PREFIXES[prefix][0] if prefix and not given[_PREFIXES[prefix][0]] else None


def _column(name: Any, plan: Plan) -> _Column:
    if callable(name):
        row = row_of_function(name)
        return _Column(row.name, "", row)
    prefix, row = _parsed(name)
    if keyword := _lacking(prefix, plan):
        raise ValueError(f"{name!r} needs {keyword}= or --{keyword}")
    return _Column(name, prefix, row)


def _mixes_weightings(function: Callable[..., Any]) -> bool:
    """Tell whether a user's function must be made from finished columns, and so has no error."""
    has_name = getattr(function, "__name__", "").isidentifier()
    return has_name and any(_parsed(name)[0] for name in inspect.signature(function).parameters)


def _of_columns(function: Callable[..., Any], found: dict[str, xr.DataArray]) -> xr.DataArray:
    names = list(inspect.signature(function).parameters)

    def called(*arrays: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(**dict(zip(names, map(np.array, arrays), strict=True)))

    arrays = map(found.__getitem__, names)
    return xr.apply_ufunc(
        called, *arrays, dask="parallelized", output_dtypes=[float], keep_attrs=False
    )


def _weighting(plan: Plan, prefix: str, has_error: bool, columns: list[_Column]) -> Plan:
    """Return the plan of the `describe` or the `jackknife` that would give these columns."""
    bars = plan.options.inputs.get("errors")
    options = replace(
        plan.options,
        inputs={"weighted_": {"errors": bars}, "intrinsic_": {"noise": bars}}.get(prefix, {}),
        floor=0.0,
        jackknife=has_error,
        independent=has_error and prefix == "phase_",
    )
    rows = statistics_named([column.row for column in columns], options)
    period = plan.period if prefix == "phase_" else None
    return replace(plan, options=options, statistics=rows, period=period)


def _with_bands(plan: Plan, bands: Any) -> tuple[Plan, Unlabelled, list[Any]]:
    """Return each point's band as a code, and the names of those that occur."""
    obj, cells = plan.obj, plan.cells
    assert isinstance(cells, Groups)
    array = bands if isinstance(bands, xr.DataArray) else variable_named(obj, bands, "bands")
    if set(array.dims) - set(obj.dims) and (by_group := of_groups(cells, array, "bands")):
        of_each, index = distinct(np.asarray(by_group[1].data))
        codes = at_points(by_group[0], of_each, -1)
    else:
        labels = groupers.by_labels(obj, groupers.requests(bands, {}))
        (result,) = labels.results
        codes = Unlabelled(result.codes.dims, array_of(result.codes.data))
        index = labels.coords[result.name].to_index() if labels.coords else range(result.size)
        reduced, _ = plan.dims_to_reduce()
        if array.ndim == 1 and array.dims[0] not in reduced:  # a dimension of bands
            plan = replace(plan, dim=(*reduced, *array.dims))
    if not 0 < len(index) <= MOST_BANDS:
        raise ValueError(f"bands has {len(index):,} different labels; it takes 1 to {MOST_BANDS}")
    return plan, codes, [own.decode() if isinstance(own, bytes) else own for own in index]


def _presented(
    summary: Summary, plan: Plan, columns: list[_Column], first: int
) -> dict[str, xr.DataArray]:
    """Return the columns of one weighting, whose rows begin at `first`."""
    (estimates,), (origin,) = summary.estimates, summary.origins
    if "errors" not in plan.options.inputs:
        origin = replace(origin, error_units=None)
    rows = estimates[first : first + len(plan.request)]
    own = replace(
        summary, estimates=(rows,), origins=(origin,), options=plan.options, family=plan.family
    )
    described, found = present(own, plan.statistics, describe=True), {}
    for name, prefix, row in columns:
        for suffix in ("", "_stderr") if plan.options.jackknife else ("",):
            array = found[name + suffix] = described[row.name + suffix].copy(deep=False)
            if name != row.name and "long_name" in array.attrs:
                title = f"{_PREFIXES[prefix][1]} {row.title}"
                array.attrs["long_name"] = array.attrs["long_name"].replace(row.title, title, 1)
            if array.attrs.get("ordered_by") and not (
                row.is_ordered or suffix or plan.period is not None
            ):
                del array.attrs["ordered_by"]
    return found


def _in_band(array: xr.DataArray, label: Any) -> xr.DataArray:
    if label is None or "long_name" not in array.attrs:
        return array
    return array.assign_attrs(long_name=f"{array.attrs['long_name']} in band {label}")


def _joined(
    carried: dict[Any, xr.Variable], columns: dict[str, xr.DataArray], name: Any
) -> xr.Dataset:
    first = next(iter(columns.values()))
    coords = first.coords.to_dataset()
    carried = {key: own for key, own in carried.items() if key not in coords.xindexes}
    if clashes := [key for key in columns if key in carried or key in coords.variables]:
        raise ValueError(f"the name {listed(clashes)} is taken; rename what bears it")
    variables = carried | {key: array.variable for key, array in columns.items()}
    table = xr.Dataset(variables, coords.drop_vars(carried, errors="ignore").coords)
    table.encoding[MEANINGS] = {key: (name, key) for key in variables}
    return table
