"""Statistics that need special functions, and so are computed on arrays of other statistics."""

import numpy as np

from xmoments._families.arithmetic import Floats


def chi2_pvalue(chi2: Floats, count: Floats) -> Floats:
    """Return the chance that a constant source gives a larger χ²."""
    from scipy.special import chdtrc

    return np.where(count > 1, chdtrc(np.maximum(count - 1, 1), chi2), np.nan)


def half_width(dof: Floats, confidence: float) -> Floats:
    """Return how many standard errors an interval reaches to each side, by Student's t."""
    from scipy.special import stdtrit

    distinct, places = np.unique(dof, return_inverse=True)
    return -stdtrit(distinct, (1 - confidence) / 2)[places].reshape(dof.shape)


def welch_pvalue(
    difference: Floats, first: Floats, second: Floats, dof1: Floats, dof2: Floats
) -> Floats:
    """Return the two-sided p-value of a difference, given each side's standard error and dof."""
    from scipy.special import stdtr

    with np.errstate(all="ignore"):
        stderr = np.hypot(first, second)
        dof = 1 / ((first / stderr) ** 4 / dof1 + (second / stderr) ** 4 / dof2)
        return 2 * stdtr(np.where(stderr == 0, 1, dof), -abs(difference / stderr))


def _enough(n: Floats, count: Floats) -> Floats:
    """Return the effective size, or NaN where the scores below can't be trusted with it."""
    slack = 1 + 1e-12
    return np.where((n * slack >= 20) | ((n * slack >= 8) & (n * slack >= 0.9 * count)), n, np.nan)


def skew_z(g1: Floats, n: Floats, count: Floats) -> Floats:
    """Return the skewness as a normal score, by D'Agostino's transformation."""
    n = _enough(n, count)
    scaled = g1 * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    # The excess kurtosis of g1 over many samples, in a form that can't cancel for large n.
    excess = 36 * (n - 7) * (n * n + 2 * n - 5) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    stretch = 2 * excess / (2 + np.sqrt(4 + 2 * excess))
    return np.arcsinh(scaled * np.sqrt(stretch / 2)) / np.sqrt(np.log1p(stretch) / 2)


def kurtosis_z(g2: Floats, n: Floats, count: Floats) -> Floats:
    """Return the kurtosis as a normal score, by Anscombe and Glynn's transformation."""
    n = _enough(n, count)
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    scaled = (g2 + 6 / (n + 1)) / np.sqrt(variance)
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    shape = 6 + 8 / skew * (2 / skew + np.sqrt(1 + 4 / skew**2))
    # Data flatter than the fitted distribution allows gives zero here, and so minus infinity.
    room = np.maximum(1 + scaled * np.sqrt(2 / (shape - 4)), 0)
    return (1 - 2 / (9 * shape) - np.cbrt((1 - 2 / shape) / room)) / np.sqrt(2 / (9 * shape))


def normality_pvalue(skew_score: Floats, kurtosis_score: Floats) -> Floats:
    """Return the chance of larger scores from Gaussian data: a χ² of two degrees of freedom."""
    return np.exp(-(skew_score**2 + kurtosis_score**2) / 2)
