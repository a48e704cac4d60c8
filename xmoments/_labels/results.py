"""Presents a summary's estimates as the DataArray or Dataset that the user gets."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xmoments._algebra.statistics import STATISTICS
from xmoments._labels import attributes
from xmoments._labels.arrays import is_lazy, listed
from xmoments._labels.summary import Origin, Summary

_TIME_ENCODING = ("units", "calendar", "dtype", "_FillValue")


def present(summary: Summary, stats: tuple[str, ...], keep_attrs: bool, describe: bool) -> Any:
    """Return one statistic in the type of the input, or with `describe` a Dataset of several."""
    coords = summary.data.coords.to_dataset().copy()
    results: dict[Hashable, xr.Variable] = {}
    for origin, estimates in zip(summary.origins, summary.variables(), strict=True):
        for row, stat in enumerate(stats):
            name = origin.name
            if describe:
                name = f"{name}_{stat}" if summary.is_dataset else stat
                if (
                    name in results
                    or name in summary.passed
                    or name in {*coords.coords, *coords.dims}
                ):
                    raise ValueError(f"the name {listed([name])} is taken; rename what bears it")
            results[name] = _statistic(estimates, row, stat, origin, keep_attrs)

    as_dataset = describe or summary.is_dataset
    passed = {name: variable.copy(deep=False) for name, variable in summary.passed.items()}
    names = {*coords.variables, *passed}
    for variable in results.values():
        variable.attrs = attributes.without_dangling(variable.attrs, names)
    for name, variable in coords.variables.items():
        variable.attrs = attributes.without_dangling(variable.attrs, names)
        _make_storable(variable, name in coords.xindexes, names)
    for variable in passed.values():
        _make_storable(variable, False, names)

    if not as_dataset:
        ((name, variable),) = results.items()
        result = xr.DataArray(variable, coords.coords)
        result.name = name
        return result
    return xr.Dataset(
        results | passed, coords.coords, dict(summary.data.attrs) if keep_attrs else {}
    )


def _statistic(
    estimates: xr.Variable, row: int, stat: str, origin: Origin, keep_attrs: bool
) -> xr.Variable:
    statistic, dims, data = STATISTICS[stat], estimates.dims[1:], estimates.data[row, ...]
    if stat == "count":
        data = data.astype(np.int64)
    attrs = {}
    if keep_attrs:
        attrs = attributes.of_statistic(origin.attrs, origin.name, statistic)
        names = {dim: str(dim) if dim in dims else name for dim, name in origin.over.items()}
        if methods := attributes.cell_methods(attrs.pop("cell_methods", None), statistic, names):
            attrs["cell_methods"] = methods
    return xr.Variable(dims, attributes.quantity(data, origin.unit, statistic), attrs)


def _make_storable(variable: xr.Variable, indexed: bool, present: Collection[Hashable]) -> None:
    """Drop what a source's file format asked for, and even out chunks for Zarr."""
    old = variable.encoding
    kept = _TIME_ENCODING if "units" in old else ()
    variable.encoding = {key: old[key] for key in kept if key in old}
    if old.get("bounds") in present:
        variable.encoding["bounds"] = old["bounds"]
    if not indexed and variable.chunks is not None and is_lazy(variable.data):
        from xmoments import _chunks

        variable.data = _chunks.regular(variable.data)
