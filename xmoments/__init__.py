"""Weighted mean, variance, skewness and kurtosis for xarray, corrected for sample size.

Importing the package registers the ``.wmoments`` accessor on DataArray and Dataset.
"""

from xmoments._labels.accessor import WeightedMoments
from xmoments._labels.states.state import MomentState, merge, open_state
from xmoments._schemes.cells import cell_weights
from xmoments._schemes.errors import error_weights
from xmoments._schemes.gaps import gap_weights, phase_weights
from xmoments._simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "MomentState",
    "WeightedMoments",
    "cell_weights",
    "error_weights",
    "gap_weights",
    "merge",
    "open_state",
    "phase_weights",
    "simulate",
]
