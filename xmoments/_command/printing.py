"""Prints the first rows of a result."""

import itertools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xmoments._xarray.display import literal

_ROWS = 24


def table(result: xr.Dataset, titles: list[str]) -> str:
    """Return a table for each variable that was reduced. Only what is shown is computed."""
    columns = list(result.data_vars)
    each = len(columns) // len(titles)
    variables = [columns[i : i + each] for i in range(0, len(columns), each)]
    heads = [_head(result[names]) for names in variables]
    computed = xr.Dataset(
        {
            name: ([(i, dim) for dim in array.dims], array.data)
            for i, head in enumerate(heads)
            for name, array in head.data_vars.items()
        }
    ).compute()
    blocks = []
    for title, names, head in zip(titles, variables, heads, strict=True):
        stats = tuple(str(name).removeprefix(f"{title}_") for name in names)
        numbers = [computed[name].values.ravel() for name in names]
        blocks.append(_block(title, head, head[names[0]].dims, stats, numbers))
        if (more := result[names[0]].size - _ROWS) > 0:
            blocks[-1] += f"\n... and {more:,} more rows; use --output to get them all"
    return "\n\n".join(blocks)


def _head(data: xr.Dataset) -> xr.Dataset:
    array = next(iter(data.data_vars.values()))
    inner = [max(1, math.prod(array.shape[axis + 1 :])) for axis in range(array.ndim)]
    return data.isel({d: slice(-(-_ROWS // n)) for d, n in zip(array.dims, inner, strict=True)})


def _block(
    title: str, head: xr.Dataset, dims: tuple[Hashable, ...], stats: tuple[str, ...], numbers: Any
) -> str:
    indexes = [head.get_index(dim) for dim in dims]
    names = [
        n for d, i in zip(dims, indexes, strict=True) for n in (i.names if i.nlevels > 1 else [d])
    ]
    labels = itertools.product(*(i if i.nlevels > 1 else zip(i) for i in indexes))
    rows = [[*map(literal, names), *stats]]
    for cell, *values in itertools.islice(zip(labels, *numbers, strict=True), _ROWS):
        rows.append([*map(_label, itertools.chain(*cell)), *map(_number, values)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.rjust, row, widths)) for row in rows)
    return "\n".join([literal(title), *lines])


def _label(label: object) -> str:
    text = label.decode(errors="backslashreplace") if isinstance(label, bytes) else label
    return literal(text) if isinstance(text, str) else literal(text).removesuffix(" 00:00:00")


def _number(value: Any) -> str:
    return str(value) if isinstance(value, np.integer) else f"{value:.7g}"
