"""Tells the format of a file, and finds the files of a table in a folder."""

import errno
import os
import re
from functools import partial
from pathlib import Path

from xmoments._datasets.tables.compression import DAMAGE, content_of, plain_name
from xmoments._engine.arrays import listed
from xmoments._files.locations import for_each
from xmoments._files.reading import is_zarr
from xmoments._files.remote import Location, Url

_SUFFIXES = {
    "parquet": (".parquet", ".parq", ".pq"),
    "fits": (".fits", ".fit", ".fts"),
    "votable": (".vot", ".votable"),
    "text": (".csv", ".tsv", ".tab", ".txt", ".dat", ".ecsv", ".psv", ".asc", ".tbl", ".mrt"),
}
#: How a file of each format begins. Those that aren't ours bear astropy's names.
_STARTS = {
    "parquet": rb"PAR1",
    "fits": rb"SIMPLE  =",
    "ascii.ecsv": rb"(\xef\xbb\xbf)?# %ECSV",
    "votable": rb"(?s)(\xef\xbb\xbf)?\s*(<[?!].*)?<(\w+:)?VOTABLE",
    "ascii.ipac": rb"(\\.*\n|\s*\n)*(\|.*\|[ \r]*\n)+ [^|\n]*(\n|$)",
    "ascii.cds": rb"(?s).*\n *Byte-by-byte Description of.*\n *Bytes +Format +Units",
}
#: Which files such a table holds is in its log, and the others may have been deleted from it.
_LOGS = "_delta_log", ".hoodie"
_HATS = "properties", "hats.properties", "collection.properties"
_NOTES = re.compile(r"(?i)(readme|manifest)(\..*)?|data_thumbnail\.parquet")
#: These are notes too, unless they end as the tables beside them do.
_LIKE_NOTES = re.compile(r"(?i)(readme|manifest|licen[cs]e|md5|sha\d).*")
#: Archives and formats of tables that we don't read. To pass over one would lose its rows.
_UNREAD = re.compile(
    r"(?i).*\.(zip|tar|tgz|7z|rar|zst|lz4|snappy|br|z|fz|xlsx?|ods|feather|arrow|orc|avro|jsonl)"
    r"(\.(gz|bz2|xz))?"
)


def format_of(path: Location) -> str | None:
    """Tell the format of a table by its first bytes, or else its name. None means no table."""
    if isinstance(path, Url) and path.is_folder is False and path.suffix in _SUFFIXES["parquet"]:
        return "parquet"  # a request for each file of a catalogue would take long
    if path.suffix == ".zarr" or str(path).startswith("reference://") or is_zarr(path):
        return None
    if path.is_dir():
        return None if (path / "snapshots").is_dir() else "folder"  # those are Icechunk's
    try:
        start = content_of(path, 2**16)
    except (*DAMAGE, ValueError):
        start = b""  # its reader will say why
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return None
    if kind := next((kind for kind, pattern in _STARTS.items() if re.match(pattern, start)), None):
        return kind
    name, readme = plain_name(path.name), path.with_name("ReadMe")
    described = rb"(?i)Byte-by-byte Description of.*[ ,:]" + re.escape(os.fsencode(name))
    if name.endswith(".dat") and readme.is_file() and re.search(described, content_of(readme)):
        return "ReadMe"
    return next((kind for kind, suffixes in _SUFFIXES.items() if name.endswith(suffixes)), None)


def tables_in(root: Location) -> list[Location]:
    """Search a folder to any depth. Of a HATS catalogue or collection, take the primary table."""
    files, level = [], [root]
    while level:
        listings = for_each(partial(_entries, root), level)
        files += [file for own, _ in listings for file in own]
        level = [folder for _, own in listings for folder in own]
    files.sort(key=lambda file: (file.parts[:-1], file.name))
    found: dict[str | None, list[Location]] = {}
    for file, kind in zip(files, for_each(format_of, files), strict=True):
        found.setdefault(kind, []).append(file)
    others = found.pop(None, [])
    found = _without_notes(found)
    _require_none_lost(others, [path for paths in found.values() for path in paths])
    if len(found) > 1 and all(path.suffix == ".txt" for path in found.get("text", ())):
        found.pop("text", None)  # notes
    if not found:
        raise FileNotFoundError(errno.ENOENT, "No Zarr store, and no tables in", str(root))
    if len(found) > 1:
        examples = listed(str(paths[0]) for paths in found.values())
        raise ValueError(f"{str(root)!r} holds several formats, {examples}; name the files to read")
    return next(iter(found.values()))


def _entries(root: Location, folder: Location) -> tuple[list[Location], list[Location]]:
    """Return the files of a folder that may be tables, and the folders to search next."""
    entries: dict[str, Location] = {own.name: own for own in folder.iterdir()}
    logs = [name for name in _LOGS if name in entries]
    if "metadata" in entries and entries["metadata"].is_dir():
        logs += [f"metadata/{own.name}" for own in entries["metadata"].glob("*.metadata.json")]
    if logs:
        raise ValueError(
            f"{str(folder)!r} has a transaction log, {logs[0]}, and its files may hold rows that "
            "were deleted; export it as plain Parquet"
        )
    text = b"\n".join(content_of(entries[name]) for name in _HATS if name in entries)
    hats = dict(re.findall(r"(?m)^(\w+) *= *(\S*)", text.decode(errors="replace")))
    if "collection.properties" in entries:
        return [], [folder / (Path(hats.get("hats_primary_table_url", "")).name or "catalog")]
    if folder != root and hats.get("dataproduct_type") in ("margin", "index", "association"):
        return [], []
    shown = [own for name, own in entries.items() if not name.startswith(("_", "."))]
    files = [own for own in shown if not (hats or own.is_dir() or _NOTES.fullmatch(own.name))]
    return files, [own for own in shown if own.is_dir()]


def _without_notes(found: dict[str | None, list[Location]]) -> dict[str | None, list[Location]]:
    """Tell the checksums in `sha1.txt` from the station in `SHA1.csv`."""
    paths = [path for paths in found.values() for path in paths]
    endings = {_ending(path) for path in paths if not _LIKE_NOTES.fullmatch(path.name)}
    notes = {path for path in paths if _LIKE_NOTES.fullmatch(path.name)}
    notes = {path for path in notes if _ending(path) in {".txt", ""} - endings}
    kept = {kind: [path for path in paths if path not in notes] for kind, paths in found.items()}
    return {kind: paths for kind, paths in kept.items() if paths}


def _ending(path: Location) -> str:
    return Path(plain_name(path.name)).suffix


def _require_none_lost(others: list[Location], tables: list[Location]) -> None:
    """Refuse a table that is there twice, and an unreadable file that is no table's copy."""

    def unpacked(path: Location) -> Path:
        return Path(*path.parts[:-1], plain_name(path.name))

    plain: dict[Path, Location] = {}
    for path in tables:
        twin = plain.setdefault(unpacked(path), path)
        if twin.name.lower() != path.name.lower():
            raise ValueError(f"{str(path)!r} is {str(twin)!r} compressed, and would count twice")
    stems = {path.with_suffix("") for path in plain} | plain.keys()
    for path in others:
        is_copy = unpacked(path).with_suffix("") in stems
        if _UNREAD.fullmatch(path.name) and not is_copy:
            raise ValueError(
                f"{str(path)!r} may hold rows, but is in a form that can't be read; unpack or "
                "convert it, or name the files to read"
            )
