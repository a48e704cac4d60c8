"""Opens a data file with its text and its coordinates recognised, and its numbers as stored."""

import contextlib
from collections.abc import Hashable, Iterator
from functools import partial
from pathlib import PurePosixPath

import numpy as np

from xmoments._families.arithmetic import Array
from xmoments._files.data_file import DataFile
from xmoments._storage.reading import UNREADABLE, open_file, reporting
from xmoments._storage.remote import Location
from xmoments._storage.variable import Stored
from xmoments._xarray.arrays import listed
from xmoments._xarray.attributes import referenced

Variables = dict[Hashable, Stored]
_INHERITED = ("coordinates", "grid_mapping", "cell_measures", "bounds", "climatology")


@contextlib.contextmanager
def open_stored(path: Location, group: str | None = None) -> Iterator[DataFile]:
    """Yield a file, or a group of it. What is read afterwards opens it again."""
    place = PurePosixPath("/", group or "")
    with contextlib.closing(open_file(path)) as file:
        with reporting(path, UNREADABLE):
            groups = file.groups() if place.name else []
            is_there = not place.name or any(PurePosixPath(n).is_relative_to(place) for n in groups)
            found = [file.group(own) for own in (place, *place.parents) if is_there]
            groups = groups or ([] if not found or found[0][0] else file.groups())
        if not is_there:
            raise ValueError(f"{str(path)!r} has no group {group!r}; there are {listed(groups)}")
        variables, attrs = found[0]
        if not variables and groups:
            raise ValueError(
                f"{str(path)!r} has no variables {f'in {group!r}' if group else 'at its root'}; "
                f"pick one of its groups with --group: {listed(groups)}"
            )
        for above, more in found[1:]:
            variables, attrs = _with_inherited(variables, above), more | attrs
        variables = {n: v for n, v in variables.items() if len(set(v.dims)) == v.ndim}
        coords = {name for name, variable in variables.items() if name in variable.dims}
        for own in attrs, *(variable.attrs for variable in variables.values()):
            if isinstance(own.get("coordinates"), str):
                coords.update(name.rpartition("/")[2] for name in own.pop("coordinates").split())
        variables = {name: _with_text(name, variables) for name in variables}
        yield DataFile(path, variables, frozenset(coords & variables.keys()), attrs)


def _with_inherited(own: Variables, above: Variables) -> Variables:
    """Add the coordinates and the grid that a group leaves to one that holds it, as CF allows."""
    while True:
        sizes = {dim: n for variable in own.values() for dim, n in variable.sizes.items()}
        named = [n for v in own.values() for role in _INHERITED for n in referenced(v, role)]
        wanted = {*sizes, *(name.rpartition("/")[2] for name in named)} - own.keys()
        more = {
            name: variable
            for name, variable in above.items()
            if name in wanted and all(sizes.get(dim, n) == n for dim, n in variable.sizes.items())
        }
        if not more:
            return own
        own = own | more


def _with_text(name: Hashable, variables: Variables) -> Stored:
    """Turn characters into words, and the bytes that xarray writes for booleans into those."""
    own = variables[name]
    is_bool = own.dtype.kind in "iu" and str(own.attrs.get("dtype")) == "bool"
    if own.dtype.kind != "S" and not is_bool:
        return own
    attrs = {key: value for key, value in own.attrs.items() if key not in ("dtype", "_Encoding")}
    if is_bool:
        return own._replace(dtype=np.dtype(bool), attrs=attrs, read=partial(_booleans, own))
    last = own.dims[-1] if own.dtype.itemsize == 1 and own.dims else None
    users = [variable for variable in variables.values() if last in variable.dims]
    is_spelt = last not in (None, *variables) and all(
        variable.dtype.kind == "S" and variable.dims[-1] == last for variable in users
    )
    kept, encoding = slice(own.ndim - is_spelt), own.attrs.get("_Encoding")
    dtype = np.dtype(object) if encoding else own.dtype
    read = partial(_words, own, is_spelt, encoding)
    return Stored(own.dims[kept], own.shape[kept], dtype, attrs, {}, read)


def _booleans(stored: Stored, spans: tuple[slice, ...]) -> Array:
    return stored.read(spans).astype(bool)


def _words(stored: Stored, is_spelt: bool, encoding: str | None, spans: tuple[slice, ...]) -> Array:
    text = stored.read(())
    if is_spelt:
        padded = np.concatenate([text, np.zeros((*text.shape[:-1], 1), "S1")], -1)
        text = padded.view(f"S{padded.shape[-1]}")[..., 0]
    text = np.char.decode(text, encoding).astype(object) if encoding else text
    return np.asarray(text[spans], text.dtype)
