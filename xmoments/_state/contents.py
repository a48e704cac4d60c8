"""What a `MomentState` holds."""

from dataclasses import dataclass

from xmoments._xarray.options import Options
from xmoments._xarray.summary import Summary


@dataclass(frozen=True)
class Contents:
    """Labelled states, and the options that they were made with, the weights aside."""

    summary: Summary
    options: Options
    weighted: bool

    @property
    def is_lazy(self) -> bool:
        return any(variable.chunks is not None for variable in self.summary.variables())
