"""Has HDF5 and Zarr keep their own checksums of a saved state."""

from typing import Any

import numpy as np
import xarray as xr

from xmoments._engine.arrays import is_lazy

#: HDF5 has checksums only for arrays, so this one repeats the scalars, in the order of their names.
_SCALARS = "xmoments_scalars"


def with_checksums(stored: xr.Dataset, suffix: str) -> xr.Dataset:
    """Return the stored form, ready to be written in the format that a file's suffix names."""
    stored = stored.copy()
    if suffix == ".zarr":
        from zarr.codecs import Crc32cCodec, ZstdCodec

        for variable in stored.variables.values():
            variable.encoding["compressors"] = ZstdCodec(), Crc32cCodec()
        return stored
    if scalars := _scalars(stored):
        copies: Any = np.stack([own.data for own in scalars])
        stored[_SCALARS] = f"{_SCALARS}_step", copies.rechunk(-1) if is_lazy(copies) else copies
    for variable in stored.variables.values():
        if variable.ndim and variable.size and variable.dtype.kind in "iuf":
            variable.encoding["fletcher32"] = True
    return stored


def require_sound_scalars(stored: xr.Dataset) -> None:
    """Raise as a reader would, unless the scalars equal their copies."""
    if _SCALARS in stored.variables:
        scalars = [own.values for own in _scalars(stored)]
        if not np.array_equal(scalars, stored[_SCALARS].values, equal_nan=True):
            raise OSError("a sum differs from its copy")


def _scalars(stored: xr.Dataset) -> list[xr.Variable]:
    variables = (stored.variables[name] for name in sorted(stored.variables, key=str))
    return [own for own in variables if not own.ndim and own.dtype == np.float64]
