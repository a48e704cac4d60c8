"""Statistics that need special functions, and so are computed on arrays of other statistics."""

import numpy as np

from xmoments._stats.arithmetic import Floats


def chi2_pvalue(chi2: Floats, count: Floats) -> Floats:
    """Return the chance that a constant source gives a larger χ²."""
    from scipy.special import chdtrc

    return np.where(count > 1, chdtrc(np.maximum(count - 1, 1), chi2), np.nan)


def _enough(n: Floats, count: Floats) -> Floats:
    """Return the effective size, or NaN where the scores below can't be trusted with it."""
    slack = 1 + 1e-12
    return np.where((n * slack >= 20) | ((n * slack >= 8) & (n * slack >= 0.9 * count)), n, np.nan)


def skew_z(g1: Floats, n: Floats, count: Floats) -> Floats:
    """Return the skewness as a normal score, by D'Agostino's transformation."""
    return _skew_score(g1, _enough(n, count))


def _skew_score(g1: Floats, n: Floats) -> Floats:
    scaled = g1 * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    # The excess kurtosis of g1 over many samples, in a form that can't cancel for large n.
    excess = 36 * (n - 7) * (n * n + 2 * n - 5) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    stretch = 2 * excess / (2 + np.sqrt(4 + 2 * excess))
    return np.arcsinh(scaled * np.sqrt(stretch / 2)) / np.sqrt(np.log1p(stretch) / 2)


def kurtosis_z(g2: Floats, n: Floats, count: Floats) -> Floats:
    """Return the kurtosis as a normal score, by Anscombe and Glynn's transformation."""
    return _kurtosis_score(g2, _enough(n, count))


def _kurtosis_score(g2: Floats, n: Floats) -> Floats:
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


def with_memory(
    g1: Floats, g2: Floats, m2: Floats, n: Floats, count: Floats, total: Floats, *lagged: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return both scores and the p-value, each score with its own number of independent points.

    For points one and two steps apart, `lagged` has the weighted mean of their squared difference,
    and the sum of the products of their weights. Further correlations are taken to fall off as from
    the first to the second. In Gaussian data, the p-th powers have the p-th power of a correlation.
    """
    near, far = (np.nan_to_num(abs(1 - squares / (2 * m2)).clip(max=1)) for squares, _ in lagged)
    near_share, far_share = (products / total * n / total for _, products in lagged)
    decay = np.where(near_share > 0, far / near, far)
    decay = np.maximum(np.fmin(decay, 1 - 10 / count), 0)
    # With every other step missing, the nearest points are two steps apart.
    first = np.where(near_share > 0, near, far)
    share = np.where(near_share > 0, near_share, far_share)
    size3, size4 = (
        np.maximum(_enough(n, count) / (1 + 2 * share * first**p / (1 - decay**p)), 8)
        for p in (3, 4)
    )
    scores = _skew_score(g1, size3), _kurtosis_score(g2, size4)
    return *scores, normality_pvalue(*scores)
