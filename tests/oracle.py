"""The paper's estimators in exact arithmetic, and the accuracy that the manual promises."""

import functools
import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np
import xarray as xr

STATS = ("count", "sum_of_weights", "effective_size", "mean", "var", "skew", "kurtosis")


def exact(values, weights=None, unbiased=True, frequency=False):
    """Return every statistic of one series. Those that don't exist are NaN."""
    values = np.asarray(values, float).ravel()
    weights = np.ones(values.size) if weights is None else np.asarray(weights, float).ravel()
    used = ~np.isnan(values) & (weights > 0)
    repeats = Counter(zip(values[used].tolist(), weights[used].tolist(), strict=True))
    points = [(Fraction(x), Fraction(w), k) for (x, w), k in repeats.items()]
    n = int(used.sum())
    names = "mean var skew kurtosis moment3 moment4 cumulant4 standardized4 b2 min max"
    out = dict.fromkeys(names.split(), math.nan)
    V1, V2, V3, V4 = (sum(k * w**p for _, w, k in points) for p in (1, 2, 3, 4))
    if frequency:
        V2 = V3 = V4 = V1
    out |= {"count": n, "sum_of_weights": float(V1), "effective_size": n and float(V1**2 / V2)}
    out["largest"] = sorted(weights[used], reverse=True)[:4]
    if not n:
        return out
    out |= {"min": values[used].min(), "max": values[used].max()}
    mean = sum(k * w * x for x, w, k in points) / V1
    m2, m3, m4 = (sum(k * w * (x - mean) ** r for x, w, k in points) / V1 for r in (2, 3, 4))
    out |= {"mean": float(mean), "spread": math.sqrt(m2), "b2": float(m4 / m2**2) if m2 else 1}

    found = estimates((V1, V2, V3, V4), V1 if frequency else n, unbiased, m2, m3, m4, m2**2)
    K2, K3, M4, K4 = found.values()
    if K2 and K3 is not None:
        found["skew"] = math.sqrt(K3**2 / K2**3) * (1 if K3 > 0 else -1)
    if K2 and K4 is not None:
        found |= {"kurtosis": K4 / K2**2, "standardized4": M4 / K2**2}
    out["fractions"] = found | {"mean": mean}
    return out | {name: float(value) for name, value in found.items() if value is not None}


def estimates(V, size, unbiased, m2, m3, m4, square):
    """Return the paper's moments and cumulants, or None, from the sample's and m2 squared."""
    (V1, V2, V3, V4), K2, K3, M4, K4 = V, m2, m3, m4, m4 - 3 * square
    if unbiased:
        K2 = V1**2 / (V1**2 - V2) * m2 if size > 1 else None
        K3 = V1**3 / (V1**3 - 3 * V1 * V2 + 2 * V3) * m3 if size > 2 else None
        M4 = K4 = None
        if size > 3:
            c = V1**2 / (V1**2 - V2) / (V1**4 - 6 * V1**2 * V2 + 8 * V1 * V3 + 3 * V2**2 - 6 * V4)
            M4 = c * (V1**4 - 3 * V1**2 * V2 + 2 * V1 * V3 + 3 * V2**2 - 3 * V4) * m4
            M4 -= 3 * c * (2 * V1**2 * V2 - 2 * V1 * V3 - 3 * V2**2 + 3 * V4) * square
            K4 = c * (V1**4 - 4 * V1 * V3 + 3 * V2**2) * m4
            K4 -= 3 * c * (V1**4 - 2 * V1**2 * V2 + 4 * V1 * V3 - 3 * V2**2) * square
    return {"var": K2, "moment3": K3, "moment4": M4, "cumulant4": K4}


def of_pair(values, weights, other, unbiased):
    """Return the statistics of two variables, and for each the error that the manual allows."""
    out = dict.fromkeys(["cov", "corr", "slope", "intercept"], math.nan)
    used = ~np.isnan(values) & (weights > 0)
    if not used.any():
        return out
    y, w, x = (
        np.array([Fraction(a) for a in own[used].tolist()]) for own in (values, weights, other)
    )
    p = w / w.sum()
    dx, dy = x - p @ x, y - p @ y
    xx, xy, yy = p @ (dx * dx), p @ (dx * dy), p @ (dy * dy)
    sx, sy = math.sqrt(xx), math.sqrt(yy)
    if divisor := 1 - p @ p if unbiased else 1:
        out |= {"cov": float(xy / divisor), "cov limit": 1e-10 * sx * sy / divisor or 1e-300}
    if xx:
        out |= {"slope": float(xy / xx), "intercept": float(p @ y - xy / xx * (p @ x))}
        out["slope limit"] = 1e-10 * sy / sx or 1e-300
        out["intercept limit"] = 1e-10 * (abs(p @ y) + sy + sy / sx * abs(p @ x)) or 1e-300
    if xx and yy:
        out |= {"corr": float(xy) / sx / sy, "corr limit": 1e-10}
    return out


def without_noise(values, weights, noise, unbiased):
    """Return the corrected moments, and for each the error that the manual allows."""
    used = ~np.isnan(values) & (weights > 0)
    if not used.any():
        return {}
    x, w, e = ([Fraction(a) for a in own[used].tolist()] for own in (values, weights, noise))
    V = [sum(a**p for a in w) for p in (1, 2, 3, 4)]
    mean = sum(a * b for a, b in zip(x, w, strict=True)) / V[0]
    points = [(b, c * c, a - mean) for a, b, c in zip(x, w, e, strict=True)]

    @functools.cache
    def S(i, j, k):
        return sum(b**i * v**j * d**k for b, v, d in points) / V[0] ** i

    m2 = S(1, 0, 2) - S(1, 1, 0) + S(2, 1, 0)
    m3 = S(1, 0, 3) - 3 * (S(1, 1, 1) - 2 * S(2, 1, 1))
    m4 = S(1, 0, 4) - 6 * (S(1, 1, 2) - 2 * S(2, 1, 2)) - 6 * m2 * S(2, 1, 0) - 3 * S(2, 1, 0) ** 2
    m4 += 3 * (S(1, 2, 0) - 4 * S(2, 2, 0) + 4 * S(3, 2, 0))
    square = m2**2 - 4 * S(2, 1, 2) + 2 * (S(2, 2, 0) - 2 * S(3, 2, 0)) + 2 * S(2, 1, 0) ** 2
    found = estimates(V, len(x), unbiased, m2, m3, m4, square)
    size = float(S(1, 0, 4) + 3 * S(1, 2, 0))
    limits = {
        f"{name} limit": 1e-10 * size ** (r / 4)
        for name, r in zip(found, (2, 3, 4, 4), strict=True)
    }
    return limits | {name: float(value) for name, value in found.items() if value is not None}


def allowance(name, truth, unbiased, frequency):
    """Return the error that the manual allows."""
    if name in ("count", "min", "max"):
        return 0
    if name == "mean":
        return 1e-10 * max(abs(truth["mean"]), truth["spread"])
    if name not in ("skew", "kurtosis"):
        return 1e-10 * abs(truth[name])
    w, further = truth["largest"], math.sqrt(truth["b2"]) * (name == "skew")
    if unbiased and not frequency:
        further = further * w[0] / w[2] if name == "skew" else w[0] / w[2] * w[1] / w[3]
    return 1e-10 * max(1, abs(truth[name])) + 1e-13 * further


def assert_cell(found, values, weights=None, unbiased=True, frequency=False):
    """Check a mapping of statistics against the exact ones of a series."""
    truth = exact(values, weights, unbiased, frequency)
    for name in found:
        value = float(found[name])
        if math.isnan(truth[name]):
            assert math.isnan(value), (name, value)
        else:
            limit = allowance(name, truth, unbiased, frequency)
            assert abs(value - truth[name]) <= limit, (name, value, truth[name], limit)


def assert_reduced(result, values, weights, dims, sample=None, **options):
    """Check `describe`'s result cell by cell, or in so many cells spread evenly."""
    values, weights = xr.broadcast(values, xr.DataArray(1.0) if weights is None else weights)
    kept = [dim for dim in values.dims if dim not in dims]
    x, w = (array.transpose(*kept, ...).values for array in (values, weights))
    found = {name: result[name].transpose(*kept).values for name in result.data_vars}
    cells = list(np.ndindex(*x.shape[: len(kept)]))
    assert all(array.shape == x.shape[: len(kept)] for array in found.values())
    for cell in cells[:: max(1, len(cells) // sample) if sample else 1]:
        assert_cell(
            {name: array[cell] for name, array in found.items()}, x[cell], w[cell], **options
        )


def assert_inputs(results, inputs, skipna=True, unbiased=True):
    """Check some results, by name, against the exact statistics of a dict of 1-D inputs."""
    weights = inputs["weights"]
    missing = np.isnan(list(inputs.values())).any(0)
    values = np.where(missing, np.nan, inputs["values"])
    given = weights
    if "errors" in inputs:
        weights = weights / inputs["errors"] ** 2
    truth = exact(values, weights, unbiased)
    if "other" in inputs:
        truth |= of_pair(values, weights, inputs["other"], unbiased)
    if "noise" in inputs:
        truth |= without_noise(values, weights, inputs["noise"], unbiased)
    if not skipna and (missing & (given != 0)).any():
        truth |= dict.fromkeys(
            truth.keys() - {"count", "sum_of_weights", "effective_size"}, math.nan
        )
    for route, found in results.items():
        for name in found:
            value = float(found[name])
            if math.isnan(truth[name]):
                assert math.isnan(value), (route, name, value)
            else:
                limit = truth.get(f"{name} limit") or allowance(name, truth, unbiased, False)
                assert abs(value - truth[name]) <= limit, (route, name, value, truth[name], limit)


def jackknifed(statistics, parts, weights):
    """Return each statistic's standard error, and dof, by leaving out each part of the used points.

    `statistics(keep)` gives exact estimates from the points that a mask keeps.
    """
    labels = np.unique(parts[(weights > 0) & (parts >= 0)])
    V = [sum(map(Fraction, weights[(parts == label) & (weights > 0)].tolist())) for label in labels]
    rest = [1 - own / sum(V) for own in V]
    thetas = [statistics((parts != label) & (parts >= 0)) for label in labels]
    whole = statistics(parts >= 0)
    out = {"dof": float(max(1, 1 / sum((1 - r) ** 2 for r in rest) - 1)) if V else math.nan}
    for name, estimate in whole.items():
        out[name] = math.nan if estimate is None else float(estimate)
        if len(labels) < 2 or estimate is None or any(own[name] is None for own in thetas):
            out[f"{name}_stderr"] = math.nan
            continue
        own = [Fraction(theta[name]) for theta in thetas]
        mean = sum(r * theta for r, theta in zip(rest, own, strict=True)) / (len(labels) - 1)
        variance = sum(r * (theta - mean) ** 2 for r, theta in zip(rest, own, strict=True))
        out[f"{name}_stderr"] = math.sqrt(variance)
    return out


def over_all_sets(values, weights, order, unbiased=True):
    """Return an L-moment as its definition gives it, in exact arithmetic."""
    points = sorted(zip(map(Fraction, values), map(Fraction, weights), strict=True))
    sets = (
        itertools.combinations(points, order)
        if unbiased
        else itertools.product(points, repeat=order)
    )
    signs = [(-1) ** k * math.comb(order - 1, k) for k in range(order)][::-1]
    above = below = 0
    for chosen in map(sorted, sets):
        weight = math.prod(w for _, w in chosen)
        above += weight * sum(sign * x for sign, (x, _) in zip(signs, chosen, strict=True))
        below += weight
    return float(above / below / order)


def of_ranks(values, weights):
    """Return xarray's weighted quantiles, and the L-moments over all sets, in floats."""

    def quantile(of, level):
        return float(xr.DataArray(of).weighted(xr.DataArray(weights)).quantile(level))

    order, moments = np.argsort(values), []
    for r in 2, 3, 4:
        sets = order[np.array(list(itertools.combinations(range(len(values)), r)))]
        signs = [(-1) ** k * math.comb(r - 1, k) for k in range(r)][::-1]
        moments.append(np.average(values[sets] @ signs, weights=weights[sets].prod(1)) / r)
    median = quantile(values, 0.5)
    return {
        "median": median,
        "q10": quantile(values, 0.1),
        "iqr": quantile(values, 0.75) - quantile(values, 0.25),
        "mad": quantile(abs(values - median), 0.5),
        "lscale": moments[0],
        "lskew": moments[1] / moments[0],
        "lkurtosis": moments[2] / moments[0],
    }


def with_all_lags(values, weights, g1, g2):
    """Return the scores of normality, with the sums over lags spelt out."""
    p, n = weights / weights.sum(), len(values)
    z = (values - p @ values) / math.sqrt(p @ (values - p @ values) ** 2)
    factors = np.ones(2)
    for lag in range(1, n):
        pairs = p[lag:] * p[:-lag]
        if pairs.any():
            rho = np.clip(np.average(z[lag:] * z[:-lag], weights=pairs), -1, 1) * (1 - lag / n)
            factors += 2 * pairs.sum() / (p @ p) * rho ** np.array([3, 4])
    n, m = np.maximum(1 / (p @ p) / np.maximum(factors, 0.1), 8)
    # D'Agostino's and Anscombe and Glynn's scores, as D'Agostino et al. (1990) give them.
    y = g1 * math.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    beta = 3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    w2 = math.sqrt(2 * (beta - 1)) - 1
    skew = math.asinh(y / math.sqrt(2 / (w2 - 1))) / math.sqrt(math.log(w2) / 2)
    x = g2 + 3 - 3 * (m - 1) / (m + 1)
    x /= math.sqrt(24 * m * (m - 2) * (m - 3) / ((m + 1) ** 2 * (m + 3) * (m + 5)))
    b = 6 * (m * m - 5 * m + 2) / ((m + 7) * (m + 9))
    b *= math.sqrt(6 * (m + 3) * (m + 5) / (m * (m - 2) * (m - 3)))
    a = 6 + 8 / b * (2 / b + math.sqrt(1 + 4 / b**2))
    root = np.cbrt((1 - 2 / a) / (1 + x * math.sqrt(2 / (a - 4))))
    return skew, (1 - 2 / (9 * a) - root) / math.sqrt(2 / (9 * a))
