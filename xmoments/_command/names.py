"""Tells the user what a misspelt name might have been."""

import difflib
from collections.abc import Collection, Hashable, Iterable

from xmoments._xarray.arrays import listed


def label_variable(given: str, known: Collection[Hashable]) -> str:
    """Return the variable that labels such as `time.month` come from."""
    stem = given.rpartition(".")[0]
    return stem if given not in known and stem in known else given


def require_known(name: str, known: Iterable[Hashable], what: str) -> None:
    """Raise ValueError, with the near names, unless this one is known."""
    names = [str(item) for item in known]
    if name in names:
        return
    close = difflib.get_close_matches(name.lower(), [other.lower() for other in names], cutoff=0.5)
    near = [other for match in dict.fromkeys(close) for other in names if other.lower() == match]
    hint = f"did you mean {' or '.join(map(repr, near))}?" if near else f"there are {listed(names)}"
    raise ValueError(f"no {what} {name!r}; {hint}")
