"""Joins several sets of labels into one, which has only the combinations that occur."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from xmoments._engine.arrays import laid_out
from xmoments._groups.groups import Unlabelled
from xmoments._groups.numbering import array_of, occurring, paired


def combinations(
    codes: Sequence[Unlabelled], labels: Sequence[pd.Index], names: Sequence[Hashable]
) -> tuple[Unlabelled, pd.MultiIndex]:
    """Return each point's code, -1 if it lacks any label, and the combinations in order."""
    dims = tuple(dict.fromkeys(dim for one_set in codes for dim in one_set.dims))
    joint, *others = (laid_out(array_of(data), axes, dims) for axes, data in codes)
    # For each set so far, which of its labels each combination has.
    levels = [np.arange(len(labels[0]))]
    for more, index in zip(others, labels[1:], strict=True):
        # Numbering after each set keeps the product within 64 bits.
        joint, keys = occurring(paired(array_of(joint), more, len(index)))
        before, last = np.divmod(keys, max(1, len(index)))
        levels = [*(level[before] for level in levels), last]

    arrays: list[pd.Index] = []
    for index, level, name in zip(labels, levels, names, strict=True):
        taken = index.take(level)
        if isinstance(taken, pd.MultiIndex):
            arrays += map(taken.get_level_values, taken.names)
        else:
            arrays.append(taken.rename(name))
    return Unlabelled(dims, joint), pd.MultiIndex.from_arrays(arrays)
