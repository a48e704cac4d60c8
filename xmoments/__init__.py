"""Weighted mean, variance, skewness and kurtosis for xarray, corrected for sample size.

Importing the package registers the ``.wmoments`` accessor on DataArray and Dataset.
"""

from xmoments._accessor.weighted_moments import WeightedMoments
from xmoments._accessor.welch import compare
from xmoments._simulation import simulate
from xmoments._state.moment_state import MomentState, merge, open_state
from xmoments._tables.opening import open_table
from xmoments._weights.areas import area_weights
from xmoments._weights.cells import cell_weights
from xmoments._weights.errors import error_weights
from xmoments._weights.gap_schemes import gap_weights, phase_weights

__version__ = "0.1.0"

__all__ = [
    "MomentState",
    "WeightedMoments",
    "area_weights",
    "cell_weights",
    "compare",
    "error_weights",
    "gap_weights",
    "merge",
    "open_state",
    "open_table",
    "phase_weights",
    "simulate",
]
