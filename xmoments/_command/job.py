"""The options of `xmoments describe` that say what to reduce, checked against each other."""

from dataclasses import dataclass
from pathlib import Path

from xmoments._files.climatology import MONTHS


@dataclass(frozen=True)
class Job:
    """What to reduce, and how."""

    files: tuple[Path, ...]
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
        for text in self.missing:
            try:
                float(text)
            except ValueError:
                raise ValueError(f"--missing takes a number, not {text!r}") from None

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
