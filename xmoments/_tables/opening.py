"""`open_table`: finds the files of a table, and the format of each."""

import errno
import os
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard
from urllib.parse import unquote

import xarray as xr

from xmoments._storage.decoding import sentinels_of
from xmoments._storage.reading import is_zarr, require_extra
from xmoments._storage.remote import Location, Paths, Url, location_of

if TYPE_CHECKING:
    from xmoments._tables.pieces import TableFile

_SUFFIXES = {
    "parquet": (".parquet", ".parq", ".pq"),
    "fits": (".fits", ".fit", ".fts"),
    "text": (".csv", ".tsv", ".tab", ".txt", ".dat", ".ecsv", ".psv", ".asc"),
}
_NO_LABEL = "__HIVE_DEFAULT_PARTITION__"


def open_table(
    paths: Paths,
    *,
    columns: Iterable[str] | None = None,
    index: str | None = None,
    nested: str | None = None,
    explode: bool = False,
    missing: float | Iterable[float | str] = (),
    chunks: Any = "auto",
) -> xr.Dataset:
    """Open Parquet, CSV or FITS as a Dataset with one variable for each column, along ``row``.

    Lists lie along ``sample``, and ``row_size`` cuts them into their rows. This needs the extra
    ``tables``. In its ``encoding``, ``sources`` names the files that have rows, and ``lists`` the
    columns that hold lists.

    Parameters
    ----------
    paths : path or list of them
        Files, or folders that are searched to any depth for Parquet files. A Parquet file may be
        given by its URL.
    columns : list of str, optional
        Read only these. A part of dates, such as ``"time.month"``, stands for its column.
    index : str, optional
        The column that labels the rows.
    nested : str, optional
        The struct of lists to read, if there are several.
    explode : bool, default False
        Make a row of each entry of the lists.
    missing : number or list of them
        Values that mean missing, in any column that doesn't only label or describe the rows.
    chunks : default "auto"
        Lazy, in the files' own row groups. ``None`` loads the table, and anything else is as for
        :meth:`xarray.Dataset.chunk`.

    Examples
    --------
    >>> _ = (folder / "stars.csv").write_text("id;mag\\n007;17,5\\n007;18,5\\n")
    >>> table = xmoments.open_table(folder / "stars.csv")
    >>> table.mag.wmoments.groupby(table.id).mean().to_series().to_dict()
    {'007': 18.0}
    """
    wanted = None
    if columns is not None:
        wanted = [columns] if isinstance(columns, str) else list(columns)
        wanted += [] if index is None else [index]
    stems = wanted and [*wanted, *(name.rpartition(".")[0] for name in wanted)]
    files = _files(paths, stems)
    from xmoments._tables.table import Choices, table_of

    table = table_of(files, Choices(wanted, nested, explode, sentinels_of(missing), index))
    data = table.dataset(lazy=chunks is not None)
    data = data if chunks is None or chunks == "auto" else data.chunk(chunks)
    data = data if index is None else _indexed(data, index)
    files = [file for file in files if any(piece.rows for piece in file.pieces)]
    data.encoding = {
        "sources": [str(file.path) for file in files],
        "source_sizes": table.sizes_of(files),
        "group": nested,
        "lists": [name for name, column in table.columns.items() if column.in_list],
    }
    return data


def is_table(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file, folder or URL is for :func:`open_table`, and not :func:`open_archive`.

    Examples
    --------
    >>> x.to_netcdf(folder / "series.nc")
    >>> xmoments.is_table(folder / "series.nc")
    False
    """
    return format_of(location_of(path)) is not None


def _indexed(data: xr.Dataset, name: str) -> xr.Dataset:
    """Label the rows by a column, which stays beside them as a coordinate."""
    if name not in data.variables or data[name].dims != ("row",):
        rows = [str(own) for own, variable in data.variables.items() if variable.dims == ("row",)]
        raise ValueError(f"found no column {name!r} to label the rows by; there are {rows}")
    labels = data.variables[name].compute()
    return data.assign_coords({name: labels, "row": labels.copy()})


def format_of(path: Location) -> str | None:
    """Tell the format of a table by its first bytes, or else its name. None means no table."""
    if isinstance(path, Url):
        return _format_at(path)
    if path.is_dir():
        return None if is_zarr(path) or path.suffix == ".zarr" else "folder"
    with path.open("rb") as file:
        start = file.read(9)
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return None
    if start.startswith((b"PAR1", b"SIMPLE  =")):
        return "parquet" if start.startswith(b"PAR1") else "fits"
    name = path.name.lower().removesuffix(".gz")
    return next((kind for kind, suffixes in _SUFFIXES.items() if name.endswith(suffixes)), None)


def _format_at(url: Url) -> str | None:
    name = url.name.lower().removesuffix(".gz")
    if name.endswith((*_SUFFIXES["fits"], *_SUFFIXES["text"])):
        raise ValueError(f"only Zarr and Parquet are read from a URL; download {str(url)!r} first")
    if name.endswith((".zarr", ".nc", ".nc4", *_SUFFIXES["parquet"])):
        return "parquet" if name.endswith(_SUFFIXES["parquet"]) else None
    try:
        return "parquet" if url.read("", 0, 4).startswith(b"PAR1") else None
    except OSError:  # a store is no file
        return None


def _files(paths: Paths, wanted: Collection[str] | None) -> list["TableFile"]:
    """Open each file of a table, with the columns that the names of its folders give."""
    require_extra("tables", "reading a table", "pyarrow")
    given = [location_of(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    given = [path.expanduser() if isinstance(path, Path) else path for path in given]
    if not given:
        raise ValueError("there are no files to open")
    found: dict[Location, Location] = {}
    for path in (
        file for own in given for file in (_parquet_in(own) if _is_folder(own) else [own])
    ):
        if found.setdefault(path.resolve(), path) is not path:
            raise ValueError(f"{str(path)!r} is given twice, and would be counted twice")
    shared = len(os.path.commonprefix([_folders(path) for path in given]))  # noqa: RUF071
    folders = [_folders(path)[shared:] for path in found.values()]
    return _with_folder_columns([_opened(path, wanted) for path in found.values()], folders)


def _is_folder(path: Location) -> TypeGuard[Path]:
    return isinstance(path, Path) and path.is_dir()


def _folders(path: Location) -> tuple[str, ...]:
    parts = path.parts if isinstance(path, Url) else Path(os.path.abspath(path)).parts  # noqa: PTH100
    return parts if _is_folder(path) else parts[:-1]


def _parquet_in(folder: Path) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise error

    found = []
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = sorted(name for name in folders if not name.startswith(("_", ".")))
        # A HATS catalogue's thumbnail is a copy of some of its rows.
        files = (
            Path(parent, n)
            for n in sorted(names)
            if not n.startswith(("_", ".")) and n != "data_thumbnail.parquet"
        )
        found += [path for path in files if format_of(path) == "parquet"]
    if not found:
        raise FileNotFoundError(errno.ENOENT, "No Zarr store, and no Parquet files in", str(folder))
    return found


def _opened(path: Location, wanted: Collection[str] | None) -> "TableFile":
    from xmoments._tables.parquet import open_parquet
    from xmoments._tables.text import open_text

    kind = format_of(path)
    if isinstance(path, Url):
        return open_parquet(path)
    if kind == "fits":
        require_extra("tables", f"reading {str(path)!r}", "astropy")
        from xmoments._tables.fits import open_fits

        return open_fits(path)
    return open_parquet(path) if kind == "parquet" else open_text(path, wanted)


def _with_folder_columns(
    files: list["TableFile"], folders: Sequence[Sequence[str]]
) -> list["TableFile"]:
    """Make columns of folder names such as `band=g`. They are numbers only if all of them are."""
    import pyarrow as pa

    pairs = [[name.split("=", 1) for name in own if "=" in name[1:]] for own in folders]
    each = [{unquote(key): unquote(value) for key, value in own} for own in pairs]
    kinds: dict[str, Any] = {}
    for key in {key for own in each for key in own}:
        values = [own[key] for own in each if own.get(key, _NO_LABEL) != _NO_LABEL]
        is_whole = all(
            re.fullmatch(r"0|-?[1-9]\d{0,18}", v) and abs(int(v)) < 2**63 for v in values
        )
        kinds[key] = pa.int64() if is_whole else pa.string()
    out = []
    for file, own in zip(files, each, strict=True):
        constants = {
            key: pa.scalar(None if value == _NO_LABEL else value, pa.string()).cast(kinds[key])
            for key, value in own.items()
            if key not in file.schema.names
        }
        schema = pa.schema([*file.schema, *(pa.field(key, kinds[key]) for key in constants)])
        out.append(
            file._replace(
                schema=schema, pieces=[p._replace(constants=constants) for p in file.pieces]
            )
        )
    return out
