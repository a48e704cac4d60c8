"""Whole cells are gathered in strips, whose pieces wait on disk or with a cluster's workers."""

import subprocess
import sys
import textwrap

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import seeded

from xmoments._engine.graphs import exchange


@pytest.fixture(autouse=True)
def small_strips(monkeypatch):
    monkeypatch.setattr("xmoments._engine.graphs.whole_cells.STRIP_POINTS", 300)
    monkeypatch.setattr(exchange, "HELD_BYTES", 2000)


def jobs():
    """Lazy medians, each with what pandas or NumPy gives."""
    rng = np.random.default_rng(0)
    values, ids = rng.random(3000), np.where(rng.random(3000) < 0.1, np.nan, rng.zipf(1.5, 3000))
    table = xr.DataArray(values, {"oid": ("row", ids)}, "row").chunk(400)
    yield table.wmoments.groupby("oid").median(), pd.Series(values).groupby(ids).median()
    grid = xr.DataArray(rng.random((400, 3, 5), "f4"), dims=["time", "y", "x"])
    yield grid.chunk(time=70, x=3).wmoments.median("time"), np.median(grid, axis=0)


@pytest.mark.parametrize("scheduler", ["sync", "threads", "processes"])
def test_each_scheduler_gives_the_medians(scheduler):
    lazy, expected = zip(*jobs(), strict=True)
    found = dask.compute(*lazy, scheduler=scheduler, num_workers=2)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-6)


def test_a_graph_may_be_built_before_its_cluster():
    from distributed import Client

    assert exchange.IS_PEER_TO_PEER
    lazy, expected = zip(*jobs(), strict=True)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        for ours, theirs in zip(lazy, expected, strict=True):
            assert_allclose(ours.compute(), theirs, rtol=1e-6)
            assert_allclose(ours[-1:].compute(), np.asarray(theirs)[-1:], rtol=1e-6)


@seeded(40)
def test_any_chunks_give_what_memory_gives(seed):
    rng = np.random.default_rng(seed)
    sizes = dict(zip("tyx", rng.integers(1, [120, 6, 6]).tolist(), strict=True))

    def some(*needed):
        return [
            str(dim) for dim in rng.permutation([*sizes]) if dim in needed or rng.random() < 0.5
        ]

    def array(dims):
        return xr.DataArray(rng.random([sizes[dim] for dim in dims]), dims=dims)

    def chunked(array):
        return array.chunk({dim: int(rng.integers(1, 1 + sizes[dim])) for dim in array.dims})

    values, weights, reduced = array(some(*sizes)), array(some()), some("t")
    values = values.where(values > 0.1)
    labels = (array([dim for dim in some("t") if dim in reduced]) * 7 // 1).rename("label")

    def described(values, weights, labels):
        cells = values.wmoments if seed % 3 == 0 else values.wmoments.groupby(labels)
        return cells.describe(reduced, stats=["q20", "lscale", "count"], weights=weights)

    others = (chunked(own) if rng.random() < 0.5 else own for own in (weights, labels))
    found = described(chunked(values), *others)
    xr.testing.assert_allclose(found, described(values, weights, labels))


@pytest.mark.parametrize("times", [None, "mjd"])
def test_building_a_jackknife_reads_no_label_but_for_the_groups(times):
    columns = {"oid": np.arange(3000) % 40, "mjd": np.arange(3000.0)}
    coords = {name: ("row", own) for name, own in columns.items() if name in ("oid", times)}
    table = xr.DataArray(np.sin(np.arange(3000)), coords, "row")
    groups = table.chunk(400).wmoments.groupby("oid")
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("it computed")):
        found = groups.jackknife(), groups.median()
    xr.testing.assert_allclose(found[0], table.wmoments.groupby("oid").jackknife())


@pytest.mark.parametrize(
    "fault, message",
    [
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5))", "'temporary-directory'"),
        ("exchange.receive = lambda *args: os.kill(os.getpid(), signal.SIGKILL)", None),
    ],
)
def test_a_full_disk_is_named_and_a_kill_leaves_nothing(fault, message, tmp_path):
    script = f"""
        import os, resource, signal, dask, numpy as np, xarray as xr
        from xmoments._engine.graphs import exchange
        from xmoments._engine.graphs import whole_cells
        exchange.HELD_BYTES, whole_cells.STRIP_POINTS = 1000, 10_000
        dask.config.set({{"temporary-directory": {str(tmp_path)!r}}})
        median = xr.DataArray(np.ones((1000, 100))).chunk(100).wmoments.median("dim_0")
        {fault}
        median.compute()
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert message in ended.stderr if message else ended.returncode == -9
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("shape", [(0, 3), (3, 0)])
def test_no_points_give_what_they_do_in_memory(shape):
    steps = np.arange(shape[0])
    x = xr.DataArray(np.ones(shape), {"oid": ("row", steps), "mjd": ("row", steps)}, ["row", "y"])
    for own in x, x.sum("y"):
        for method in "median", "jackknife":
            found, expected = (
                getattr(a.wmoments.groupby("oid"), method)() for a in (own.chunk(2), own)
            )
            xr.testing.assert_identical(found.compute(), expected)
