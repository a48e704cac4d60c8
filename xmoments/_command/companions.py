"""The files of `--with`, which lend a job the weights, masks and labels that its data lacks."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import xarray as xr

from xmoments._files.combining import combine
from xmoments._files.data_file import DataFile
from xmoments._files.needs import Needs, read_file
from xmoments._weights.areas import area_measures, area_sources
from xmoments._xarray.arrays import listed
from xmoments._xarray.inputs import matched


class Companions:
    """Finds names in the files, and refuses a file that has none to give."""

    def __init__(self, data: DataFile, files: list[DataFile]) -> None:
        self._data, self._files = data, files
        self._lent: dict[Hashable, list[DataFile]] = {}
        #: Every variable that the job may name.
        self.variables: dict[Hashable, Any] = {
            name: own for file in [*files, data] for name, own in file.variables.items()
        }

    def find(self, names: Iterable[Hashable]) -> None:
        """Note where these variables come from. Coordinates come from the data if it has them."""
        for name in names:
            owners = [file for file in self._files if name in file.variables]
            if owners and name in self._data.data_vars:
                raise ValueError(
                    f"both {self._data} and {owners[0]} have a variable {name!r}, so it isn't "
                    "clear which is meant; rename one, or leave out --with"
                )
            if owners and name not in self._data.variables:
                self._lent[name] = owners

    def find_areas(self, targets: list[Any]) -> tuple[Hashable, ...]:
        """Name the variables that give the areas of these variables' cells."""
        named: list[Hashable] = [*area_measures(targets)] or [
            name
            for file in self._files
            for name, own in file.variables.items()
            if own.attrs.get("standard_name") == "cell_area" or str(name).startswith("areacell")
        ]
        lent = [name for name in named if any(name in file.variables for file in self._files)]
        if len(lent) == 1:
            self.find(lent)
            return (lent[0],)
        sources = area_sources(self.variables, targets)
        self.find(sources)
        return sources

    def lends(self, name: Hashable) -> bool:
        return name in self._lent

    def require_all_used(self) -> None:
        for file in self._files:
            if not any(file in owners for owners in self._lent.values()):
                raise ValueError(
                    f"the job uses nothing from --with {file}; name one of its variables, "
                    f"{listed(file.data_vars)}, in an option such as --weights or --where"
                )

    def read(self, names: list[Hashable], needs: Needs) -> xr.Dataset:
        """Return variables that lie in the same files, joined as data files are."""
        roles = ("numbers", "labels", "measured", "tested")
        only = {role: [name for name in getattr(needs, role) if name in names] for role in roles}
        own = replace(needs, **only, strays=False, reduced=())  # type: ignore[arg-type]
        return combine([read_file(file, own) for file in self._lent[names[0]]], names, ())

    def added_to(self, data: xr.Dataset, names: Iterable[Hashable], needs: Needs) -> xr.Dataset:
        """Return the data with those of these variables that are lent."""
        for name in filter(self.lends, dict.fromkeys(names)):
            role = f"values of {name!r} in {self._lent[name][0]}"
            data = with_matched(data, name, self.read([name], needs)[name], role)
        return data


def with_matched(data: xr.Dataset, name: Hashable, array: xr.DataArray, role: str) -> xr.Dataset:
    """Add a variable with the data's labels, and with its own along dimensions that are new."""
    array = matched(array, data, role)
    coords = {
        key: coord
        for key, coord in array.coords.variables.items()
        if coord.dims and data.sizes.keys().isdisjoint(coord.dims) and key not in data.variables
    }
    if name in coords:
        return data.assign_coords(coords)
    return data.assign({name: array.variable.to_base_variable()}).assign_coords(coords)
