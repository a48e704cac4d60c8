"""`open_archive`: takes files through reading, selecting and joining, to one lazy Dataset."""

import hashlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmoments._cf.as_read import FAULT
from xmoments._cf.attributes import axis_of
from xmoments._datasets.archives.data_file import DataFile
from xmoments._datasets.archives.ensemble import as_members, as_step, as_steps_in_time, by_own_times
from xmoments._datasets.archives.joining import joined
from xmoments._datasets.archives.layouts import out_of_reach
from xmoments._datasets.archives.lazy_arrays import cached, is_unread, without_mark
from xmoments._datasets.archives.merging import by_variable, merged
from xmoments._datasets.archives.reading import ReadOptions, read_file
from xmoments._datasets.archives.selection import Selections, Wanted, nothing_selected, select
from xmoments._engine.arrays import listed
from xmoments._files.dates import counts_time
from xmoments._files.decoding import sentinels_of
from xmoments._files.locations import Options, Paths, for_each, locations
from xmoments._groups.links import links_in
from xmoments._kernels.garbage import without_collection
from xmoments._labels.names import require_known, split_label
from xmoments._labels.timeline import named_times
from xmoments._weights.areas import WHOLE_AXIS


def open_archive(
    paths: Paths,
    *,
    variables: str | Iterable[Hashable] | None = None,
    sel: Selections = None,
    concat_dim: Hashable | None = None,
    group: str | None = None,
    missing: float | Iterable[float | str] = (),
    chunks: Any = "auto",
    storage_options: Options = None,
) -> xr.Dataset:
    """Open NetCDF files or Zarr stores as one lazy Dataset, read by the rules of CF.

    Values that CF calls missing are NaN, and packed ones are unpacked. Files are joined by their
    coordinates, in any order, merged if they hold different variables, and refused
    if they overlap or differ in units, calendar or grid. A
    variable that is at fault stops only a job that uses it. ``encoding["sources"]`` lists the files
    that hold some of the result.

    Parameters
    ----------
    paths : path, pattern, URL, or a list of them
        A name that exists is never taken as a pattern.
    variables : list of str, optional
        Only these data variables, with the coordinates, bounds and grid mappings.
    sel : mapping, optional
        For a coordinate, or a part of its dates such as ``"time.month"``: a label, a slice that
        includes its ends, or a list of those. It is applied before the files are compared.
    concat_dim : str, optional
        The files are the members of an ensemble, along this new dimension. A scalar coordinate of
        that name labels them, or else their names do.
    group : str, optional
        Read this group, with the coordinates that it leaves to those above it.
    missing : number or list of them
        Further values that mean missing, as they are stored.
    chunks : default "auto"
        Whole chunks of the files, of a size that suits reductions; or as for
        :func:`xarray.open_dataset`.
    storage_options : dict, optional
        For URLs: they go to fsspec, as ``{"anon": True}`` does for public data on S3.

    Examples
    --------
    >>> series = x.assign_coords(time=xr.date_range("2001", periods=5, freq="YS")).rename("tas")
    >>> series[:2].to_netcdf(folder / "tas_2001.nc")
    >>> series[2:].to_netcdf(folder / "tas_2003.nc")
    >>> ds = xmoments.open_archive(folder / "tas_*.nc", sel={"time": slice("2002", "2003")})
    >>> float(ds.tas.wmoments.mean())
    3.0
    """
    names = [variables] if isinstance(variables, str) else variables
    names = None if names is None else list(names)
    options = ReadOptions(group, names, sentinels_of(missing), grows_chunks=chunks == "auto")
    wanted = Wanted.each_in(sel)
    with without_collection():
        files = for_each(partial(read_file, options=options), locations(paths, storage_options), 32)
        if not files:
            raise ValueError("there are no files to open")
        for name in names or ():
            if not any(name in file.variables for file in files):
                require_known(
                    name, read_file(files[0].path, ReadOptions(group)).variables, "data variable"
                )
        sets = by_variable(files)
        if names:
            sets = [own for own in sets if any(file.measured for file in own)] or sets
        sets, masks = _selected(sets, wanted, concat_dim)
        files = [file for own in sets for file in own]
        whole = merged(
            [_as_one(own, concat_dim, bool(files[1:] or names)) for own in sets], concat_dim
        )

    recipe = [(str(file.path), file.version) for file in files], options, wanted, concat_dim
    data = _dataset(whole, chunks, hashlib.sha256(repr(recipe).encode()).hexdigest())
    if masks:
        data = select(data, {label: (sel or {})[label] for label in masks})
    data.encoding = {"sources": [str(file.path) for file in files]}
    return data


def _as_one(files: Sequence[DataFile], concat_dim: Hashable | None, is_checked: bool) -> DataFile:
    if concat_dim is None:
        files = as_steps_in_time(files)
    files, unlabelled = by_own_times(files)
    files = files if concat_dim is None else as_members(files, concat_dim)
    whole = joined(files)
    if is_checked:
        _require_some_use(whole, files[0])
    return whole if unlabelled is None else whole.without([unlabelled])


def _selected(
    sets: list[list[DataFile]], wanted: Sequence[Wanted], concat_dim: Hashable | None
) -> tuple[list[list[DataFile]], list[Hashable]]:
    """Cut the files' axes, and leave out files with nothing left. Returns what must be masked."""
    cuts, masks = [], []
    first = sets[0][0].assign({k: v for own in sets[::-1] for k, v in own[0].variables.items()})
    ragged = {dim for link in links_in(first.variables) for dim in (link.instances, link.samples)}
    for labels in wanted:
        name, _ = split_label(labels.label, first.variables)
        if name == concat_dim:
            raise ValueError(f"{name!r} can't be selected by; give only the files you want")
        if name not in first.variables:
            require_known(name, [*first.variables, *first.sizes], "coordinate")
            raise ValueError(f"can't select by {name!r}: that dimension has no coordinate")
        dims = first.variables[name].dims
        if not dims or (dims == (name,) and name not in ragged):
            cuts.append(labels)
        else:
            masks.append(labels.label)
    selected = []
    for files in sets:
        own = [
            cut for cut in cuts if split_label(cut.label, first.variables)[0] in files[0].variables
        ]
        selected.append([cut for file in files if (cut := _cut(file, own)) is not None])
        if not selected[-1]:
            cause = nothing_selected(own, [file.variables for file in files])
            if not sets[1:]:
                raise cause
            names = listed(files[0].measured)
            raise ValueError(f"for {names}, {cause}; leave it out with variables= or --var")
    return selected, masks


def _cut(file: DataFile, wanted: Sequence[Wanted]) -> DataFile | None:
    for labels in wanted:
        name, _ = split_label(labels.label, file.variables)
        if name not in file.variables:
            raise ValueError(f"can't select by {name!r}: {file} has no such coordinate")
        if not file.variables[name].ndim and not all(span.is_one for span in labels.ranges):
            file = as_step(file, name)
        axis, kept = file.variables[name], labels.holds(file.variables).values
        if not kept.any():
            return None
        if not kept.all():
            file = file.assign(out_of_reach(file.variables, file.measured, name))
            file = file.isel(name, np.flatnonzero(kept))
            if axis_of(name, axis) in ("latitude", "longitude", "rlat", "rlon"):
                file.variables[name].encoding.setdefault(WHOLE_AXIS, axis.values)
    return file


def _require_some_use(file: DataFile, first: DataFile) -> None:
    """Refuse at once files of which nothing can be used, or only what is the same at all times."""
    dated = {dim for dim in first.indexes if counts_time(first.variables[dim].encoding)}
    variables = [file.variables[name] for name in file.measured]
    variables = [v for v in variables if dated & set(v.dims)] or variables
    causes = [variable.encoding.get(FAULT) for variable in variables]
    if causes and all(causes):
        raise ValueError(causes[0])


def _dataset(file: DataFile, chunks: Any, token: str) -> xr.Dataset:
    variables = {}
    for name, variable in file.variables.items():
        is_data = name in file.measured and variable.ndim and variable.dtype.kind in "biuf"
        if chunks is not None and (is_unread(variable) or is_data):
            lengths = _chunks_of(file, variable, chunks)
            # The variable's own token would be made of every file's every attribute.
            key = hashlib.sha256(repr((token, name, lengths)).encode()).hexdigest()[:32]
            variable = variable.chunk(lengths, name=f"archive-{key}")
        elif is_unread(variable):
            variable = cached(variable)
        variables[name] = without_mark(variable)
    data = xr.Dataset(variables, attrs=file.attrs)
    sound = {name: own for name, own in variables.items() if FAULT not in own.encoding}
    coords = [name for name in variables if name in file.coords]
    links = [link.name for link in links_in(sound)]
    return data.set_coords([*coords, *links, *named_times(sound)])


def _chunks_of(file: DataFile, variable: xr.Variable, chunks: Any) -> dict[Hashable, Any]:
    """Return the chunks that were asked for, and the files' own where none were."""
    lengths: dict[Hashable, Any] = {}
    for dim, size in variable.sizes.items():
        in_files = file.chunks.get(dim, ())
        lengths[dim] = in_files if sum(in_files) == size else (size,)
        if isinstance(chunks, Mapping):
            lengths[dim] = lengths[dim] if chunks.get(dim) is None else chunks[dim]
        elif chunks != "auto":
            lengths[dim] = chunks
    return lengths
