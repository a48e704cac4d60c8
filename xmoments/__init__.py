"""Weighted mean, variance, skewness and kurtosis for xarray, corrected for sample size.

Importing the package registers the ``.wmoments`` accessor on DataArray, Dataset and DataTree.
"""

from xmoments._api import trees as _trees  # noqa: F401
from xmoments._api.simulation import simulate
from xmoments._api.weighted_moments import WeightedMoments
from xmoments._datasets.archives.archive import open_archive
from xmoments._datasets.archives.selection import assign_matched, select
from xmoments._datasets.saving.saving import save
from xmoments._datasets.tables.opening import open_table
from xmoments._errors.comparing import adjust_pvalues, compare
from xmoments._state.moment_state import MomentState, merge, open_state
from xmoments._stats.statistics import NAMED as _NAMED
from xmoments._weights.areas import area_weights
from xmoments._weights.cells import cell_weights
from xmoments._weights.errors import error_weights
from xmoments._weights.gap_schemes import gap_weights, phase_weights

__version__ = "0.3.0"

#: The names that ``stats`` takes.
STATISTICS = tuple(_NAMED)

__all__ = [
    "STATISTICS",
    "MomentState",
    "WeightedMoments",
    "adjust_pvalues",
    "area_weights",
    "assign_matched",
    "cell_weights",
    "compare",
    "error_weights",
    "gap_weights",
    "merge",
    "open_archive",
    "open_state",
    "open_table",
    "phase_weights",
    "save",
    "select",
    "simulate",
]
