"""`anomalies` of a DataArray or Dataset."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xmoments._anomalies import fitting
from xmoments._anomalies.terms import Terms, terms_for
from xmoments._families.arithmetic import Floats
from xmoments._families.statistics import STATISTICS
from xmoments._numpy.checks import readable
from xmoments._xarray import attributes
from xmoments._xarray.arrays import Labelled, as_numbers, is_lazy, laid_out, listed, split_units
from xmoments._xarray.as_read import cleaned
from xmoments._xarray.inputs import name_of, resolved
from xmoments._xarray.names import dims_named
from xmoments._xarray.roles import reduced_and_passed

#: Like a standard deviation, an anomaly has the units of a difference.
_ANOMALY = STATISTICS["std"]._replace(title="anomaly", cell_method=None)


def anomalies(
    obj: Labelled, dim: Hashable, trend: int, harmonics: int, period: Any, other: Any, weights: Any
) -> Labelled:
    if len(dims := dims_named(obj, dim)) != 1:
        raise ValueError(f"anomalies are taken along one dimension, not {listed(dims)}")
    (dim,) = dims
    is_several = isinstance(other, list | tuple) and not any(
        isinstance(x, int | float | np.number) for x in other
    )
    others: list[Any] = list(other) if is_several else [] if other is None else [other]
    terms = terms_for(
        obj[dim], trend, harmonics, period, [_predictor(own, obj, dim) for own in others]
    )
    given: xr.DataArray = (
        xr.DataArray(1.0) if weights is None else resolved("weights", weights, obj, dims)
    )
    if extra := [name for name in given.dims if name not in obj.dims]:
        raise ValueError(f"the weights lie on {listed(extra)}, which the data lacks")

    if isinstance(obj, xr.DataArray):
        variable = _of_variable(obj.variable, obj.name, dim, terms, given)
        return xr.DataArray(variable, obj.coords).rename(obj.name)
    used = [name_of(array, obj) for array in (*others, weights) if array is not None]
    chosen, _ = reduced_and_passed(obj, dims, (dim, *given.dims), used)
    return obj.assign({n: _of_variable(obj.variables[n], n, dim, terms, given) for n in chosen})


def _predictor(argument: Any, obj: Any, dim: Hashable) -> Floats:
    array = resolved("other", argument, obj, (dim,))
    if array.dims != (dim,):
        raise ValueError(f"each predictor must lie on {dim!r} alone, not on {listed(array.dims)}")
    return readable(array.values).astype(float)


def _of_variable(
    variable: xr.Variable, name: Hashable, dim: Hashable, terms: Terms, weights: xr.DataArray
) -> xr.Variable:
    variable = as_numbers(variable)
    data, unit = split_units(cleaned(variable, name))
    order = [dim, *(other for other in variable.dims if other != dim)]
    values, w = laid_out(data, variable.dims, order), laid_out(weights.data, weights.dims, order)
    if not variable.size:
        rest = values.astype(float)
    elif is_lazy(values) or is_lazy(w):
        from xmoments._anomalies.graph import residuals

        rest = residuals(values, terms, w)
    else:
        fit = fitting.solved(fitting.sums_of(values, terms.columns, w), terms.asked + 1)
        rest = fitting.less_fit(values, terms.columns, fit)
    attrs = attributes.of_statistic(dict(variable.attrs), name, _ANOMALY)
    rest = attributes.quantity(laid_out(rest, order, variable.dims), unit, _ANOMALY)
    return xr.Variable(variable.dims, rest, attrs)
