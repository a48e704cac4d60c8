"""Checks inputs on their way to the kernels, and brings them to the dtypes that those read."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from xmoments._stats.arithmetic import Array

#: A negative weight this small, beside the largest, is rounding error: cos(90°) in float32.
_ROUNDING = 1e-6
_SMALLEST = np.finfo(float).smallest_normal

_NEGATIVE = (
    "a value that is present has a negative weight, {:g}. Mask such points or, if it is rounding "
    "error, use weights.clip(min=0)."
)
_INFINITE = (
    "a value that is present has an infinite weight. Error bars that are zero or negative give "
    "such weights: mask those points, or set error_weights(..., floor=...)."
)
_ERRORS = (
    "a value that is present has an error bar of {:g}, and so an infinite weight. Mask the points "
    "whose errors are negative or zero or, for the latter, set a floor."
)
#: What netCDF puts in a float that was never written. xarray leaves it in.
_UNWRITTEN = 9.969209968386869e36
_FILL = (
    "a point that is used has {:g} among its NAME, which is netCDF's mark for a value that was "
    "never written. Open the file with xmoments.open_archive, or mask it with x.where(x < 1e36)."
)
_NOISE = "a point that is used has a noise of {:g}; it must be finite, and zero or more."


class TooLargeError(ValueError):
    """A task would have to hold more points than it may."""


def as_numpy(array: Any) -> Array:
    """Return NumPy's own kind of array, masked if this one is, and without astropy's unit."""
    if type(array) is np.ndarray:
        return array
    try:
        plain = np.asarray(getattr(array, "unmasked", array))
    except (RuntimeError, TypeError):  # sparse arrays, and those on a GPU
        plain = None
    if plain is None or plain.shape != getattr(array, "shape", plain.shape):
        kind = f"{type(array).__module__.partition('.')[0]}.{type(array).__name__}"
        raise TypeError(f"arrays and their chunks must be NumPy's, not {kind}; convert them first")
    is_masked = hasattr(array, "unmasked") or np.ma.isMaskedArray(array)
    return np.ma.masked_array(plain, np.asarray(array.mask)) if is_masked else plain


def as_declared(shape: tuple[int, ...], block: Any, dtype: np.dtype[Any]) -> Array:
    """Return a Dask block, unless it isn't what its array says. Kernels check no bounds."""
    block = as_numpy(block)
    kinds = {"real" if either.kind in "biuf" else either.kind for either in (block.dtype, dtype)}
    if block.shape != shape or (len(kinds) > 1 and not kinds <= set("OUST")):
        raise ValueError(
            f"a block of a Dask array was declared as {dtype} of shape {shape}, but is "
            f"{block.dtype} of shape {block.shape}; correct the dtype or chunks that were given "
            "to map_blocks or from_delayed"
        )
    return block


def unbroadcast(array: Array, axes: Iterable[int]) -> Array:
    """Return an array with length one along those of these axes on which it only repeats."""
    if np.ma.isMaskedArray(array):
        return array
    repeated = {axis for axis in axes if not array.strides[axis] and array.size}
    if not repeated:
        return array
    return array[(*(slice(1 if axis in repeated else None) for axis in range(array.ndim)), ...)]


def is_readable(array: Array) -> bool:
    """Tell whether a kernel can read this array where it lies."""
    return array.dtype in (np.float64, np.float32) and not np.ma.isMaskedArray(array)


def readable(array: Array) -> Array:
    """Return native float32 or float64, with NaN for masked entries and durations in days."""
    if is_readable(array):
        return np.asarray(array)
    plain = np.asarray(array)
    with np.errstate(all="ignore"):
        is_duration = plain.dtype.kind == "m"
        floats = np.asarray(plain / np.timedelta64(1, "D") if is_duration else plain, np.float64)
    return np.where(np.ma.getmask(array), np.nan, floats) if np.ma.is_masked(array) else floats


def tolerance_of(weights: Array) -> Callable[[], float]:
    """Return a function for the size under which these weights count as zero when negative."""

    known: list[float] = []

    def tolerance() -> float:
        if not known:
            floats = readable(weights)
            known.append(_ROUNDING * float(np.max(floats, where=np.isfinite(floats), initial=0)))
        return known[0]

    return tolerance


def _has_negative(weights: Array) -> bool:
    return bool(np.fmin.reduce(weights, axis=None, initial=0) < 0)


def without_rounding(weights: Array, tolerance: Callable[[], float] | None = None) -> Array:
    """Return readable weights, with zero for negative ones that are only rounding error."""
    weights = readable(weights)
    if not _has_negative(weights):
        return weights
    limit = np.float64((tolerance or tolerance_of(weights))())
    return np.where((weights < 0) & (weights > -limit), 0, weights)


def without_bad_points(
    inputs: Mapping[str, Array], tolerance: Callable[[], float], wanted: Array | bool = True
) -> dict[str, Array]:
    """Return readable inputs that no kernel refuses; raise if a wanted point has a bad one."""
    inputs = {name: readable(array) for name, array in inputs.items()}
    if _are_good(inputs):
        return inputs
    weights = inputs["weights"] = without_rounding(inputs["weights"], tolerance)
    faults = [("weights", weights < 0, _NEGATIVE), ("weights", np.isinf(weights), _INFINITE)]
    if (errors := inputs.get("errors")) is not None:
        faults.append(("errors", (errors < 0) | (_variance(errors, inputs) < _SMALLEST), _ERRORS))
    if (noise := inputs.get("noise")) is not None:
        faults.append(("noise", (noise < 0) | np.isinf(noise), _NOISE))
    for name, array in inputs.items():
        faults.append((name, array == _UNWRITTEN, _FILL.replace("NAME", name)))
    used = wanted & (weights != 0) & (True if errors is None else errors != np.inf)
    for array in inputs.values():
        used = used & ~np.isnan(array)
    for name, bad, message in faults:
        if (fatal := bad & used).any():
            raise ValueError(
                message.format(np.broadcast_to(inputs[name], fatal.shape)[fatal].min())
            )
    for name, bad, _ in faults:
        if bad.any():
            inputs[name] = np.where(bad, np.nan, inputs[name])
    return inputs


def has_unwritten(array: Array) -> bool:
    """Tell whether a readable array holds netCDF's default fill value."""
    reaches_it = np.fmax.reduce(array, axis=None, initial=0) >= _UNWRITTEN
    return bool(reaches_it and (array == _UNWRITTEN).any())


def _variance(errors: Any, inputs: Mapping[str, Array]) -> Any:
    with np.errstate(all="ignore"):
        return np.square(errors, dtype=float) + inputs["floor"].flat[0]


def _are_good(inputs: Mapping[str, Array]) -> bool:
    """Tell from their extremes alone that no point is bad."""
    if any(map(has_unwritten, inputs.values())):
        return False
    for array in (inputs[name] for name in ("weights", "noise") if name in inputs):
        if _has_negative(array) or np.fmax.reduce(array, axis=None, initial=0) == np.inf:
            return False
    if "errors" not in inputs:
        return True
    least = np.fmin.reduce(inputs["errors"], axis=None, initial=np.inf)
    return bool(least >= 0 and _variance(least, inputs) >= _SMALLEST)
