"""`base=`: the steps that make a climatology."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._stats.arithmetic import Array


def in_base(stamps: xr.DataArray, base: Any) -> Array:
    """Tell which of some times `sel` picks. They may come in any order."""
    if stamps.ndim != 1:
        raise ValueError(
            f"base needs times that all series share, and {stamps.name!r} are their own"
        )
    index = stamps.variable.compute().to_index()
    is_known = ~pd.isna(index)
    if base is None or np.asarray(base).dtype == bool:
        is_in = is_known & np.asarray(True if base is None else base)
    else:
        places = xr.DataArray(
            np.flatnonzero(is_known), {"time": index[is_known].rename(None)}, "time"
        )
        is_in = np.zeros(len(index), bool)
        try:
            is_in[places.sortby("time").sel(time=getattr(base, "values", base))] = True
        except (KeyError, TypeError, ValueError) as error:
            raise refusal(stamps, base, f"can't be selected ({error})") from None
    if base is not None and not is_in.any():
        raise refusal(stamps, base, "holds no step")
    return np.asarray(is_in)


def refusal(stamps: xr.DataArray, base: Any, fault: str) -> ValueError:
    index = stamps.variable.compute().to_index().dropna()
    named = f" {base!r}" if isinstance(base, slice | str) else ""
    span = f"runs from {index.min()} to {index.max()}" if len(index) else "has no times"
    return ValueError(f"the base period{named} {fault}; the data {span}")
