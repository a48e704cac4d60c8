import os
import signal
import subprocess
import sys
import threading

import click
import dask
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import LocalCluster, get_task_stream
from samples import LOOPBACK, cluster, noise

import xmoments
from xmoments._command import scheduling


def test_the_cluster_listens_only_on_the_loopback_address(client):
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening = [c for p in family for c in p.net_connections() if c.status == psutil.CONN_LISTEN]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}


def data(lazy):
    time = xr.date_range("2000", periods=400)
    arrays = (array.assign_coords(time=time) for array in noise(time=400, star=1000))
    return [array.chunk(time=50, star=500) if lazy else array for array in arrays]


JOBS = {
    "plain": lambda x, w: x.wmoments.describe("time", weights=w),
    "groups": lambda x, w: x.wmoments.groupby("time.month").describe(weights=w),
    "windows": lambda x, w: x.wmoments.rolling(time=70, min_periods=9).skew(weights=w),
    "cumulative": lambda x, w: x.wmoments.cumulative("time").var(weights=w),
    "states": lambda x, w: (
        (x[:90].wmoments.state("time", weights=w) + x[90:].wmoments.state("time", weights=w))
        .reduce()
        .describe()
    ),
    "phases": lambda x, w: xmoments.phase_weights(x, "time", period="7.3D", mix_with=w),
}


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_a_cluster_gives_the_same_answers(client, job):
    found = job(*data(lazy=True)).compute(scheduler=client)
    xr.testing.assert_allclose(found, job(*data(lazy=False)), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_a_bad_weight_reaches_the_user_as_the_same_error(client, job):
    values, weights = data(lazy=True)
    with pytest.raises(ValueError, match="negative weight"):
        job(values, -weights).compute(scheduler=client)


@pytest.mark.parametrize("name", ["state.nc", "state.zarr"])
def test_workers_save_and_read_a_state(client, tmp_path, name):
    values, weights = data(lazy=True)
    with client.as_current():
        values.wmoments.state("time", weights=weights).save(tmp_path / name)
        found = xmoments.open_state(tmp_path / name, chunks={}).describe().compute()
    xr.testing.assert_allclose(found, JOBS["plain"](*data(lazy=False)), rtol=1e-9, atol=1e-10)


def test_the_command_uses_a_running_scheduler(client, tmp_path):
    values, _ = data(lazy=False)
    values.to_netcdf(tmp_path / "in.nc")
    command = [sys.executable, "-m", "xmoments", "describe", "in.nc", "--dim", "time"]
    command += ["--scheduler", client.scheduler.address, "--output", "out.zarr"]
    with get_task_stream(client) as stream:
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert stream.data
    assert done.stdout == done.stderr == b""
    found = xr.open_zarr(tmp_path / "out.zarr").v_skew
    np.testing.assert_allclose(found, values.wmoments.skew("time"), rtol=1e-9)


def test_the_command_says_that_it_waits_for_a_worker(run, capsys, monkeypatch):
    said = threading.Event()
    monkeypatch.setattr(scheduling, "_WATCH_SECONDS", 0.05)
    monkeypatch.setattr(
        click, "echo", lambda text, err=False: "waiting for a" in text and said.set()
    )
    data(lazy=False)[0].to_netcdf("in.nc")
    with LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", **LOOPBACK
    ) as empty:
        helper = threading.Thread(target=lambda: (said.wait(60), empty.scale(1)))
        helper.start()
        run(f"describe in.nc --dim time --output out.nc --scheduler {empty.scheduler_address}")
        helper.join()
    assert said.is_set()


def test_archives_and_tables_are_read_by_the_workers(client, tmp_path):
    values, _ = data(lazy=False)
    for i, part in enumerate([values[:150], values[150:]]):
        part.to_netcdf(tmp_path / f"{i}.nc")
        part.to_dataframe().reset_index().to_parquet(tmp_path / f"{i}.parquet")
    expected = values.wmoments.groupby("time.month").skew(...)
    with dask.config.set(scheduler=client):
        archive = xmoments.open_archive(tmp_path / "*.nc")
        table = xmoments.open_table([tmp_path / f"{i}.parquet" for i in (0, 1)])
        for ds in archive, table:
            found = ds.wmoments.groupby("time.month").skew(...).v.compute()
            np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_worker_killed_in_mid_run_changes_nothing(client, tmp_path):
    mark = tmp_path / "killed"

    def die_once(block, block_id=None):
        if block_id == (5, 1) and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    values, weights = data(lazy=True)
    values = values.copy(data=values.data.map_blocks(die_once, meta=np.empty((0, 0))))
    found = JOBS["groups"](values, weights).compute(scheduler=client)
    assert mark.exists()
    xr.testing.assert_allclose(found, JOBS["groups"](*data(lazy=False)), rtol=1e-9, atol=1e-10)


def at_once(client):
    """Have every worker compile at the same time, and return what each computes."""

    def job():
        import xarray as xr

        import xmoments

        return float(xmoments.WeightedMoments(xr.DataArray([1, 2, 4, 7, 16.0])).var())

    return list(client.run(job).values())


def test_workers_share_an_empty_cache_and_survive_a_damaged_one(tmp_path):
    with cluster(3, NUMBA_CACHE_DIR=str(tmp_path)) as fresh:
        assert at_once(fresh) == pytest.approx([36.5] * 3)
    entries = list(tmp_path.rglob("*.nbc"))
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    with cluster(1, NUMBA_CACHE_DIR=str(tmp_path)) as again:
        assert at_once(again) == pytest.approx([36.5])


def test_workers_need_no_writable_cache_folder():
    def refuse_every_folder():
        from numba.core import caching

        def refuse(self):
            raise PermissionError("read-only file system")  # a mode wouldn't stop root

        caching._CacheLocator.ensure_cache_path = refuse

    with cluster(2) as bare:
        bare.run(refuse_every_folder)
        assert at_once(bare) == pytest.approx([36.5] * 2)
