"""Reductions of arrays that may be lazy: Dask graphs over the blocks layer, or a direct call.

Importing this package imports Dask and numba, so the layers above do it at first use.
"""

from xmoments._dask.gather import declared, regular
from xmoments._dask.reduction_graph import reduce
from xmoments._dask.shuffle import take
from xmoments._dask.state_graph import finished, merged, pooled
from xmoments._dask.window_graph import windows
from xmoments._kernels.codes import number

__all__ = [
    "declared",
    "finished",
    "merged",
    "number",
    "pooled",
    "reduce",
    "regular",
    "take",
    "windows",
]
