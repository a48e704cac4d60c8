"""Writes the columns of a table as FITS, VOTable or ECSV, with their units and descriptions."""

import io
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from astropy import units
from astropy.table import Column, MaskedColumn, Table
from astropy.utils.exceptions import AstropyWarning

from xmoments._engine.arrays import listed
from xmoments._stats.arithmetic import Array

#: For each suffix, astropy's name of the format, and of the way in which that spells units.
_FORMATS = {
    ".fits": ("fits", "fits"),
    ".vot": ("votable", "vounit"),
    ".ecsv": ("ascii.ecsv", "generic"),
}
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


def write(columns: Mapping[str, Array], attrs: Mapping[str, Mapping[Any, Any]], path: Path) -> None:
    """Write the format that the name ends in."""
    kind, spelling = _FORMATS[path.suffix]
    if kind == "fits":
        _require_fits_names(list(columns))
    table = Table()
    with warnings.catch_warnings():
        # These are about names and units that the standards only advise against.
        warnings.simplefilter("ignore", AstropyWarning)
        for name, values in columns.items():
            column = _column(
                name, pd.Index(values, copy=False) if values.dtype == object else values, kind
            )
            text = "d" if values.dtype.kind == "m" else attrs[name].get("units")
            column.unit = None if text is None else _unit(str(text), spelling)
            column.description = attrs[name].get("long_name")
            table[name] = column
        if kind != "ascii.ecsv":
            table.write(path, format=kind)
            return
        table.write(buffer := io.StringIO(), format=kind)
    # A row that begins with a hash would be read as a comment.
    lines = buffer.getvalue().removesuffix(os.linesep).split(os.linesep)
    for i in range(len(lines) - len(table) - 1, len(lines)):
        lines[i] = re.sub(r"^#\S*", r'"\g<0>"', lines[i])
    path.write_text("\n".join([*lines, ""]), encoding="utf-8")


def _require_fits_names(names: list[str]) -> None:
    lower = [name.lower() for name in names]
    if alike := [name for name in names if lower.count(name.lower()) > 1]:
        raise ValueError(
            f"FITS ignores case, so it can't tell the columns {listed(alike, 4)} apart; rename the "
            "bands or the columns, or save as .ecsv, .vot or .parquet"
        )
    if odd := [name for name in names if not (name.isascii() and name.isprintable())]:
        raise ValueError(f"FITS takes only ASCII for the names of columns, not {listed(odd, 4)}")


def _column(name: str, values: Any, kind: str) -> Any:
    """Bring values to a type that the format has, and which astropy reads back as it was."""
    is_missing, sort = np.asarray(pd.isna(values)), values.dtype.kind
    if sort == "O" and pd.api.types.infer_dtype(values) == "integer":
        values, sort = np.array(np.where(is_missing, 0, values).tolist()), "i"
    if sort == "m":
        return Column(values / np.timedelta64(1, "D"))
    if sort in "iu" and values.dtype != np.int64:
        fits_in = values.max(initial=0) < 2**63
        is_lacking = values.dtype == np.int8 or (kind == "votable" and sort == "u")
        if is_lacking:
            values, sort = (values.astype(np.int64), sort) if fits_in else (values.astype(str), "U")
    if sort not in "biuf":
        values = _text(name, values, is_missing, kind)
    if sort == "f" or not is_missing.any():
        return Column(values)
    return MaskedColumn(
        values, mask=is_missing, fill_value=np.iinfo(values.dtype).max if sort == "i" else None
    )


def _text(name: str, values: Any, is_missing: Array, kind: str) -> Array:
    items = values.astype(str) if getattr(values.dtype, "kind", "") == "M" else values
    words = [
        own.decode(errors="backslashreplace") if isinstance(own, bytes) else str(own)
        for own in items
    ]
    text = np.where(is_missing, "", np.array(words, str))
    for word in filter(_CONTROL.search, text.tolist()):
        raise ValueError(
            f"{name!r} holds {word!r}, whose control characters won't read back; save as .parquet"
        )
    return np.char.encode(text) if kind == "fits" else text


def _unit(text: str, spelling: str) -> Any:
    """A unit that the format has no word for stays as it is spelt."""
    try:
        unit = units.Unit(text)
        units.Unit(unit.to_string(spelling), format=spelling)
    except ValueError:
        return units.UnrecognizedUnit(text)
    return unit
