"""`anomalies` of a DataArray or Dataset."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmoments._cf import attributes
from xmoments._cf.as_read import cleaned
from xmoments._cf.roles import reduced_and_passed
from xmoments._engine.arrays import Labelled, as_numbers, is_lazy, laid_out, listed, split_units
from xmoments._engine.checks import readable
from xmoments._groups.anomalies import fitting, spread
from xmoments._groups.anomalies.terms import Terms, Timing, terms_for, timing_of
from xmoments._groups.base_period import in_base, refusal
from xmoments._labels.inputs import names_in, resolved
from xmoments._labels.names import dims_named
from xmoments._labels.timeline import order_attrs, times_of
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.statistics import STD

#: Like a standard deviation, an anomaly has the units of a difference.
_ANOMALY = replace(STD, title="anomaly", cell_method=None)
_STANDARDIZED = replace(_ANOMALY, title="standardized anomaly", power=None)


def anomalies(
    obj: Labelled,
    dim: Hashable,
    trend: int,
    harmonics: int,
    period: Any,
    other: Any,
    weights: Any,
    times: Any,
    base: Any,
    standardize: bool,
) -> Labelled:
    if len(dims := dims_named(obj, dim)) != 1:
        raise ValueError(f"anomalies are taken along one dimension, not {listed(dims)}")
    (dim,) = dims
    is_several = isinstance(other, list | tuple) and not any(
        isinstance(x, int | float | np.number) for x in other
    )
    others: list[Any] = list(other) if is_several else [] if other is None else [other]
    predictors = [_predictor(own, obj, dim) for own in others]
    given: xr.DataArray = (
        xr.DataArray(1.0) if weights is None else resolved("weights", weights, obj, dims)
    )
    if extra := [name for name in given.dims if name not in obj.dims]:
        raise ValueError(f"the weights lie on {listed(extra)}, which the data lacks")

    def of_variable(variable: xr.Variable, name: Hashable) -> xr.Variable:
        stamps = times_of(obj, variable.dims, dims, times) if dim in variable.dims else None
        stamps = obj[dim] if stamps is None else stamps
        order = [dim, *(other for other in variable.dims if other != dim)]
        timing = timing_of(stamps, trend, harmonics, period)
        timing = timing._replace(times=laid_out(timing.times, stamps.dims, order))
        variable = as_numbers(variable)
        data, unit = split_units(cleaned(variable, name))
        values, w = laid_out(data, variable.dims, order), laid_out(given.data, given.dims, order)
        if base is not None:
            w = w * laid_out(_base_of(stamps, base, timing), stamps.dims, order)
        if standardize and timing.times.size > len(values):
            raise ValueError("standardize needs times that all series share")
        terms = partial(terms_for, trend=trend, harmonics=harmonics, others=predictors)
        rest = laid_out(_residuals(values, w, timing, terms, standardize), order, variable.dims)
        row = _STANDARDIZED if standardize else _ANOMALY
        attrs = attributes.of_statistic(dict(variable.attrs), name, row) | order_attrs(stamps)
        return xr.Variable(variable.dims, attributes.quantity(rest, unit, row), attrs)

    if isinstance(obj, xr.DataArray):
        return xr.DataArray(of_variable(obj.variable, obj.name), obj.coords).rename(obj.name)
    used = [name for own in (*others, weights, times) for name in names_in(own, obj)]
    chosen, _ = reduced_and_passed(obj, dims, (dim, *given.dims), used)
    return obj.assign({name: of_variable(obj.variables[name], name) for name in chosen})


def _base_of(stamps: xr.DataArray, base: Any, timing: Timing) -> Array:
    is_in = in_base(stamps, base)
    if timing.is_year and np.ptp(timing.times.ravel()[is_in]) < timing.period / 4:
        raise refusal(
            stamps, base, "spans under a quarter of a year, too little for a yearly cycle"
        )
    return is_in


def _predictor(argument: Any, obj: Any, dim: Hashable) -> Floats:
    array = resolved("other", argument, obj, (dim,))
    if array.dims != (dim,):
        raise ValueError(f"each predictor must lie on {dim!r} alone, not on {listed(array.dims)}")
    return readable(array.values).astype(float)


def _residuals(
    values: Any,
    weights: Any,
    timing: Timing,
    terms: Callable[[Timing], Terms],
    standardize: bool = False,
) -> Any:
    """The steps lie along the first axis, and all the arrays have the same axes."""
    if not values.size:
        return values.astype(float)
    if timing.times.size > len(values):

        def of_series(x: Array, w: Array, t: Floats) -> Floats:
            return _residuals(x, np.broadcast_to(w, x.shape), timing._replace(times=t), terms)  # type: ignore[no-any-return]

        dims = [f"axis{axis}" for axis in range(values.ndim)]
        arrays = [xr.Variable(dims, own) for own in (values, weights, timing.times)]
        whole = [own.squeeze().set_dims(arrays[0].sizes) for own in arrays]
        rest = xr.apply_ufunc(
            of_series,
            *(own.chunk({dims[0]: -1}) if own.chunks else own for own in whole),
            input_core_dims=[dims[:1]] * 3,
            output_core_dims=[dims[:1]],
            vectorize=True,
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"allow_rechunk": True},
        )
        return rest.transpose(*dims).data
    shared = terms(timing._replace(times=timing.times.ravel()))
    phases = None
    if standardize:
        t = timing.times.ravel()
        phases = (t / timing.period % 1).clip(max=1 - 1e-12) if timing.period else np.zeros(len(t))
    if is_lazy(values) or is_lazy(weights):
        from xmoments._groups.anomalies.graph import residuals

        return residuals(values, shared, weights, phases)
    fit = fitting.solved(fitting.sums_of(values, shared.columns, weights), shared.asked + 1)
    rest = fitting.less_fit(values, shared.columns, weights, fit)
    if phases is None:
        return rest
    return spread.divided(rest, phases, spread.spread_in_bins(values, rest, weights, phases))
