"""Prints the first rows of a result."""

import itertools
import math
from collections.abc import Hashable
from typing import Any

import dask
import numpy as np
import xarray as xr

from xmoments import printable
from xmoments._xarray.encoding import STATISTIC

_ROWS = 24


def table(result: xr.Dataset) -> str:
    """Return a table for each variable that was reduced. Only what is shown is computed."""
    columns: dict[Hashable, list[Hashable]] = {}
    for name, array in result.data_vars.items():
        if STATISTIC in array.encoding:
            columns.setdefault(array.encoding[STATISTIC][0], []).append(name)
    titles = ["data" if name is None else name for name in columns]
    parts = [result[names] for names in columns.values()]
    blocks = []
    for title, part, head in zip(titles, parts, dask.compute(*map(_head, parts)), strict=True):
        blocks.append(_block(title, head))
        if (more := next(iter(part.values())).size - _ROWS) > 0:
            blocks[-1] += f"\n... and {more:,} more rows; use --output to get them all"
    return "\n\n".join(blocks)


def _head(data: xr.Dataset) -> xr.Dataset:
    array = next(iter(data.values()))
    inner = [max(1, math.prod(array.shape[axis + 1 :])) for axis in range(array.ndim)]
    stops = {dim: slice(math.ceil(_ROWS / n)) for dim, n in zip(array.dims, inner, strict=True)}
    return data.reset_coords(drop=True).isel(stops)


def _block(title: Hashable, head: xr.Dataset) -> str:
    header: list[Hashable] = []
    indexes = []
    for dim in next(iter(head.values())).dims:
        index = head.get_index(dim)
        header += index.names if index.nlevels > 1 else [dim]
        indexes.append(index if index.nlevels > 1 else zip(index))
    header += [array.encoding[STATISTIC][1] for array in head.values()]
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
    return str(value) if isinstance(value, np.integer) else f"{value:.7g}"
