"""The options of `xmoments describe` that say what to reduce, checked against each other."""

import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass


@dataclass(frozen=True)
class Job:
    """What to reduce, and how."""

    files: tuple[str, ...]
    companions: tuple[str, ...]
    group: str | None
    concat_dim: str | None
    sel: tuple[str, ...]
    where: tuple[str, ...]
    area_weights: bool
    dims: tuple[str, ...]
    variables: tuple[str, ...]
    weights: tuple[str, ...]
    cell_weights: tuple[str, ...]
    errors: str | None
    floor: float | None
    noise: str | None
    other: str | None
    period: str | None
    times: str | None
    weight_kind: str
    missing: tuple[str, ...]
    groupby: tuple[str, ...]
    climatology: bool
    resample: str | None
    ragged: str | None
    index: str | None
    nested: str | None
    jackknife: bool
    blocks: str | None
    confidence: float | None
    tags: tuple[str, ...]
    within: tuple[str, ...]
    anomalies: bool
    trend: int | None
    harmonics: int | None

    def __post_init__(self) -> None:
        groupings = [name for name in ("groupby", "resample", "ragged") if getattr(self, name)]
        if len(groupings) > 1:
            raise ValueError(f"give --{groupings[0]} or --{groupings[1]}, not both")
        if self.climatology and not any("." in label for label in self.groupby):
            raise ValueError(
                "--climatology needs --groupby time.month, time.season or time.dayofyear"
            )
        for name in "trend", "harmonics":
            if getattr(self, name) is not None and not self.anomalies:
                raise ValueError(f"--{name} is part of the fit of --anomalies, so it needs that")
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
    def tested(self) -> list[str]:
        """What `--where` names."""
        return [re.split(r"[<>!=]|&\s*\d", text)[0].strip() for text in self.where]

    @property
    def has_stderr(self) -> bool:
        return self.jackknife or self.blocks is not None or self.confidence is not None

    @property
    def parts(self) -> int | str | None:
        """`--blocks`: a number of runs, or labels."""
        return int(self.blocks) if (self.blocks or "").lstrip("+-").isdecimal() else self.blocks  # type: ignore[arg-type]

    @property
    def labels(self) -> list[str]:
        """What the groups are formed from."""
        return [self.resample.rpartition("=")[0]] if self.resample else list(self.groupby)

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


def stem(label: str, known: Collection[Hashable]) -> str:
    """Return the variable that a label such as `time.month` comes from."""
    name = label.rpartition(".")[0]
    return name if label not in known and name in known else label
