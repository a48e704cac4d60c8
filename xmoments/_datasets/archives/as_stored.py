"""Opens a data file with its text and its coordinates recognised, and its numbers as stored."""

import contextlib
import posixpath
import re
from collections.abc import Hashable, Iterator
from functools import partial
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from xmoments._cf.attributes import referenced
from xmoments._engine.arrays import listed
from xmoments._files.reading import UNREADABLE, Container, open_file, reporting
from xmoments._files.remote import Location
from xmoments._files.variable import Group, Key, Stored
from xmoments._stats.arithmetic import Array

Variables = dict[Hashable, Stored]
#: The attributes that name the variables which describe another.
DESCRIBING = ("coordinates", "grid_mapping", "cell_measures", "bounds", "climatology")
_PATH = re.compile(r"[^\s:]*/[^\s:]+")


class StoredFile(NamedTuple):
    path: Location
    variables: Variables
    coords: frozenset[Hashable]
    attrs: dict[Any, Any]
    #: Why some variables have no place in a Dataset.
    left_out: dict[Hashable, str]
    version: object


@contextlib.contextmanager
def open_stored(path: Location, group: str | None = None) -> Iterator[StoredFile]:
    """Yield a file, or a group of it. What is read afterwards opens it again."""
    with contextlib.closing(open_file(path)) as file:
        (variables, attrs, left_out), *above = _group_and_parents(file, path, group)
        variables = _with_named_by_path(file, path, PurePosixPath("/", group or ""), variables)
        for parent in above:
            variables, attrs = _with_inherited(variables, parent.variables), parent.attrs | attrs
        for name, variable in variables.items():
            if len(set(variable.dims)) < variable.ndim:
                left_out[name] = "has one dimension twice"
        variables = {name: variables[name] for name in variables if name not in left_out}
        coords = {name for name, variable in variables.items() if name in variable.dims}
        for holder in attrs, *(variable.attrs for variable in variables.values()):
            if isinstance(holder.get("coordinates"), str):
                coords.update(name.rpartition("/")[2] for name in holder.pop("coordinates").split())
        variables = {name: _with_text(name, variables) for name in variables}
        coords.intersection_update(variables)
        yield StoredFile(path, variables, frozenset(coords), attrs, left_out, file.version)


def _group_and_parents(file: Container, path: Location, group: str | None) -> list[Group]:
    place = PurePosixPath("/", group or "")
    with reporting(path, UNREADABLE):
        names = file.groups() if place.name else []
    if place.name and not any(PurePosixPath(name).is_relative_to(place) for name in names):
        raise ValueError(f"{str(path)!r} has no group {group!r}; there are {listed(names)}")
    with reporting(path, UNREADABLE):
        groups = [file.group(level) for level in (place, *place.parents)]
        names = [] if groups[0].variables else file.groups()
    if names:
        raise ValueError(
            f"{str(path)!r} has no variables {f'in {group!r}' if group else 'at its root'}; "
            f"pick one of its groups with group= or --group: {listed(names)}"
        )
    return groups


def _with_named_by_path(
    file: Container, path: Location, place: PurePosixPath, variables: Variables
) -> Variables:
    """Add the variables that attributes name by a path, and put their names there instead."""
    variables = dict(variables)
    names = {place / str(name): str(name) for name in variables}
    waiting = [(place, variable) for variable in variables.values()]

    def name_for(home: PurePosixPath, written: re.Match[str]) -> str:
        target = PurePosixPath(posixpath.normpath(home / written[0]))
        if target not in names:
            with reporting(path, UNREADABLE):
                is_there = str(target.parent) in ("/", *file.groups())
                found = file.group(target.parent).variables.get(target.name) if is_there else None
            names[target] = target.name
            if target.name in variables:  # which is another
                names[target] = "_".join(["root", *target.parts[1:]])
            if found is not None:
                variables[names[target]] = found
                waiting.append((target.parent, found))
        return names[target]

    for home, variable in waiting:
        for attribute in DESCRIBING:
            if isinstance(text := variable.attrs.get(attribute), str) and "/" in text:
                variable.attrs[attribute] = _PATH.sub(partial(name_for, home), text)
    return variables


def _with_inherited(variables: Variables, above: Variables) -> Variables:
    """Add the coordinates and the grid that a group leaves to one that holds it, as CF allows."""
    while True:
        sizes: dict[Hashable, int] = {}
        wanted: set[Hashable] = set()
        for variable in variables.values():
            sizes |= variable.sizes
            for attribute in DESCRIBING:
                wanted.update(referenced(variable, attribute))
        wanted = {*wanted, *sizes} - variables.keys()
        more = {
            name: variable
            for name, variable in above.items()
            if name in wanted and all(sizes.get(dim, n) == n for dim, n in variable.sizes.items())
        }
        if not more:
            return variables
        variables = variables | more


def _with_text(name: Hashable, variables: Variables) -> Stored:
    """Turn characters into words, and the bytes that xarray writes for booleans into those."""
    stored = variables[name]
    is_bool = stored.dtype.kind in "iu" and str(stored.attrs.get("dtype")) == "bool"
    if stored.dtype.kind != "S" and not is_bool:
        return stored
    attrs = {key: value for key, value in stored.attrs.items() if key not in ("dtype", "_Encoding")}
    if is_bool:
        return stored._replace(dtype=np.dtype(bool), attrs=attrs, read=partial(_booleans, stored))
    # A dimension counts characters if it has no labels, and only characters end in it.
    last = stored.dims[-1] if stored.dtype.itemsize == 1 and stored.dims else None
    users = [variable for variable in variables.values() if last in variable.dims]
    is_spelt = last not in (None, *variables) and all(
        variable.dtype.kind == "S" and variable.dims[-1] == last for variable in users
    )
    kept, encoding = slice(-1 if is_spelt else None), stored.attrs.get("_Encoding")
    dtype = np.dtype(object) if encoding else stored.dtype
    read = partial(_words, stored, is_spelt, encoding)
    return Stored(stored.dims[kept], stored.shape[kept], dtype, attrs, {}, read)


def _booleans(stored: Stored, key: Key) -> Array:
    return stored.read(key).astype(bool)


def _words(stored: Stored, is_spelt: bool, encoding: str | None, key: Key) -> Array:
    text = stored.read(key)
    if is_spelt:
        padded = np.concatenate([text, np.zeros((*text.shape[:-1], 1), "S1")], -1)
        text = padded.view(f"S{padded.shape[-1]}")[..., 0]
    text = np.asarray(np.strings.rstrip(text, b" \0"))  # Fortran pads with spaces
    return np.char.decode(text, encoding).astype(object) if encoding else text
