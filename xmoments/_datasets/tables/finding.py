"""Tells the format of a file, and finds the files of a table in a folder."""

import errno
import os
import re
from pathlib import Path

from xmoments._datasets.tables.compression import DAMAGE, content_of, plain_name
from xmoments._engine.arrays import listed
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
_LOGS = "_delta_log", ".hoodie", "metadata/*.metadata.json"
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
    if isinstance(path, Url):
        return _format_at(path)
    if path.is_dir():
        return None if is_zarr(path) or path.suffix == ".zarr" else "folder"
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
    if name.endswith(".dat") and readme.is_file() and re.search(described, readme.read_bytes()):
        return "ReadMe"
    return next((kind for kind, suffixes in _SUFFIXES.items() if name.endswith(suffixes)), None)


def _format_at(url: Url) -> str | None:
    name = plain_name(url.name)
    if name.endswith((*_SUFFIXES["fits"], *_SUFFIXES["votable"], *_SUFFIXES["text"])):
        raise ValueError(f"only Zarr and Parquet are read from a URL; download {str(url)!r} first")
    if name.endswith((".zarr", ".nc", ".nc4", *_SUFFIXES["parquet"])):
        return "parquet" if name.endswith(_SUFFIXES["parquet"]) else None
    try:
        return "parquet" if url.read("", 0, 4).startswith(b"PAR1") else None
    except OSError:  # a store is no file
        return None


def tables_in(root: Path) -> list[Path]:
    """Search a folder to any depth. Of a HATS catalogue or collection, take the primary table."""

    def refuse(error: OSError) -> None:
        raise error

    found: dict[str | None, list[Path]] = {}
    for name, folders, names in os.walk(root, onerror=refuse, followlinks=True):
        parent, hats = Path(name), _hats_properties(Path(name), names)
        if log := next((log for log in _LOGS if any(parent.glob(log))), None):
            raise ValueError(
                f"{name!r} has a transaction log, {log}, and its files may hold rows that were "
                "deleted; export it as plain Parquet"
            )
        if "collection.properties" in names:
            folders[:] = [Path(hats.get("hats_primary_table_url", "")).name or "catalog"]
        elif parent != root and hats.get("dataproduct_type") in ("margin", "index", "association"):
            folders.clear()
        folders[:] = sorted(own for own in folders if not own.startswith(("_", ".")))
        for own in () if hats else sorted(names):
            if not own.startswith(("_", ".")) and not _NOTES.fullmatch(own):
                found.setdefault(format_of(parent / own), []).append(parent / own)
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


def _without_notes(found: dict[str | None, list[Path]]) -> dict[str | None, list[Path]]:
    """Tell the checksums in `sha1.txt` from the station in `SHA1.csv`."""
    paths = [path for paths in found.values() for path in paths]
    endings = {_ending(path) for path in paths if not _LIKE_NOTES.fullmatch(path.name)}
    notes = {path for path in paths if _LIKE_NOTES.fullmatch(path.name)}
    notes = {path for path in notes if _ending(path) in {".txt", ""} - endings}
    kept = {kind: [path for path in paths if path not in notes] for kind, paths in found.items()}
    return {kind: paths for kind, paths in kept.items() if paths}


def _ending(path: Path) -> str:
    return Path(plain_name(path.name)).suffix


def _require_none_lost(others: list[Path], tables: list[Path]) -> None:
    """Refuse a table that is there twice, and an unreadable file that is no table's copy."""
    plain: dict[Path, Path] = {}
    for path in tables:
        twin = plain.setdefault(path.with_name(plain_name(path.name)), path)
        if twin.name.lower() != path.name.lower():
            raise ValueError(f"{str(path)!r} is {str(twin)!r} compressed, and would count twice")
    stems = {path.with_suffix("") for path in plain} | plain.keys()
    for path in others:
        is_copy = path.with_name(plain_name(path.name)).with_suffix("") in stems
        if _UNREAD.fullmatch(path.name) and not is_copy:
            raise ValueError(
                f"{str(path)!r} may hold rows, but is in a form that can't be read; unpack or "
                "convert it, or name the files to read"
            )


def _hats_properties(folder: Path, names: list[str]) -> dict[str, str]:
    files = {"properties", "hats.properties", "collection.properties"}.intersection(names)
    text = "\n".join((folder / name).read_text(errors="replace") for name in files)
    return dict(re.findall(r"(?m)^(\w+) *= *(\S*)", text))
