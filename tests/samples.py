"""Inputs for tests: the worked example, and Hypothesis strategies for hard data."""

import contextlib
import tracemalloc
from unittest import mock

import dask
import dask.callbacks
import numpy as np
import scipy.signal
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

X = np.array([1.0, 2, 4, 7, 16])
W = np.array([3.0, 1, 2, 1, 1])


def series(values, **coords):
    return xr.DataArray(np.asarray(values), dims="time", coords=coords)


def seeded(examples):
    """Give a test so many seeds, and as many times more as the profile in use asks for."""
    more = settings(max_examples=examples * settings().max_examples // 100)
    return lambda test: more(given(seed=st.integers(0, 2**32))(test))


def peak_of(function, *args, **kwargs):
    """Return the most bytes that a call has allocated at once, in the leanest of three.

    tracemalloc also sees what a process does once, such as compiling a kernel or enlarging its
    table of names by some megabytes, and what other threads do.
    """
    peaks = []
    for _ in range(3):
        tracemalloc.start()
        try:
            function(*args, **kwargs)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    return min(peaks)


@contextlib.contextmanager
def bytes_held():
    """Compute on one thread, and list the bytes held after each task. The graph isn't counted."""
    held = []

    def count(key, result, graph, state, worker):
        held.append(sum(map(dask.sizeof.sizeof, state["cache"].values())))

    with dask.callbacks.Callback(posttask=count), dask.config.set(scheduler="sync"):
        yield held


def most_held(lazy):
    with bytes_held() as held:
        lazy.compute()
    return max(held)


def noise(seed=0, **sizes):
    """Return skewed values, with a few missing, and weights for them."""
    rng, shape = np.random.default_rng(seed), tuple(sizes.values())
    values = np.where(rng.random(shape) < 0.05, np.nan, rng.gamma(2, size=shape))
    return xr.DataArray(values, dims=list(sizes), name="v"), xr.DataArray(
        rng.uniform(0.2, 3, shape), dims=list(sizes)
    )


def red_noise(stars, steps, phi, seed=0):
    """Return Gaussian series of unit variance, whose neighbours have a correlation of phi."""
    shocks = np.random.default_rng(seed).standard_normal((stars, steps))
    shocks[:, 1:] *= np.sqrt(1 - phi**2)
    values = scipy.signal.lfilter([1], [1, -phi], shocks)
    return xr.DataArray(values, dims=["star", "time"], name="v")


@contextlib.contextmanager
def tiny_tasks(states=4):
    """Shrink the budgets, so that small arrays go through every kind of split and merge."""
    with (
        mock.patch("xmoments._engine.graphs.gather.MOST_CHUNKS", 1),
        mock.patch("xmoments._engine.graphs.budget.TASK_BYTES", 88 * states),
        mock.patch("xmoments._engine.graphs.reduction._BRANCHES", 3),
        mock.patch("xmoments._engine.graphs.windows._FEWEST_STEPS", 1),
        mock.patch.multiple("xmoments._kernels.partition", _MANY_KEYS=3, _PART_KEYS=2),
        dask.config.set(scheduler="sync"),
    ):
        yield


def budgets():
    return st.sampled_from([tiny_tasks, lambda: dask.config.set(scheduler="sync")])


def in_layout(draw, array):
    """Return the same numbers, laid out in memory in some other way."""
    match draw(st.sampled_from(["C", "F", "reversed", "strided", "read-only"])):
        case "F":
            return np.array(array, order="F")
        case "reversed" if array.ndim:
            return np.flip(np.flip(array).copy())
        case "strided":
            return np.stack([array, array], axis=-1)[..., 0]
        case "read-only":
            array = np.array(array)
            array.flags.writeable = False
    return array


@st.composite
def hard_data(draw, sizes):
    """Draw values and weights from the whole range that the accuracy promise covers."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    dims, shape = list(sizes), tuple(sizes.values())
    values = {
        "normal": lambda: rng.normal(size=shape),
        "tails": lambda: rng.standard_cauchy(shape),
        "ties": lambda: rng.integers(0, 3, shape) * 0.1,
        "spikes": lambda: rng.normal(size=shape) * np.where(rng.random(shape) < 0.1, 1e6, 1),
    }[draw(st.sampled_from(["normal", "tails", "ties", "spikes"]))]()
    dtype = draw(st.sampled_from(["f8", "f8", "f8", "f4", ">f8", "f2", "i2", "?"]))
    if dtype[-2:] == "f8":
        values = values + draw(st.sampled_from([0, 0, 1e4, -1e8, 1e12]))
        values = values * draw(st.sampled_from([1, 1, 1e-58, 1e-20, 1e52]))
    else:
        values = np.clip(values * 10, -3e4, 3e4)
    values = values.astype(dtype)
    if values.dtype.kind == "f":
        values[rng.random(shape) < draw(st.sampled_from([0, 0, 0.1, 0.8]))] = np.nan
    data = xr.DataArray(in_layout(draw, values), dims=dims)

    own = draw(st.permutations(dims))[: draw(st.sampled_from([len(dims), len(dims), 1, 0]))]
    if not own:
        return data, None
    shape = tuple(sizes[dim] for dim in own)
    weights = 10 ** rng.uniform(0, draw(st.sampled_from([0, 1, 4, 12])), shape)
    if draw(st.booleans()):
        weights = np.where(rng.random(shape) < 0.15, weights, 1.0)
    for gap in 0, np.nan:
        weights[rng.random(shape) < draw(st.sampled_from([0, 0, 0.2]))] = gap
    scale = draw(st.sampled_from([1, 1, "f4", 1e-120, 1e108]))
    weights = weights.astype("f4") if scale == "f4" else weights * scale
    return data, xr.DataArray(in_layout(draw, weights), dims=own)


@st.composite
def chunked(draw, array, always=False):
    """Draw a chunking, which may hold empty chunks, or leave the array in memory."""
    if array is None or not (always or draw(st.booleans())):
        return array
    chunks = {}
    for dim, size in array.sizes.items():
        if 0 < size <= 24 and draw(st.integers(0, 4)) == 0:
            chunks[dim] = 1
        else:
            cuts = sorted(draw(st.lists(st.integers(0, size), max_size=3)))
            chunks[dim] = tuple(np.diff([0, *cuts, size]).tolist())
    return array.chunk(chunks)


LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 60}
LOOPBACK["scheduler_kwargs"] = {"dashboard": False}


@contextlib.contextmanager
def cluster(workers=2, **env):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, env=env, **LOOPBACK) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client
