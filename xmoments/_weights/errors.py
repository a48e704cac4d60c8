"""Weights from error bars."""

from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmoments._cf.as_read import cleaned
from xmoments._cf.attributes import inverse_square
from xmoments._cf.units import sigmas_in, units_of_errors
from xmoments._engine.arrays import elementwise, is_numeric, split_units
from xmoments._engine.checks import readable
from xmoments._labels.inputs import floor_of
from xmoments._stats.arithmetic import Array, Floats


def error_weights(errors: xr.DataArray | ArrayLike, *, floor: float = 0.0) -> xr.DataArray:
    """Return 1 / (errors² + floor²).

    The errors may be a plain array too, whose weights are then matched as one is.
    NaN stays NaN. A negative error, or zero with no floor, gives inf, which the statistics refuse
    where a value is present. A floor keeps a few tiny error bars from taking all the weight.

    Examples
    --------
    >>> xmoments.error_weights(xr.DataArray([0.5, 0.0, np.nan]), floor=0.5).values
    array([ 2.,  4., nan])
    """
    if isinstance(errors, xr.Dataset):
        raise TypeError("errors must be one variable, not a Dataset")
    errors = errors if isinstance(errors, xr.DataArray) else xr.DataArray(errors)
    if not is_numeric(errors):
        raise TypeError(f"errors must be real numbers, not {errors.dtype}")
    data = split_units(cleaned(errors.variable, errors.name))[0]
    floor = floor_of(floor, errors.data)
    weights = elementwise(
        partial(_inverse_variance, floor=floor, sigmas=sigmas_in(errors)), np.float64, data
    )
    units = inverse_square(units_of_errors(errors, None))
    return xr.DataArray(
        weights, errors.coords, errors.dims, "weights", {"units": units} if units else {}
    )


def _inverse_variance(errors: Array, floor: float, sigmas: float) -> Floats:
    errors = readable(errors)
    with np.errstate(all="ignore"):
        weights = np.asarray(np.square(errors, dtype=np.float64))
        if sigmas != 1:
            weights /= sigmas * sigmas
        if floor:
            weights += floor * floor
        np.reciprocal(weights, out=weights)
    weights[errors < 0] = np.inf
    return weights
