"""Every route from points to a kernel, for the tests that take each family through them all.

A route takes a dict of 1-D inputs and the keywords of `describe`. It returns the statistics of
one cell that holds just those points, among other cells that hold other ones.
"""

from unittest import mock

import numpy as np
import xarray as xr
from samples import tiny_tasks

import xmoments

#: The statistics that pick each family, and the inputs that it reads besides values and weights.
#: Every part is in one. Each family is compiled for every route, so parts share them.
FAMILIES = {
    "spread": (["count", "effective_size", "mean", "var"], []),
    "shape": (["count", "effective_size", "mean", "var", "skew", "kurtosis"], []),
    "error bars": (
        ["count", "effective_size", "mean", "var", "moment3", "moment4", "cumulant4"],
        ["errors", "noise"],
    ),
    "pair and extremes": (
        ["count", "mean", "var", "min", "max", "cov", "corr", "slope", "intercept"],
        ["other"],
    ),
}
#: On both sides of a lane's width, a batch of windows, and each kernel's piece.
LENGTHS = [
    1,
    3,
    4,
    5,
    8,
    9,
    13,
    119,
    120,
    121,
    511,
    512,
    513,
    1023,
    1024,
    1025,
    1026,
    2047,
    2048,
    2049,
]


def _arrays(inputs, arrange, dims, place):
    arrays = {name: xr.DataArray(place(arrange(own)), dims=dims) for name, own in inputs.items()}
    return arrays.pop("values"), arrays


def _beside(own, copies=5):
    """Return the series last, after others that are its points in other orders and amounts."""
    return np.stack([*(np.roll(own, i) * (i + 2) for i in range(copies - 1)), own])


def along(inputs, place, **options):
    x, rest = _arrays(inputs, _beside, ["cell", "t"], place)
    return x.wmoments.describe("t", **rest, **options).isel(cell=-1)


def across(inputs, place, copies=5, **options):
    x, rest = _arrays(inputs, lambda own: _beside(own, copies).T.copy(), ["t", "cell"], place)
    return x.wmoments.describe("t", **rest, **options).isel(cell=-1)


def grid(inputs, place, **options):
    """Columns with the same weights: whole, missing, and with gaps from early on or from late."""
    values, length = inputs["values"], len(inputs["values"])
    whole = np.where(np.isnan(values), 7.0, values)
    late = np.where(np.arange(length) < length - 1, whole, np.nan)
    columns = [whole, whole * np.nan, whole, whole, late, whole, whole * np.nan, whole, values]
    x = xr.DataArray(place(np.stack(columns, 1)), dims=["t", "cell"])
    rest = {
        name: xr.DataArray(place(inputs[name]), dims="t") for name in inputs if name != "values"
    }
    return x.wmoments.describe("t", **rest, **options).isel(cell=-1)


def ragged(inputs, place, **options):
    """Rows of uneven lengths, with the lanes beside the series longer, shorter and empty."""
    length = len(inputs["values"])
    x, rest = _arrays(inputs, lambda own: _beside(own).ravel(), ["t"], place)
    sizes = xr.DataArray([1, length - 1, 0, length + 1, 2 * length - 1, length], dims="row")
    return x.wmoments.ragged(sizes).describe(**rest, **options).isel(row=-1)


def narrow(inputs, place, **options):
    """Fewer columns than lanes, in groups that alternate."""
    x, rest = _arrays(
        inputs, lambda own: np.repeat(_beside(own, 3).T, 2, axis=0), ["t", "cell"], place
    )
    labels = xr.DataArray(np.arange(len(x)) % 2, dims="t")
    return x.wmoments.groupby(labels).describe(**rest, **options).isel(group=1, cell=-1)


def shuffled(inputs, place, **options):
    x, rest = _arrays(inputs, lambda own: _beside(own, 3).T.ravel(), ["t"], place)
    labels = xr.DataArray(np.arange(x.size) % 3, dims="t")
    return x.wmoments.groupby(labels).describe(**rest, **options).isel(group=-1)


def catalogue(inputs, place, **options):
    """Enough shuffled groups to fill the lanes, first shared out as a million would be."""
    length = len(inputs["values"])
    order = np.random.default_rng(0).permutation(21 * length)
    x, rest = _arrays(inputs, lambda own: _beside(own, 21).ravel()[order], ["t"], place)
    with tiny_tasks(), mock.patch("xmoments._kernels.partition._PART_KEYS", 7):
        groups = x.wmoments.groupby(xr.DataArray(order // length, dims="t"))
        return groups.describe(**rest, **options).isel(group=-1)


def rolling(inputs, place, **options):
    x, rest = _arrays(inputs, lambda own: _beside(own, 3).ravel(), ["t"], place)
    windows = x.wmoments.rolling(t=x.size // 3, min_periods=1)
    return windows.describe(**rest, **options).isel(t=-1)


def pooled_windows(inputs, place, **options):
    x, rest = _arrays(inputs, lambda own: _beside(own)[..., None], ["cell", "t", "one"], place)
    return x.wmoments.cumulative("t").describe("one", **rest, **options).isel(cell=-1, t=-1)


def lazy_cumulative(inputs, place, **options):
    x, rest = _arrays(inputs, lambda own: own, ["t"], place)
    with tiny_tasks():
        windows = x.chunk(x.size // 3 + 1).wmoments.cumulative("t")
        return windows.describe(**rest, **options).isel(t=-1).compute()


def fading(inputs, place, stats, **options):
    """Weights that fade too slowly to matter. The extremes have no meaning there."""
    stats = [name for name in stats if name not in ("min", "max")]
    x, rest = _arrays(inputs, _beside, ["cell", "t"], place)
    windows = x.wmoments.rolling_exp(t=1e-300, window_type="alpha")
    return windows.describe(stats=stats, **rest, **options).isel(cell=-1, t=-1)


def jackknife(inputs, place, stats, **options):
    x, rest = _arrays(inputs, _beside, ["cell", "t"], place)
    smooth = [name for name in stats if name not in ("count", "effective_size", "min", "max")]
    return x.wmoments.jackknife("t", stats=smooth, **rest, **options).isel(cell=-1)[smooth]


def lazy(inputs, place, **options):
    x, rest = _arrays(inputs, _beside, ["cell", "t"], place)
    with tiny_tasks():
        found = x.chunk(t=x.shape[1] // 7 + 1).wmoments.describe("t", **rest, **options)
        return found.isel(cell=-1).compute()


def stored_states(inputs, place, stats, unbiased=True, **options):
    x, rest = _arrays(inputs, lambda own: own, ["t"], place)
    points = x.wmoments.state([], stats=stats, **rest, **options)
    halves = (points.isel(t=slice(start, None, 2)).reduce().to_dataset() for start in (0, 1))
    total = xmoments.merge(map(xmoments.MomentState.from_dataset, halves))
    return total.describe(stats=stats, unbiased=unbiased)


ROUTES = [
    along,
    across,
    grid,
    ragged,
    narrow,
    shuffled,
    catalogue,
    rolling,
    pooled_windows,
    lazy_cumulative,
    lazy,
    stored_states,
    fading,
    jackknife,
]


def inputs_for(family, length, rng, gaps=0.1, offset=1e9):
    """Draw a family's inputs, far from zero, with some of each missing."""
    inputs = {
        "values": rng.gamma(2, size=length) + offset,
        "weights": 10 ** rng.uniform(0, 2, length),
    }
    inputs["weights"][rng.random(length) < (0.1 if gaps else 0)] = 0
    inputs |= {name: rng.uniform(0.3, 1.5, length) for name in FAMILIES[family][1]}
    if "other" in inputs:
        inputs["other"] += inputs["values"] - 2 * offset
    for own in inputs.values():
        own[rng.random(length) < gaps] = np.nan
    return inputs
