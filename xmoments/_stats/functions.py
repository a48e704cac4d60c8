"""Makes a row of the table from a user's function of other statistics."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from xmoments._stats.arithmetic import Floats
from xmoments._stats.extremes import EXTREMES
from xmoments._stats.intervals import Scale
from xmoments._stats.statistics import LMOMENTS, NAMED, Statistic, with_number


def row_of_function(function: Callable[..., Any]) -> Statistic:
    """Its name names the result, and its parameters name its ingredients."""
    name = getattr(function, "__name__", "")
    if not name.isidentifier():
        raise ValueError(
            f"a function in stats needs a name for its result, and {function!r} has none; write it "
            "with def"
        )
    ingredients = {}
    for parameter in inspect.signature(function).parameters.values():
        row = NAMED.get(parameter.name) or with_number(parameter.name)
        if row is None or parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            raise ValueError(
                f"the parameter {parameter.name!r} of {name} is no statistic; each must name one, "
                "as in def variation(mean, std)"
            )
        ingredients[parameter.name] = row
    if not ingredients:
        raise ValueError(f"{name} has no parameter to name the statistics that it is made from")
    rows = tuple(ingredients.values())
    return Statistic(
        name,
        0,
        None,
        name.replace("_", " "),
        of_statistics=partial(_called, function),
        ingredients=rows,
        is_ordered=any(row.is_ordered for row in rows),
        refuses=tuple(refusal for row in rows for refusal in row.refuses),
        scale=Scale() if all(map(_is_smooth, rows)) else None,
        recipe=(row_of_function, (function,)),
    )


def _is_smooth(row: Statistic) -> bool:
    """Tell whether a statistic changes little as a part is left out, as a jackknife assumes."""
    if row.of_points:
        return row in LMOMENTS
    return EXTREMES not in row.needs and all(map(_is_smooth, row.ingredients))


def _called(function: Callable[..., Any], *arrays: Floats) -> Floats:
    """The function gets copies, which it may change."""
    signature = inspect.signature(function)
    given = signature.bind_partial()
    given.arguments.update(zip(signature.parameters, map(np.array, arrays), strict=True))
    found = np.asarray(function(*given.args, **given.kwargs), float)
    if found.shape != arrays[0].shape:
        raise ValueError(
            f"{function.__name__} must work on each entry alone, but made the shape {found.shape} "
            f"from {arrays[0].shape}"
        )
    return found
