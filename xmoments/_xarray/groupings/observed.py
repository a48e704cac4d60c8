"""Joins several sets of labels into one, which has only the combinations that occur."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._xarray.groupings.groups import Unlabelled


def combinations(
    codes: Sequence[Unlabelled], labels: Sequence[pd.Index], names: Sequence[Hashable]
) -> tuple[Unlabelled, pd.MultiIndex]:
    """Return each point's code, -1 if it lacks any label, and the combinations in order."""
    from xmoments._kernels.numbering import number

    variables = [xr.Variable(*own) for own in codes]
    dims = tuple(dict.fromkeys(dim for own in variables for dim in own.dims))
    sizes = {d: max(own.sizes[d] for own in variables if d in own.dims) for d in dims}
    # Labels that repeat along a dimension have a length of 1 there.
    each = [np.broadcast_to(own.set_dims(dims).values, tuple(sizes.values())) for own in variables]
    joint, levels = each[0], [np.arange(len(labels[0]))]
    for own, index in zip(each[1:], labels[1:], strict=True):
        # Numbering after each set keeps the product within 64 bits.
        keys = joint * np.int64(len(index)) + own
        keys[(joint < 0) | (own < 0)] = -1
        found, joint = number(keys)
        if len(found) and found[0] < 0:
            found, joint = found[1:], joint - np.int32(1)
        before, last = np.divmod(found, max(1, len(index)))
        levels = [*(level[before] for level in levels), last]

    arrays: list[pd.Index] = []
    for index, level, name in zip(labels, levels, names, strict=True):
        taken = index.take(level)
        is_multi = isinstance(taken, pd.MultiIndex)
        arrays += map(taken.get_level_values, taken.names) if is_multi else [taken.rename(name)]
    return Unlabelled(dims, joint), pd.MultiIndex.from_arrays(arrays)
