"""The stored form of a state. Every later release must read it; docs/format.md describes it."""

import json
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._calls.options import Options
from xmoments._calls.summary import Origin, Summary, in_slots
from xmoments._engine.arrays import FIELD, elementwise, is_lazy, is_whole, listed, split_units
from xmoments._files.stamps import Stamp, stamp_of
from xmoments._state import columns
from xmoments._state.json_values import from_json, to_json
from xmoments._state.record.record import Record
from xmoments._state.record.stored import record_from_json, record_to_json
from xmoments._stats.arithmetic import Floats
from xmoments._stats.error_bars import NOISE
from xmoments._stats.family import PARTS, Family, family_of

FORMAT = 3
#: The parts of a state whose manifest lists none.
_MOMENTS = ("weights", "spread", "shape")
_SETTINGS = ("weight_kind", "skipna", "min_count", "keep_attrs")
#: What the entry of a variable may say of the inputs beside it.
_OPTIONAL = "other_units", "other_title", "other_name", "floor", "weight_units", "error_units"


def to_dataset(summary: Summary) -> xr.Dataset:
    """Return the stored form."""
    from xmoments._engine.graphs.gather import regular
    from xmoments._engine.graphs.states import by_cell

    data, family, table = summary.data, summary.family, columns.Columns()
    suffixes = tuple(f"_{field}" for field in family.fields)
    names = {n: table.new_name(n) for n in dict.fromkeys([*data.dims, *data.coords]) if n != FIELD}

    coords = {}
    for name, variable in data.coords.variables.items():
        entry = {"name": to_json(name, strict=True), "attrs": to_json(dict(variable.attrs))}
        if variable.encoding:
            entry["encoding"] = to_json(variable.encoding)
        index = data.xindexes.get(name)
        if variable.dims == (name,) and isinstance(getattr(index, "index", None), pd.MultiIndex):
            entry["levels"] = to_json(list(variable.to_index().names), strict=True)
        else:
            values, unit = variable.data, None
            if not isinstance(variable.dtype, np.dtype):
                values = variable.to_index() if variable.ndim else np.asarray(values, object)
            elif hasattr(values, "magnitude"):
                values, unit = split_units(variable)
            dims = tuple(names[dim] for dim in variable.dims)
            entry["values"] = table.add(names[name], dims, regular(values))
            entry["unit"] = None if unit is None else str(unit)
        coords[name] = entry

    fields, variables = {}, []
    for origin, states in zip(summary.origins, summary.variables(), strict=True):
        prefix = table.new_name("data" if origin.name is None else origin.name, suffixes)
        marked = by_cell(partial(_recoded, family, "to_stored"), len(suffixes), states.data)
        for row, suffix in enumerate(suffixes):
            fields[prefix + suffix] = ([names[dim] for dim in states.dims[1:]], marked[row, ...])
        variables.append(
            {
                "prefix": prefix,
                "name": to_json(origin.name, strict=True),
                "attrs": to_json(origin.attrs),
                "unit": None if origin.unit is None else str(origin.unit),
                "over": to_json(origin.over),
                **{key: getattr(origin, key) for key in _OPTIONAL},
            }
        )
    manifest = {
        "type": "Dataset" if summary.is_dataset else "DataArray",
        "weighted": summary.options.is_weighted,
        "inputs": list(summary.options.inputs),
        "parts": [part.name for part in family.parts],
        **{name: np.asarray(getattr(summary.options, name)).item() for name in _SETTINGS},
        "attrs": to_json(dict(data.attrs)),
        "dims": {names[dim]: to_json(dim, strict=True) for dim in data.dims if dim != FIELD},
        "coords": [entry for name, entry in coords.items() if name not in summary.remembered],
        "grid": [entry for name, entry in coords.items() if name in summary.remembered],
        "variables": variables,
        "tags": sorted(summary.tags),
    }
    if len(record := Record.of(summary.record)):
        manifest["record"] = record_to_json(record)
    if record.marks:
        manifest["marks"] = name = table.new_name("xmoments_marks")
        tables = [own for own in (record.marks.table, *record.marks.pending) if len(own)]
        dims = table.new_name("xmoments_mark"), table.new_name("xmoments_column")
        fields[name] = (list(dims), regular(np.concatenate(tables)))
    attrs = {
        "xmoments_format": FORMAT,
        "xmoments_state": json.dumps(manifest),
    }
    return xr.Dataset(fields, table.variables, attrs)


def from_dataset(stored: xr.Dataset, name: str, stamp: Stamp | None) -> Summary:
    """Read the stored form. `name` is for messages; `stamp` is of the file that it is from."""
    version = stored.attrs.get("xmoments_format")
    if not is_whole(version) or version < 1:  # type: ignore[operator]
        raise ValueError(f"{name} is no xmoments state: it has no valid attribute xmoments_format")
    if version > FORMAT:  # type: ignore[operator]
        raise ValueError(
            f"{name} is a state of format {version}, newer than the format {FORMAT} that this "
            "release reads; upgrade xmoments"
        )
    try:
        manifest = json.loads(stored.attrs["xmoments_state"])
        dims = {key: from_json(dim) for key, dim in manifest["dims"].items()}
        grid = manifest.get("grid", [])
        coords = _read_coords(manifest["coords"] + grid, stored, dims)
        remembered = frozenset(from_json(entry["name"]) for entry in grid)
        origins = tuple(_read_origin(entry) for entry in manifest["variables"])
        inputs = dict.fromkeys(manifest.get("inputs", ["weights"] if manifest["weighted"] else []))
        options = Options(inputs, **{key: manifest[key] for key in _SETTINGS})
        parts = [PARTS[part] for part in manifest.get("parts", _MOMENTS) if part in PARTS]
        family, attrs = family_of(frozenset(parts)), from_json(manifest["attrs"])
        if version < 3 and version != (2 if NOISE in family.parts else 1):  # type: ignore[operator]
            raise KeyError(f"the parts of format {version}")
        fields = [
            [stored.variables[f"{entry['prefix']}_{field}"] for field in family.fields]
            for entry in manifest["variables"]
        ]
        is_dataset, tags = manifest["type"] == "Dataset", frozenset(manifest.get("tags", ()))
        record = _read_record(manifest, stored)
    except KeyError as error:
        raise ValueError(f"{name} is a state with parts missing: it lacks {error}") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{name} is a damaged state: {error}") from error
    data = in_slots(
        [_read_states(family, variables, dims, name, stamp) for variables in fields], coords, attrs
    )
    reads = frozenset([stamp.path] if stamp and data.__dask_graph__() is not None else [])
    summary = Summary(data, origins, is_dataset, family, options, {}, remembered, tags, record)
    return replace(summary, opened=frozenset([stamp] if stamp else []), reads=reads)


def _read_record(manifest: dict[str, Any], stored: xr.Dataset) -> Record:
    if "record" not in manifest:
        return Record()
    name = manifest.get("marks", manifest.get("digests"))
    marks: Any = [] if name is None else stored.variables[name].values
    return record_from_json(manifest["record"], np.asarray(marks, np.int64))


def _unit(text: str | None) -> Any:
    if text is None:
        return None
    import pint

    return pint.get_application_registry().Unit(text)


def _read_origin(entry: dict[str, Any]) -> Origin:
    name, attrs, over = (from_json(entry[key]) for key in ("name", "attrs", "over"))
    return Origin(name, attrs, _unit(entry["unit"]), over, **{k: entry.get(k) for k in _OPTIONAL})


def _read_coords(
    entries: list[dict[str, Any]], stored: xr.Dataset, dims: dict[Any, Hashable]
) -> xr.Coordinates:
    coords = xr.Dataset()
    for entry in entries:
        if "values" in entry:
            axes, values = columns.read(entry["values"], stored)
            if entry["unit"] is not None:
                values = type(1 * _unit(entry["unit"]))(values, entry["unit"])
            coords.coords[from_json(entry["name"])] = ([dims.get(d, d) for d in axes], values)
    for entry in entries:
        if "levels" in entry:
            coords = coords.set_index({from_json(entry["name"]): from_json(entry["levels"])})
    for entry in entries:
        variable = coords.variables[from_json(entry["name"])]
        variable.attrs = from_json(entry["attrs"])
        variable.encoding = from_json(entry.get("encoding")) or {}
    return coords.coords


def _read_states(
    family: Family,
    fields: list[xr.Variable],
    dims: dict[Any, Hashable],
    name: str,
    stamp: Stamp | None,
) -> xr.Variable:
    axes = fields[0].dims
    if odd := [f for f in fields if set(f.dims) != set(axes) or f.dtype.str[1:] != "f8"]:
        raise ValueError(
            f"{name} is a damaged state: a field is {odd[0].dtype} on {listed(odd[0].dims)}, not "
            f"float64 on {listed(axes)}"
        )
    arrays = [field.transpose(*axes).data for field in fields]
    states: Any = np.stack([elementwise(np.asarray, np.float64, array) for array in arrays])
    check = partial(_verified, family, name, stamp if is_lazy(states) else None)
    if is_lazy(states):
        from dask.array import blockwise

        every, meta = range(states.ndim), np.empty((0,) * states.ndim)
        whole = states.rechunk({0: -1})
        states = blockwise(check, every, whole, every, meta=meta, token="wmoments-read")
    else:
        states = check(states)
    return xr.Variable((FIELD, *(dims.get(dim, dim) for dim in axes)), states)


def _recoded(family: Family, way: str, states: Floats) -> Floats:
    """Pass each part's fields through its `to_stored` or `from_stored`."""
    by_part = np.split(states, np.cumsum([len(part.fields) for part in family.parts])[:-1])
    return np.concatenate([getattr(p, way)(x) for p, x in zip(family.parts, by_part, strict=True)])


def _verified(family: Family, name: str, stamp: Stamp | None, states: Floats) -> Floats:
    if stamp and stamp_of(stamp.path) != stamp:
        raise ValueError(
            f"{name} has been replaced since this lazy state was opened; open it again"
        )
    if np.isnan(states).any():
        raise ValueError(f"{name} is a state with parts missing: a field holds the fill value NaN")
    return _recoded(family, "from_stored", states)
