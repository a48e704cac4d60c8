"""The options of `xmoments describe` that say what to reduce, checked against each other."""

import functools
from dataclasses import dataclass

from xmoments._command.conditions import Condition, Range
from xmoments._files.climatology import MONTHS
from xmoments._storage.remote import Location

#: The name under which a job's data holds `--area-weights`.
AREAS = "the cell areas"


@dataclass(frozen=True)
class Job:
    """What to reduce, and how."""

    files: tuple[Location, ...]
    companions: tuple[Location, ...]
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

    def __post_init__(self) -> None:
        groupings = [
            f"--{name}" for name in ("groupby", "resample", "ragged") if getattr(self, name)
        ]
        if len(groupings) > 1:
            raise ValueError(f"give {groupings[0]} or {groupings[1]}, not both")
        if self.climatology and len(self.calendar_parts) != 1:
            raise ValueError("--climatology needs --groupby time.month or --groupby time.season")
        if self.floor is not None and self.errors is None:
            raise ValueError("--floor applies to error bars, so it needs --errors")
        if self.resample is not None and not all(self.resample.rpartition("=")):
            raise ValueError(f"--resample takes the form time=YS, not {self.resample!r}")
        self.tested  # noqa: B018 - which parses them
        for text in self.missing:
            try:
                float(text)
            except ValueError:
                raise ValueError(f"--missing takes a number, not {text!r}") from None

    @functools.cached_property
    def ranges(self) -> list[Range]:
        return [Range.parse(text) for text in self.sel]

    @functools.cached_property
    def conditions(self) -> list[Condition]:
        return [Condition.parse(text) for text in self.where]

    @property
    def selected(self) -> list[str]:
        """The coordinates, or parts of their dates, that `--sel` names."""
        return list(dict.fromkeys(own.name for own in self.ranges))

    @property
    def tested(self) -> list[str]:
        """Those, and what `--where` names."""
        return [*self.selected, *(own.name for own in self.conditions)]

    @property
    def has_stderr(self) -> bool:
        return self.jackknife or self.blocks is not None or self.confidence is not None

    @property
    def runs(self) -> int | None:
        """The number of blocks, if they aren't given by labels."""
        return int(self.blocks) if self.blocks and self.blocks.lstrip("+-").isdecimal() else None

    @property
    def has_labelled_blocks(self) -> bool:
        return self.blocks is not None and self.runs is None

    @property
    def labels(self) -> tuple[str, ...]:
        """All that is given as a variable, or as a part of its dates."""
        return (*self.groupby, *[str(self.blocks)] * self.has_labelled_blocks)

    @property
    def resampled(self) -> list[str]:
        """The variable that is cut into periods, if there is one."""
        return [self.resample.rpartition("=")[0]] if self.resample else []

    @property
    def calendar_parts(self) -> list[str]:
        """The groups that can make a climatology."""
        return [name for name in self.groupby if "." in name and name.rpartition(".")[2] in MONTHS]

    @property
    def named_inputs(self) -> dict[str, str]:
        """The variable for each input that takes just one."""
        given = {"errors": self.errors, "noise": self.noise, "other": self.other}
        return {role: name for role, name in given.items() if name}

    @property
    def input_names(self) -> list[str]:
        return [*self.weights, *self.named_inputs.values()]

    @property
    def names(self) -> list[str]:
        """Every variable, or part of its dates, that helps to reduce others."""
        rows = filter(None, [self.ragged, self.index])
        return [
            *self.input_names,
            *self.cell_weights,
            *self.labels,
            *self.resampled,
            *self.tested,
            *rows,
        ]
