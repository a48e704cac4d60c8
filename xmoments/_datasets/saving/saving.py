"""`save`, and the guard that lets several files appear together or not at all."""

import contextlib
import datetime
import os
import stat
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from xmoments._cf.roles import FLAGS, auxiliaries
from xmoments._datasets.saving.cf_output import cf_dataset
from xmoments._datasets.saving.grid import with_grid, with_years
from xmoments._datasets.saving.tables import OF_ASTROPY, SUFFIXES, write_table
from xmoments._engine.arrays import split_units
from xmoments._files import writing
from xmoments._files.locations import Options, location_of
from xmoments._files.reading import require_extra
from xmoments._files.remote import Url
from xmoments._files.secrets import without_secrets
from xmoments._labels.display import literal
from xmoments._state.moment_state import MomentState


def save(
    result: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    like: xr.Dataset | xr.DataArray | MomentState[Any] | None = None,
    climatology: bool | Hashable = False,
    overwrite: bool = False,
    history: str = "xmoments.save",
    storage_options: Options = None,
) -> None:
    """Write a result, whole or not at all, in the format that the name ends in.

    ``.nc`` and ``.zarr`` give CF files that CDO and NCO take. ``.parquet``, ``.csv``,
    ``.fits``, ``.vot`` and ``.ecsv`` give a row for each cell.

    Parameters
    ----------
    result : Dataset or DataArray
    path : path or URL
        A URL gets one upload of the finished file, and so takes no Zarr store.
    like : Dataset or MomentState, optional
        What was reduced, for its bounds and grid mapping. Its files are never replaced.
    climatology : bool or str, default False
        Lay results by month, season or day of the year along dates, whose bounds span the years of
        ``like``. If that has several variables of dates, give the name of one.
    overwrite : bool, default False
        Replace a file that exists.
    history : str, optional
        What the line that is added to the attribute ``history`` says, after the time.
    storage_options : dict, optional
        For URLs: they go to fsspec, as ``{"anon": True}`` does for public data on S3.

    Examples
    --------
    >>> xmoments.save(x.wmoments.describe(stats=["count", "mean"]), folder / "summary.csv")
    >>> (folder / "summary.csv").read_text().split()
    ['count,mean', '5,6.0']
    """
    dataset, source = _as_dataset(result), _source(like)
    place, reading = location_of(path, storage_options), source.encoding.get("sources", ())
    with replacing(place, overwrite=overwrite, reading=reading) as draft:
        if draft.suffix in SUFFIXES:
            roles = auxiliaries(dataset.variables)
            grid = [name for name in dataset.data_vars if roles.get(name, FLAGS) != FLAGS]
            write_table(dataset.drop_vars(grid), draft)
            return
        dataset = with_grid(dataset, source)
        if climatology is not False:
            dataset = with_years(dataset, source, None if climatology is True else climatology)
        writing.write(_with_history(cf_dataset(dataset), history), draft)


def _as_dataset(result: object) -> xr.Dataset:
    if isinstance(result, xr.DataArray):
        is_free = result.name is not None and result.name not in result.coords
        result = result.to_dataset(name=result.name if is_free else "data")
    if not isinstance(result, xr.Dataset):
        raise TypeError(
            f"save takes a Dataset or a DataArray, not {type(result).__name__}; a state has its "
            "own save, and a tree to_netcdf"
        )
    result = result.copy()
    for variable in result.data_vars.variables.values():
        if hasattr(variable.data, "magnitude"):  # files hold a pint unit as text
            variable.data, unit = split_units(variable)
            variable.attrs["units"] = str(unit)
    return result


def _source(like: object) -> xr.Dataset:
    if isinstance(like, MomentState):
        return like._grid()
    if isinstance(like, xr.DataArray):
        return like.to_dataset(name="__data__")
    if not isinstance(like, xr.Dataset | None):
        raise TypeError(f"like must be the Dataset that was reduced, not {type(like).__name__}")
    return xr.Dataset() if like is None else like


def _with_history(result: xr.Dataset, history: str) -> xr.Dataset:
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    lines = [result.attrs.get("history"), f"{now}: {printable(history)}"]
    return result.assign_attrs(history="\n".join(str(line) for line in lines if line))


def printable(text: object, urls: Iterable[str] = (), options: Any = None) -> str:
    """Return text for a terminal or a log: control characters are escaped, and URLs lose their
    users, passwords and queries. The secrets of ``urls`` go wherever they stand.
    """
    return literal(without_secrets(str(text), urls, options))


@contextlib.contextmanager
def replacing(
    path: Any, *, overwrite: bool = False, reading: Iterable[object] = ()
) -> Iterator[Path]:
    """Yield a draft to save to, which becomes ``path`` only if the block ends without an error.

    What can't be written is refused on entering, as is a path among those ``reading``. Others who
    replace that path wait meanwhile, so the block may read it. Nest several to get all or none.
    """
    path, sources = location_of(path).expanduser(), set(map(str, reading))
    shown, places = repr(str(path)), () if isinstance(path, Url) else (path, writing.previous(path))
    if str(path) in sources or any(_overlaps(place, sources) for place in places):
        raise ValueError(f"{shown} is being read, and can't be an output too")
    if path.suffix == ".parquet":
        require_extra("tables", f"writing {shown}", "pyarrow")
    if path.suffix in OF_ASTROPY:
        require_extra("tables", f"writing {shown}", "astropy")
    if isinstance(path, Url):
        with writing.uploading(path, SUFFIXES, overwrite) as draft:
            yield draft
        return
    with writing.replacing(path, SUFFIXES) as draft:
        if (path.exists() or writing.previous(path).is_dir()) and not overwrite:
            raise FileExistsError(writing.EXISTS.format(shown))
        yield draft


def _overlaps(output: Path, sources: Iterable[str]) -> bool:
    """Tell whether an output is one of these files or stores, lies in one, or holds one."""
    place, status = output.resolve(), output.stat() if output.exists() else None
    is_folder = output.is_dir()
    for source in filter(Path.exists, map(Path, sources)):
        theirs = source.stat()
        if status and os.path.samestat(status, theirs):
            return True
        if stat.S_ISDIR(theirs.st_mode) and place.is_relative_to(source.resolve()):
            return True
        if is_folder and source.resolve().is_relative_to(place):
            return True
    return False
