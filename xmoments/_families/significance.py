"""Statistics that need special functions, and so are computed on arrays of other statistics."""

import numpy as np

from xmoments._families.arithmetic import Floats


def chi2_pvalue(chi2: Floats, count: Floats) -> Floats:
    """Return the chance that a constant source gives a larger χ²."""
    from scipy.special import chdtrc

    return np.where(count > 1, chdtrc(np.maximum(count - 1, 1), chi2), np.nan)
