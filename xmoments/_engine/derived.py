"""Makes statistics from the arrays of those that they are functions of."""

from functools import partial

import numpy as np
import xarray as xr

from xmoments._stats.arithmetic import Floats
from xmoments._stats.request import Request


def from_bases(request: Request, found: xr.Variable) -> xr.Variable:
    """Return the statistics along the first dimension, given their bases along that."""
    if request.bases_of(request.statistics) == request.statistics:
        return found
    if found.chunks is None:
        return xr.Variable(found.dims, _of_arrays(request, found.data))
    from xmoments._engine.graphs.states import by_cell

    return xr.Variable(found.dims, by_cell(partial(_of_arrays, request), len(request), found.data))


def _of_arrays(request: Request, found: Floats) -> Floats:
    bases = dict(zip(request.bases_of(request.statistics), found, strict=True))
    return np.stack([request.made_from(bases, row) for row in request.statistics])
