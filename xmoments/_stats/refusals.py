"""What doesn't go with what, and the one check of it.

A call has traits, which are the words of `TRAITS`. A refusal holds if the call has all of its own.
Each row of the table of statistics lists its refusals, and `CLASHES` has those between options.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple, Protocol

TRAITS = {
    "weights": "`weights`",
    "frequency": "frequency weights",
    "errors": "`errors`",
    "no errors": "no `errors`",
    "noise": "`noise`",
    "other": "`other`",
    "no other": "no `other`",
    "memory": "neighbours that may be alike",
    "within": "`within`",
    "period": "`period`",
    "clip": "`clip`",
    "jackknife": "`jackknife`",
    "windows": "moving windows",
    "fading": "fading windows",
    "neighbours": "groups with a `window`",
    "state": "states",
    "new state": "the making of a state",
    "pooled": "several reduced dimensions",
    "no times": "no times",
    "rows": "the rows of a table",
}


class Refusal(NamedTuple):
    when: frozenset[str]
    #: For a statistic, it follows the name.
    reason: str


class Row(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def refuses(self) -> tuple[Refusal, ...]: ...


def _refused(reason: str, *cases: str) -> tuple[Refusal, ...]:
    """Each case is some traits, joined by `+`."""
    refusals = tuple(Refusal(frozenset(case.split(" + ")), reason) for case in cases)
    assert all(refusal.when <= TRAITS.keys() for refusal in refusals)
    return refusals


CLASHES = (
    *_refused(
        "phase weights depend on the whole series, so a state, which may be added to, takes no "
        "period",
        "new state + period",
    ),
    *_refused(
        "a state takes no within: make it by those groups, and give the name of their dimension to "
        "its statistics, as in by_month.skew(within='month')",
        "new state + within",
    ),
    *_refused(
        "groups with a window share their points, so they have no state; make one without it",
        "new state + neighbours",
    ),
    *_refused(
        "a state's jackknife takes no within; use that of the data", "state + jackknife + within"
    ),
    *_refused(
        "within needs each group whole and with fixed weights, so it goes with neither windows nor "
        "period; take anomalies() first",
        "within + windows",
        "within + period",
    ),
    *_refused(
        "phase weights depend on the whole series, so windows take no period", "period + windows"
    ),
    *_refused(
        "phase weights are no counts; period takes reliability weights", "period + frequency"
    ),
    *_refused(
        "weights that fade are no counts; rolling_exp takes reliability weights",
        "fading + frequency",
    ),
    *_refused(
        "noise can't be taken out with frequency weights; repeat the values", "noise + frequency"
    ),
    *_refused(
        "noise can't be taken out of a pair of variables; give noise or other", "noise + other"
    ),
    *_refused(
        "clipping makes errors too small, so clip goes with no jackknife; a median or L-moments "
        "have errors, and barely mind wild points",
        "clip + jackknife",
    ),
    *_refused(
        "clip needs all of a cell's points, one by one, so it goes with neither windows, states "
        "nor frequency weights",
        "clip + windows",
        "clip + state",
        "clip + frequency",
    ),
)

_UNMERGED = "needs all of a cell's points, and doesn't merge as moments do, but"
UNLESS_WHOLE = (
    *_refused(f"{_UNMERGED} windows are made by merging", "windows"),
    *_refused(f"{_UNMERGED} a state doesn't hold the points", "state"),
    *_refused(f"{_UNMERGED} noise can be taken only out of sums of powers", "noise"),
    *_refused(f"{_UNMERGED} within pools the moments of groups", "within"),
)
UNLESS_IN_ORDER = (
    *UNLESS_WHOLE,
    *_refused("follows the order of points, which values with counts don't have", "frequency"),
    *_refused(
        "follows the order of points, but these have none of their own; say with times= or --times "
        "when each was taken",
        "no times + rows",
        "no times + pooled",
    ),
)
WHEN_FADING = _refused("has no meaning under weights that fade; use rolling instead", "fading")
WHEN_WITHIN = _refused(
    "has no meaning, or no known distribution, once within has taken each group's mean out",
    "within",
)
UNLESS_PAIRED = _refused("needs a second variable; pass other=, to state too", "no other")
UNLESS_ERRORS = _refused("needs errors=, and reliability weights", "no errors", "frequency")
UNLESS_ERRORS_ALONE = (
    *_refused(
        "needs errors= for one variable, with reliability weights and neither weights= nor noise=",
        "no errors",
        "weights",
        "noise",
        "frequency",
    ),
    *WHEN_FADING,
    *WHEN_WITHIN,
)
UNLESS_TESTABLE = (
    *_refused(
        "assumes that all points come from one distribution, but with errors= or noise= each has "
        "its own; test (x - mean) / errors without weights",
        "errors",
        "noise",
    ),
    *_refused("is a test, of which a jackknife gives no error; get it from describe", "jackknife"),
    *_refused("would fail Gaussian data too, once clip has cut its tails off", "clip"),
    *WHEN_WITHIN,
    *_refused(
        "allows for the correlation of neighbours, but the points of windows, states, phases and "
        "several dimensions have no one order; if there is none, pass independent=True or "
        "--independent",
        "memory + windows",
        "memory + state",
        "memory + period",
        "memory + pooled",
    ),
)


def reason_against(row: Row, traits: Collection[str]) -> str | None:
    """Return why a call with these traits can't give a statistic, if it can't."""
    return next((reason for when, reason in row.refuses if when.issubset(traits)), None)


def check(rows: Iterable[Row], traits: Collection[str]) -> None:
    """Raise ValueError, with the reason, unless a call with these traits can give all the rows."""
    for when, reason in CLASHES:
        if when.issubset(traits):
            raise ValueError(reason)
    for row in rows:
        if against := reason_against(row, traits):
            raise ValueError(f"{row.name!r} {against}")
