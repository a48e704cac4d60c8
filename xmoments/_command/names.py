"""Tells the user what a misspelt name might have been."""

import difflib
from collections.abc import Hashable, Iterable

from xmoments._xarray.arrays import listed


def require_known(name: str, known: Iterable[Hashable], what: str) -> None:
    """Raise ValueError, with the near names, unless this one is known."""
    names = [str(item) for item in known]
    if name in names:
        return
    close = difflib.get_close_matches(name.lower(), [other.lower() for other in names], cutoff=0.5)
    near = [other for match in dict.fromkeys(close) for other in names if other.lower() == match]
    hint = f"did you mean {' or '.join(map(repr, near))}?" if near else f"there are {listed(names)}"
    raise ValueError(f"no {what} {name!r}; {hint}")
