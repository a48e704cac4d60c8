"""Reads what a job on arrays needs of its files, as one lazy Dataset."""

import contextlib
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import xarray as xr

from xmoments._command import roles
from xmoments._command.companions import Companions, with_matched
from xmoments._command.job import AREAS, Job
from xmoments._command.names import label_variable
from xmoments._command.opening_files import each_file
from xmoments._command.picking import Selection, all_of, is_axis, mask_of, restricted
from xmoments._files.as_stored import open_stored
from xmoments._files.combining import alike, combine, with_steps
from xmoments._files.data_file import DataFile
from xmoments._files.ensemble import as_members
from xmoments._files.needs import Needs, read_file
from xmoments._files.stash import Stash
from xmoments._storage.reading import is_store
from xmoments._storage.remote import Location
from xmoments._weights.areas import areas_from
from xmoments._xarray.attributes import referenced


class Loaded(NamedTuple):
    data: xr.Dataset
    #: The variables to reduce.
    targets: list[Hashable]
    #: The files that hold some of what is selected.
    files: list[DataFile]


def load(job: Job, for_state: bool, stash: Stash | None) -> Loaded:
    """Open, check, select and join the files. Small ones are copied to the stash."""
    with contextlib.ExitStack() as stack:
        first = stack.enter_context(open_stored(job.files[0], job.group))
        lending = Companions(first, [stack.enter_context(open_stored(p)) for p in job.companions])
        needs = roles.needs_of(job, first, lending)
        targets = roles.targets_of(job, first, needs)
        areas = roles.area_variables(job, lending, [first.variables[name] for name in targets])
        lending.require_all_used()
    # Coordinates that no result lies along would only keep files and states from joining.
    strays = not (job.variables or job.files[1:] or for_state)
    needs = replace(needs, measured=[*needs.measured, *areas], strays=strays)
    if len(areas) == 1:
        needs = replace(needs, tested=[*needs.tested, *areas])  # which masks its sentinels

    selection = Selection(job)
    pairs = each_file(partial(_read, job, needs, stash), job.files)
    files = [picked for _, picked in pairs if picked]
    if not files:
        for whole, _ in pairs:
            selection.on_axes(whole)
        raise selection.nothing()
    data = _joined(job, files, needs, targets)
    data = lending.added_to(
        data, [n for n in needs.names if n not in areas or n in job.names], needs
    )
    if areas:
        found = _areas(areas, [whole for whole, picked in pairs if picked], data, lending, needs)
        data = with_matched(data, AREAS, found, "cell areas")
        data = data.drop_vars([n for n in areas if n in data.data_vars and n not in job.names])

    masking = [
        n for n in job.selected if not is_axis(job, label_variable(n, data.variables), files[0])
    ]
    masks = mask_of(job, data, selection, masking)
    if masking and not all_of(masks[: len(masking)]).any():
        raise selection.nothing()
    return Loaded(*restricted(job, data, targets, masks), files)


def _read(
    job: Job, needs: Needs, stash: Stash | None, paths: Sequence[Location]
) -> list[tuple[DataFile, DataFile | None]]:
    """Return each file, and what is selected of it.

    Each step is done for them all before the next, which keeps its code in the processor's cache.
    """
    with contextlib.ExitStack() as stack:
        stored = [stack.enter_context(open_stored(path, job.group)) for path in paths]
        numbers = [[*roles.targets_of(job, file, needs), *needs.numbers] for file in stored]
        files = list(map(read_file, stored, (replace(needs, numbers=own) for own in numbers)))
        for file in files:
            roles.require_dates(job, file)
        files = [with_steps(file, job.dims) for file in files]
        picked = list(map(Selection(job).on_axes, files))
        return [
            (file, own and _stashed(own, stash)) for file, own in zip(files, picked, strict=True)
        ]


def _stashed(file: DataFile, stash: Stash | None) -> DataFile:
    if not stash or is_store(file.path):
        return file
    # The corners of a grid are large, and only the first file's are read.
    grids = (variable for variable in file.variables.values() if variable.ndim > 1)
    copied = file.variables.keys() - {name for own in grids for name in referenced(own, "bounds")}
    return file.assign({name: stash.keep(file.variables[name]) for name in copied})


def _joined(job: Job, files: list[DataFile], needs: Needs, targets: list[Hashable]) -> xr.Dataset:
    held = files[0].variables
    bounds = [
        b for name in needs.measured if name in held for b in referenced(held[name], "bounds")
    ]
    needed = [name for name in (*targets, *needs.names, *bounds) if name in held]
    if job.concat_dim:
        own = [
            name for name in (*targets, *needs.numbers, *needs.tested) if name not in needs.measured
        ]
        files = as_members(files, job.concat_dim, needed, own)
    return combine(files, needed, needs.reduced)


def _areas(
    sources: tuple[Hashable, ...],
    files: list[DataFile],
    data: xr.Dataset,
    lending: Companions,
    needs: Needs,
) -> xr.DataArray:
    if lending.lends(sources[0]):
        return areas_from(lending.read(list(sources), needs), sources)
    # Cells without bounds end halfway to their neighbours, which `--sel` may have cut away.
    dims = {dim for name in sources for dim in files[0].variables[name].dims}
    is_one_grid = all(alike(files[0], file, dim) for file in files for dim in dims)
    is_cut = any(files[0].sizes[dim] > data.sizes[dim] for dim in dims)
    return areas_from(files[0].dataset() if is_cut and is_one_grid else data, sources)
