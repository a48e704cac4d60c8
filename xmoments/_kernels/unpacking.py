"""Masks and unpacks stored numbers in one pass."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xmoments._kernels.codegen.compiler import kernel
from xmoments._kernels.layout import frozen
from xmoments._kernels.recycling import recycled
from xmoments._stats.arithmetic import Array


def unpacked(
    stored: Array,
    sentinels: Sequence[Any],
    limits: tuple[Any, Any],
    packing: tuple[float, float, float] | None,
    dtype: np.dtype[Any],
) -> Array:
    """Return floats, with NaN for sentinels and beyond limits. float64 must hold what is stored.

    `packing` is a factor, an addend and a divisor.
    If that changes nothing, it is the array that was given.
    """
    low, high = limits
    rules: tuple[Any, ...] = (
        tuple(map(float, sentinels)) or (math.nan,),
        -math.inf if low is None else float(low),
        math.inf if high is None else float(high),
        *map(float, packing or (1.0, -0.0, 1.0)),  # adding 0 would lose the sign of -0
    )
    values = frozen(stored, stored.dtype.type)
    unpack = _kernel_for(rules[-1] != 1, stored.dtype.str, dtype.str, len(rules[0]))
    if stored.dtype == dtype and not packing and not unpack(values, *rules, np.empty(0, dtype)):
        return stored
    out = recycled(stored.shape, dtype)
    unpack(values, *rules, out.reshape(-1))
    return out


@functools.cache
def _kernel_for(divides: bool, *variant: object) -> Callable[..., bool]:
    def unpack(
        values: Array,
        sentinels: Any,
        low: float,
        high: float,
        factor: float,
        addend: float,
        divisor: float,
        out: Array,
    ) -> bool:
        """Fill `out`, unless it is empty, and tell whether any value is missing."""
        is_any: Any = False
        for i in range(len(values)):
            value = np.float64(values[i])
            is_missing = (value < low) | (value > high)
            for j in range(len(sentinels)):
                is_missing |= value == sentinels[j]
            is_any |= is_missing
            if len(out):
                value = value * factor + addend
                out[i] = np.nan if is_missing else value / divisor if divides else value
        return bool(is_any)

    return kernel(unpack, (divides, *variant))
