"""Statistics that need special functions, and so are computed on arrays of other statistics."""

from typing import Any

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


def with_memory(sample: Any, *rows: Any) -> tuple[Floats, Floats]:
    """Return both scores of whole series, each with its own number of independent points.

    In Gaussian data, p-th powers have the p-th power of a correlation. So, after Lobato and Velasco
    (2004), n is divided by the sum of those over all lags. Their signs count: a series that
    oscillates may well have a surer skewness than independent points.
    """
    sample = sample.timed
    g1, g2, n, count = sample.statistics(rows)
    weights = sample.weights
    is_used = weights > 0
    span = is_used.shape[1] - is_used.argmax(1) - is_used[:, ::-1].argmax(1)
    weights = weights / weights.max(1, keepdims=True)
    scores = sample.deviations * (weights / np.sqrt(sample.state.m2)[:, None])
    scores = scores if is_used.all() else np.where(is_used, scores, 0)

    # Most series of a grid have the same weights, or none at all.
    first = count.argmax() % len(weights)
    is_like = (weights == weights[first]).all(1) | (count == 0)
    pairs = _lagged(weights[[first]] if is_like.all() else weights)
    span = span[[first]] if is_like.all() else span
    taper = np.maximum(1 - np.arange(pairs.shape[1]) / span[:, None], 0)
    rho = _lagged(scores)
    rho /= np.where(pairs > 1e-9 * pairs[:, :1], pairs, np.inf)
    rho.clip(-1, 1, out=rho)
    squares, of_cubes = rho * rho, pairs / pairs[:, :1] * taper**3
    terms = (np.broadcast_to(own, rho.shape)[:, 1:] for own in (of_cubes, of_cubes * taper))
    sums = (
        np.einsum("sl,sl,sl->s", own, squares[:, 1:], more[:, 1:])
        for own, more in zip(terms, (rho, squares), strict=True)
    )
    n3, n4 = (np.maximum(_enough(n, count) / np.maximum(1 + 2 * own, 0.1), 8) for own in sums)
    return _skew_score(g1, n3), _kurtosis_score(g2, n4)


def _lagged(rows: Floats) -> Floats:
    """Return the sums of the products of each row's entries that are 0, 1, 2, ... steps apart."""
    from scipy import fft

    length = fft.next_fast_len(2 * rows.shape[1], real=True)
    spectrum = fft.rfft(rows, length)
    spectrum.real, spectrum.imag = spectrum.real**2 + spectrum.imag**2, 0
    return fft.irfft(spectrum, length, overwrite_x=True)[:, : rows.shape[1]]
