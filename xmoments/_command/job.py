"""The options of `describe` and `features` that say what to reduce, checked against each other."""

import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from xmoments._datasets.archives.conditions import Condition
from xmoments._groups.groupers import MOST_BINS


@dataclass(frozen=True)
class Job:
    """What to reduce, and how."""

    #: Paths, and URLs with their storage options.
    files: tuple[Any, ...]
    companions: tuple[Any, ...] = ()
    group: str | None = None
    concat_dim: str | None = None
    sel: tuple[str, ...] = ()
    where: tuple[str, ...] = ()
    area_weights: bool = False
    dims: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()
    weights: tuple[str, ...] = ()
    cell_weights: tuple[str, ...] = ()
    errors: str | None = None
    floor: float | None = None
    noise: str | None = None
    other: str | None = None
    period: str | None = None
    times: str | None = None
    weight_kind: str = "reliability"
    missing: tuple[str, ...] = ()
    groupby: tuple[str, ...] = ()
    bins: tuple[str, ...] = ()
    climatology: bool = False
    resample: str | None = None
    ragged: str | None = None
    index: str | None = None
    nested: str | None = None
    jackknife: bool = False
    blocks: str | None = None
    confidence: float | None = None
    tags: tuple[str, ...] = ()
    within: tuple[str, ...] = ()
    anomalies: bool = False
    trend: int | None = None
    harmonics: int | None = None
    offset: str | None = None
    clip: float | None = None
    method: str | None = None
    bands: str | None = None
    keep: tuple[str, ...] = ()
    stderr: bool = False
    window: int | None = None
    base: str | None = None
    standardize: bool = False
    exceeds: float | None = None

    def __post_init__(self) -> None:
        for name in ("groupby", "bins", "resample") if self.ragged else ():
            if getattr(self, name):
                raise ValueError(f"give --{name} or --ragged, not both")
        if self.offset is not None and self.resample is None:
            raise ValueError("--offset moves the periods of --resample, so it needs that")
        if self.climatology and not any("." in label for label in self.groupby):
            raise ValueError(
                "--climatology needs --groupby time.month, time.season or time.dayofyear"
            )
        for name in "trend", "harmonics":
            if getattr(self, name) is not None and not self.fits:
                raise ValueError(f"--{name} is part of the fit of --anomalies, so it needs that")
        if self.base and not (self.fits or self.exceeds is not None):
            raise ValueError("--base is the period of --anomalies or --exceeds, so it needs one")
        if self.window is not None and not (self.groupby or self.exceeds is not None):
            raise ValueError("--window is that of --groupby or --exceeds, so it needs one")
        if self.floor is not None and self.errors is None:
            raise ValueError("--floor applies to error bars, so it needs --errors")
        if self.resample is not None and not all(self.resample.rpartition("=")):
            raise ValueError(f"--resample takes the form time=YS, not {self.resample!r}")

    @property
    def selections(self) -> dict[str, list[slice]]:
        """`--sel`, as the library takes it."""
        slices: dict[str, list[slice]] = {}
        for text in self.sel:
            name, _, value = (part.strip() for part in text.partition("="))
            ends = [end.strip().strip("'\"") or None for end in value.split("..")]
            if not name or not value or len(ends) > 2 or "..." in value or value.startswith("="):
                raise ValueError(f"--sel takes COORD=VALUE or COORD=FROM..TO, not {text!r}")
            slices.setdefault(name, []).append(slice(ends[0], ends[-1]))
        return slices

    @property
    def edges(self) -> dict[str, Any]:
        """`--bins`, by the name of what they cut."""
        return {text.rpartition("=")[0].strip(): _edges(text) for text in self.bins}

    @property
    def fits(self) -> bool:
        return self.anomalies or self.standardize

    @property
    def base_period(self) -> slice | None:
        if self.base is None:
            return None
        first, dots, last = self.base.partition("..")
        return slice(first.strip() or None, (last if dots else first).strip() or None)

    @property
    def compared(self) -> list[str]:
        """The right sides of `--where` that may name a variable."""
        return [own.value for own in map(Condition.parse, self.where) if own.may_name]

    @property
    def tested(self) -> list[str]:
        """What `--where` names."""
        return [re.split(r"[<>!=]|&\s*\d", text)[0].strip() for text in self.where]

    @property
    def has_stderr(self) -> bool:
        return (
            self.jackknife or self.stderr or self.blocks is not None or self.confidence is not None
        )

    @property
    def parts(self) -> int | str | None:
        """`--blocks`: a number of runs, or labels."""
        return int(self.blocks) if (self.blocks or "").lstrip("+-").isdecimal() else self.blocks  # type: ignore[arg-type]

    @property
    def labels(self) -> list[str]:
        """What the groups are formed from."""
        periods = [self.resample.rpartition("=")[0]] if self.resample else []
        return [*self.groupby, *self.edges, *periods]

    @property
    def helpers(self) -> list[str]:
        """Every variable, or part of its dates, that serves to reduce others."""
        names = [
            self.errors,
            self.noise,
            self.other,
            self.ragged,
            self.index,
            self.parts,
            self.times,
            self.bands,
            *self.keep,
        ]
        if self.period and not self.period[0].isdigit():
            names.append(self.period)
        return [
            *self.weights,
            *self.labels,
            *self.within,
            *(name for name in names if isinstance(name, str)),
        ]

    @property
    def names(self) -> list[str]:
        """Those, and what picks points."""
        return [*self.helpers, *self.selections, *self.tested]


def _edges(text: str) -> Any:
    """A range is counted in decimals, so that its edges are those that one would type."""
    name, _, value = text.rpartition("=")
    try:
        if steps := re.fullmatch(r"(.+?)\.\.(.+)/(.+)", value):
            first, last, step = map(Decimal, steps.groups())
            count = (last - first) / step
            is_sound = count % 1 == 0 and 0 < count <= MOST_BINS
            edges = [first + i * step for i in range(int(count) + 1)] if is_sound else []
        else:
            edges = [Decimal(edge) for edge in value.split(",")]
    except ArithmeticError:
        edges = []
    if not name or len(edges) < 2:
        raise ValueError(
            "--bins takes NAME=EDGE,EDGE,... or NAME=FROM..TO/STEP, with a step that divides the "
            f"range into at most {MOST_BINS:,}; not {text!r}"
        )
    return np.array(edges, float)


def stem(label: str, known: Collection[Hashable]) -> str:
    """Return the variable that a label such as `time.month` comes from."""
    name = label.rpartition(".")[0]
    return name if label not in known and name in known else label
