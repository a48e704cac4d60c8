"""Shows the keywords that many methods share in the signature and the help of each."""

import inspect
import textwrap
from typing import Any, NamedTuple, TypeVar, get_args

from xmoments._weights.gap_schemes import USUAL_MIX

HEADING = "Other Parameters\n----------------\n"
Class = TypeVar("Class", bound=type)


class _Keyword(NamedTuple):
    default: Any
    kind: str
    meaning: str


_INPUT = "DataArray, name, array or number"
_KEYWORDS = {
    "weights": _Keyword(
        None,
        "DataArray, name, array or list",
        "Matched to the data by dimension and label. A point whose weight is zero or NaN is left "
        "out.",
    ),
    "weight_kind": _Keyword(
        "reliability",
        '{"reliability", "frequency"}',
        "The scale of reliability weights doesn't matter. A frequency weight of 3 means that the "
        "value was seen 3 times.",
    ),
    "errors": _Keyword(
        None, _INPUT, "1σ error bars. They multiply the weights by 1 / (errors² + floor²)."
    ),
    "floor": _Keyword(0.0, "float", "Keeps a few tiny ``errors`` from taking all the weight."),
    "noise": _Keyword(
        None,
        _INPUT,
        "1σ error bars whose scatter is taken out of the moments. The weights stay as they are.",
    ),
    "within": _Keyword(
        None,
        "labels",
        "As for ``groupby``, or one of a state's dimensions. Each point counts as its distance "
        "from the mean of its own group.",
    ),
    "period": _Keyword(
        None,
        "number, duration, name or DataArray",
        "Multiply the weights by the phase weights of each series or group, which may each have "
        "their own period.",
    ),
    "times": _Keyword(
        None,
        "name or array",
        "For phase weights, errors and the tests of normality. By default, the coordinate that is "
        "the time.",
    ),
    "mix": _Keyword(
        USUAL_MIX,
        "(float, float) or None",
        "Around how many points, and over how wide a range, phase weights take over from equal "
        "ones. None never mixes them.",
    ),
    "clip": _Keyword(
        None,
        "float",
        "First leave out the points of each cell that astropy's ``sigma_clip`` masks at so many σ.",
    ),
    "independent": _Keyword(
        False,
        "bool",
        "Neighbouring points are known not to be alike. A jackknife then leaves out each one, and "
        "neither it nor the tests of normality allow for their correlation.",
    ),
    "unbiased": _Keyword(True, "bool", "Correct for the size of the sample."),
    "skipna": _Keyword(True, "bool", "If False, a missing value or weight makes its cell NaN."),
    "min_count": _Keyword(None, "int", "Cells with fewer points are NaN."),
    "keep_attrs": _Keyword(
        None,
        "bool",
        "Keep the attributes that stay true. The default is xarray's option, else True.",
    ),
}


def explained(cls: Class) -> Class:
    """Spell out the `**options: Unpack[...]` of each method of a class."""
    for method in set(filter(inspect.isfunction, vars(cls).values())):
        signature = inspect.signature(method)
        *named, last = signature.parameters.values()
        if last.kind is not last.VAR_KEYWORD or not get_args(last.annotation):
            continue
        names = [name for name in _KEYWORDS if name in get_args(last.annotation)[0].__annotations__]
        named += [
            inspect.Parameter(name, last.KEYWORD_ONLY, default=_KEYWORDS[name].default)
            for name in names
        ]
        method.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
        method.__doc__ = with_keywords(method.__doc__, names)
    return cls


def with_keywords(doc: str | None, names: Any = tuple(_KEYWORDS)) -> str:
    """Return a docstring that explains these keywords, before its examples."""
    text, heading, examples = inspect.cleandoc(doc or "").partition("Examples\n")
    entries = "".join(_ENTRIES[name] for name in names)
    return f"{text.rstrip()}\n\n{HEADING}{entries}\n{heading}{examples}"


_ENTRIES = {
    name: f"{name} : {kind}\n{textwrap.indent(textwrap.fill(meaning, 84), '    ')}\n"
    for name, (_, kind, meaning) in _KEYWORDS.items()
}
