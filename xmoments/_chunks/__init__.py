"""Reductions of arrays that may be lazy: Dask graphs over the blocks layer, or a direct call.

Importing this package imports Dask and numba, so the layers above do it at first use.
"""

from xmoments._blocks.numbering import number
from xmoments._chunks.gather import declared, regular
from xmoments._chunks.reduce import reduce
from xmoments._chunks.shuffle import take
from xmoments._chunks.states import finished, merged, pooled
from xmoments._chunks.windows import windows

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
