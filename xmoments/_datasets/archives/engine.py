"""The backend behind `xr.open_dataset(path, engine="xmoments")`."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from xmoments._datasets.archives.archive import open_archive


class Engine(xr.backends.BackendEntrypoint):
    """It claims no file, so xarray uses it only when asked to."""

    description = "NetCDF and Zarr, with all that CF calls missing masked, by xmoments"

    def open_dataset(  # type: ignore[override]
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        group: str | None = None,
        missing: float | Iterable[float] = (),
        storage_options: Any = None,
    ) -> xr.Dataset:
        data = open_archive(
            [filename_or_obj],
            group=group,
            missing=missing,
            chunks=None,
            storage_options=storage_options,
        )
        return data.drop_vars(drop_variables or [], errors="ignore")
