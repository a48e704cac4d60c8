"""`open_table`: opens each file of a table, and adds the columns that their names give."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import xarray as xr

from xmoments._datasets.tables.finding import format_of, tables_in
from xmoments._engine.arrays import NO_LABELS
from xmoments._files.decoding import sentinels_of
from xmoments._files.locations import Options, Paths, for_each, location_of, locations
from xmoments._files.reading import require_extra
from xmoments._files.remote import Location, Url
from xmoments._files.stamps import version_of
from xmoments._labels.timeline import time_columns

if TYPE_CHECKING:
    from xmoments._datasets.tables.pieces import TableFile
    from xmoments._datasets.tables.table import Choices

_NO_LABEL = "__HIVE_DEFAULT_PARTITION__"
#: astropy reads a whole file to open it. Up to so many bytes, that one read is the only one.
_HELD_BYTES = 2**28


def open_table(
    paths: Paths,
    *,
    columns: Iterable[str | EllipsisType] | None = None,
    labels: Iterable[str] = (),
    index: str | None = None,
    nested: str | None = None,
    explode: bool = False,
    missing: float | Iterable[float | str] = (),
    chunks: Any = "auto",
    storage_options: Options = None,
) -> xr.Dataset:
    """Open Parquet, CSV, FITS and more as a Dataset with a variable for each column, on ``row``.

    Lists lie along ``sample``, and ``row_size`` cuts them into their rows. Several files have the
    coordinate ``file``, and columns of times are coordinates too. This needs the extra ``tables``.
    In its ``encoding``, ``sources`` names the files that have rows, and ``lists`` the
    columns that hold lists.

    Parameters
    ----------
    paths : path, pattern, URL, or a list of them
        Files, or folders that are searched to any depth.
    columns : list of str, optional
        Read only these, or with ``...`` among them all others too. A keyword of a FITS header may
        be named, and a part of dates, such as ``"time.month"``, stands for its column.
    labels : list of str, optional
        Columns of plain text that stay text if as numbers some would become one, as 1.1 and 1.10.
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
    storage_options : dict, optional
        For URLs: they go to fsspec, as ``{"anon": True}`` does for public data on S3.

    Examples
    --------
    >>> _ = (folder / "stars.csv").write_text("id;mag\\n007;17,5\\n007;18,5\\n")
    >>> table = xmoments.open_table(folder / "stars.csv")
    >>> table.mag.wmoments.groupby(table.id).mean().to_series().to_dict()
    {'007': 18.0}
    """
    require_extra("tables", "reading a table", "pyarrow")
    from xmoments._datasets.tables.table import Choices, table_of

    asked = [columns] if isinstance(columns, str) else [...] if columns is None else list(columns)
    labels = [*([labels] if isinstance(labels, str) else labels), *filter(None, [index])]
    named = [name for name in asked if isinstance(name, str)] + list(filter(None, [index]))
    choices = Choices(named, ... in asked, nested, explode, sentinels_of(missing), index)
    files, has_file_label = _files(list(locations(paths, storage_options)), choices, labels)
    table = table_of(files, choices._replace(named=[*named, *["file"] * has_file_label]))
    data = table.dataset(lazy=chunks is not None)
    data = data.set_coords([*time_columns(data.variables), *["file"] * has_file_label])
    if chunks is not None and chunks != "auto":
        zoned = {name: data.variables[name] for name, own in table.columns.items() if own.zone}
        data = data.drop_vars(zoned).chunk(chunks).assign(zoned).set_coords(list(data.coords))
    data = data if index is None else _indexed(data, index)
    for name, column in table.columns.items():
        if _is_spelt_twice(files, column.place[0]):
            data.variables[name].encoding[NO_LABELS] = (
                f"the table spells some number in {name!r} in two ways, such as 1.1 and 1.10. "
                f"If those are two labels, open it with labels={name!r}; if one, group by the "
                "column + 0"
            )
    files = [file for file in files if any(piece.rows for piece in file.pieces)]
    data.encoding = {
        "sources": [str(file.path) for file in files],
        "lists": [name for name, column in table.columns.items() if column.in_list],
    }
    return data


def is_table(path: Any) -> bool:
    """Tell whether a file, folder or URL is for `open_table`, and not for `open_archive`."""
    return format_of(location_of(path)) is not None


def _indexed(data: xr.Dataset, name: str) -> xr.Dataset:
    """Label the rows by a column, which stays beside them as a coordinate."""
    if name not in data.variables or data[name].dims != ("row",):
        rows = [str(own) for own, variable in data.variables.items() if variable.dims == ("row",)]
        raise ValueError(f"found no column {name!r} to label the rows by; there are {rows}")
    labels = data.variables[name].compute()
    return data.assign_coords({name: labels, "row": labels.copy()})


def _files(
    given: list[Location], choices: "Choices", labels: Collection[str]
) -> tuple[list["TableFile"], bool]:
    """Open each file of a table, and tell whether they have been given the label `file`."""
    if not given:
        raise ValueError("there are no files to open")
    found: dict[Location, Location] = {}
    for own in given:
        for path in tables_in(own) if own.is_dir() else [own]:
            if found.setdefault(path.resolve(), path) is not path:
                raise ValueError(f"{str(path)!r} is given twice, and would be counted twice")
    opener = _Opener(choices)
    files = for_each(opener.open, found.values())
    first = files[0]
    files = [file.named_like(first) for file in files]
    ids, keeps_na = _ids_among(files, labels), _where_na_is_a_code(files)
    for i, file in enumerate(files):  # what one file has made of a column, all must
        if ids & file.spellings.keys() or not file.keeps_na.items() <= keeps_na.items():
            files[i] = opener.open(file.path, ids, keeps_na).named_like(first)
    shared = len(os.path.commonprefix([_folders(path) for path in given]))  # noqa: RUF071
    folders = [_folders(path)[shared:] for path in found.values()]
    files = _with_folder_columns(files, folders)
    if "file" in files[0].schema.names or not (files[1:] or "file" in choices.named):
        return files, False
    names = [path.name for path in found.values()]
    if len(set(names)) < len(names):
        names = ["/".join([*own, name]) for own, name in zip(folders, names, strict=True)]
    return [f.with_constants({"file": n}) for f, n in zip(files, names, strict=True)], True


def _ids_among(files: Sequence["TableFile"], labels: Collection[str]) -> set[str]:
    """Return the columns that must be text in all files, though some alone would give numbers."""
    import pyarrow as pa

    from xmoments._datasets.tables.pieces import meant_by

    labels = meant_by(labels, files[0].schema.names)
    kinds = {(field.name, field.type) for file in files for field in file.schema}
    ids = {name for file in files for name in file.ids if (name, pa.float64()) not in kinds}
    return ids | {
        name for name in labels if (name, pa.string()) in kinds or _is_spelt_twice(files, name)
    }


def _where_na_is_a_code(files: Sequence["TableFile"]) -> dict[str, bool]:
    """For each column of plain text that holds NA, tell whether all its other words are codes."""
    import pyarrow as pa

    from xmoments._datasets.tables.text_columns import are_codes

    verdicts = {}
    for name in {name for file in files for name in file.keeps_na}:
        having = [file for file in files if name in file.schema.names]
        filled = [file for file in having if file.schema.field(name).type != pa.null()]
        verdicts[name] = bool(filled) and all(
            file.schema.field(name).type == pa.string()
            and all(are_codes(piece.columns([(name,)])[0][0]) for piece in file.pieces)
            for file in filled
        )
    return verdicts


def _is_spelt_twice(files: Sequence["TableFile"], name: str) -> bool:
    from xmoments._datasets.tables.spellings import are_ambiguous

    return are_ambiguous(file.spellings.get(name) for file in files)


class _Opener:
    def __init__(self, choices: "Choices") -> None:
        self._names = {*choices.named, *(name.rpartition(".")[0] for name in choices.named)}
        self._lower = {name.lower() for name in self._names}
        self._takes_all, self._room = choices.takes_all, _HELD_BYTES

    def open(
        self, path: Location, ids: Collection[str] = (), keeps_na: Mapping[str, bool] = {}
    ) -> "TableFile":
        from xmoments._datasets.tables.parquet import open_parquet
        from xmoments._datasets.tables.text import open_text

        kind = format_of(path) or "text"
        version = version_of(path)
        file = open_parquet(path) if kind == "parquet" else kind
        if file == "text":
            file = open_text(path, None if self._takes_all else self._lower, ids, keeps_na)
        if isinstance(file, str):
            require_extra("tables", f"reading {str(path)!r}", "astropy")
            from xmoments._datasets.tables.astronomy import open_astropy

            file = open_astropy(path, file, self._names, self._kept)
        return file._replace(pieces=[piece._replace(version=version) for piece in file.pieces])

    def _kept(self, table: Any) -> Any:
        if not self._takes_all:
            table = table.select(
                [name for name in table.schema.names if name.lower() in self._lower]
            )
        self._room -= table.nbytes
        return table if self._room >= 0 else None


def _folders(path: Location) -> tuple[str, ...]:
    parts = path.parts if isinstance(path, Url) else Path(os.path.abspath(path)).parts  # noqa: PTH100
    return parts if path.is_dir() else parts[:-1]


def _with_folder_columns(
    files: list["TableFile"], folders: Sequence[Sequence[str]]
) -> list["TableFile"]:
    """Make columns of folder names such as `band=g`."""
    from xmoments._datasets.tables.text_columns import typed_names

    pairs = [[name.split("=", 1) for name in own if "=" in name[1:]] for own in folders]
    each = [{unquote(key): unquote(value) for key, value in own} for own in pairs]
    columns = {
        key: typed_names([None if own.get(key) == _NO_LABEL else own.get(key) for own in each])
        for key in {key for own in each for key in own}
    }
    return [
        file.with_constants({key: columns[key][i] for key in own})
        for i, (file, own) in enumerate(zip(files, each, strict=True))
    ]
