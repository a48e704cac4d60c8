"""Prints the first rows of a result."""

import itertools
import math
from collections.abc import Hashable
from typing import Any

import dask
import numpy as np
import xarray as xr

from xmoments._cf.encoding import MEANINGS
from xmoments._datasets.saving.saving import printable

_ROWS = 24


def table(result: xr.Dataset) -> str:
    """Return a table for each variable that was reduced. Only what is shown is computed."""
    columns: dict[Hashable, dict[Hashable, str]] = {}
    for name, (variable, statistic) in result.encoding[MEANINGS].items():
        columns.setdefault("data" if variable is None else variable, {})[name] = statistic
    parts = [result[list(names)] for names in columns.values()]
    blocks = []
    for title, part, head in zip(columns, parts, dask.compute(*map(_head, parts)), strict=True):
        blocks.append(_block(title, list(columns[title].values()), head))
        if (more := next(iter(part.values())).size - _ROWS) > 0:
            blocks[-1] += f"\n... and {more:,} more rows; use --output to get them all"
    return "\n\n".join(blocks)


def _head(data: xr.Dataset) -> xr.Dataset:
    array = next(iter(data.values()))
    inner = [max(1, math.prod(array.shape[axis + 1 :])) for axis in range(array.ndim)]
    stops = {dim: slice(math.ceil(_ROWS / n)) for dim, n in zip(array.dims, inner, strict=True)}
    return data.reset_coords(drop=True).isel(stops)


def _block(title: Hashable, statistics: list[str], head: xr.Dataset) -> str:
    header: list[Hashable] = []
    indexes = []
    for dim in next(iter(head.values())).dims:
        index = head.get_index(dim)
        header += index.names if index.nlevels > 1 else [dim]
        indexes.append(index if index.nlevels > 1 else zip(index))
    header += statistics
    rows = [list(map(printable, header))]
    cells = zip(itertools.product(*indexes), *(a.values.flat for a in head.values()), strict=True)
    for labels, *values in itertools.islice(cells, _ROWS):
        rows.append([*map(_label, itertools.chain(*labels)), *map(_number, values)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join([printable(title), *("  ".join(map(str.rjust, row, widths)) for row in rows)])


def _label(label: object) -> str:
    text = label.decode(errors="backslashreplace") if isinstance(label, bytes) else label
    return printable(text) if isinstance(text, str) else str(text).removesuffix(" 00:00:00")


def _number(value: Any) -> str:
    return f"{value:.7g}" if isinstance(value, float | np.floating) else _label(value)
