"""Presents a summary's estimates as the DataArray or Dataset that the user gets."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmoments._calls.summary import Origin, Summary
from xmoments._cf import attributes, climatology
from xmoments._cf.encoding import MEANINGS, OVER_YEARS, made_storable
from xmoments._cf.units import are_same_units
from xmoments._engine.arrays import FIELD, listed
from xmoments._stats.statistics import COUNT, ROWS, Statistic


def present(summary: Summary, stats: tuple[Statistic, ...], describe: bool) -> Any:
    """Return one statistic in the type of the input, or with `describe` a Dataset of several."""
    keep_attrs = summary.options.keeps_attrs
    kept = _kept(summary)
    rows = summary.options.request(summary.family, stats).rows
    results: dict[Hashable, xr.Variable] = {}
    meanings = {}
    for origin, estimates in zip(summary.origins, summary.variables(), strict=True):
        _require_one_unit(origin, stats)
        for row, (stat, statistic) in enumerate(rows.items()):
            name = origin.name
            if describe:
                name = f"{name}_{stat}" if summary.is_dataset else stat
                if name in results or name in kept.variables or name in kept.dims:
                    raise ValueError(f"the name {listed([name])} is taken; rename what bears it")
            results[name] = _statistic(estimates, row, statistic, origin, keep_attrs)
            if keep_attrs and statistic.share and stat.endswith(("_low", "_high")):
                results[name].attrs["confidence"] = summary.options.confidence  # for `compare`
            meanings[name] = origin.name, stat

    for variable in [*results.values(), *kept.coords.variables.values()]:
        variable.attrs = attributes.without_dangling(variable.attrs, kept.variables)
    if not (describe or summary.is_dataset):
        ((name, variable),) = results.items()
        result = xr.DataArray(variable, kept.coords if kept.variables else None)
        result.name, result.encoding = name, variable.encoding
        return result
    attrs = dict(summary.data.attrs) if keep_attrs else {}
    dataset = xr.Dataset(results | dict(kept.data_vars.variables), kept.coords, attrs)
    dataset.encoding[MEANINGS] = meanings
    return dataset


def present_quantiles(summary: Summary, rows: list[int], levels: Any) -> Any:
    """Return these rows along the dimension `quantile`, or one with that as a scalar."""
    if "quantile" in summary.data.variables or any(
        "quantile" in v.dims for v in summary.variables()
    ):
        raise ValueError("the name 'quantile' is taken; rename what bears it")
    estimates = [v[rows if levels.ndim else rows[0]] for v in summary.variables()]
    dims = [FIELD, *["quantile"] * levels.ndim]
    estimates = [xr.Variable([*dims, *v.dims[levels.ndim :]], v.data[None]) for v in estimates]
    data = summary.data.assign_coords(quantile=levels)
    return present(
        replace(summary, data=data, estimates=tuple(estimates)), (ROWS["quantile"],), False
    )


def _require_one_unit(origin: Origin, rows: tuple[Statistic, ...]) -> None:
    ours = origin.attrs.get("units") if origin.unit is None else str(origin.unit)
    for row in rows:
        _require_one_unit(origin, row.ingredients)
        if row.subtracts and not are_same_units(ours, origin.other_units):
            raise ValueError(
                f"{row.name!r} needs one unit on both sides, but the data is in {ours!r} and other "
                f"in {origin.other_units!r}; convert one"
            )


def _kept(summary: Summary) -> xr.Dataset:
    """Return the coordinates, the grid mappings, and the variables that pass through."""
    if not summary.data.variables and not summary.passed:
        return summary.data
    kept = summary.data.coords.to_dataset()
    if summary.passed:
        kept = kept.assign(summary.passed)
    if remembered := [name for name in kept.coords if name in summary.remembered]:
        bounds = [name for name in remembered if kept[name].ndim]
        kept = kept.reset_coords(remembered).drop_vars(bounds)
    return made_storable(kept) if kept.variables else kept


def _statistic(
    estimates: xr.Variable, row: int, statistic: Statistic, origin: Origin, keep_attrs: bool
) -> xr.Variable:
    dims, data = estimates.dims[1:], estimates.data[row, ...]
    if statistic.original is COUNT:
        data = data.astype(np.int64)
    origin = origin.of_other() if statistic.of_other else origin
    attrs, encoding, partners = {}, {}, origin.partners
    if statistic.is_ordered:
        partners = partners._replace(other_units=estimates.encoding.get("time_units"))
    if keep_attrs:
        attrs = attributes.of_statistic(origin.attrs, origin.name, statistic, partners)
        attrs |= estimates.attrs
        old = attrs.pop("cell_methods", None)
        names = {dim: str(dim) if dim in dims else name for dim, name in origin.over.items()}
        if methods := attributes.cell_methods(old, statistic, names):
            attrs["cell_methods"] = methods
        elif any(dim in climatology.DATE_PARTS for dim in dims):
            encoding[OVER_YEARS] = [
                attributes.methods_over_years(old, statistic, names, is_yearly)
                for is_yearly in (False, True)
            ]
    data = attributes.quantity(data, origin.unit, statistic, partners)
    return xr.Variable(dims, data, attrs, encoding)
