import contextlib
import importlib.util
import os
import pty
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import xarray as xr

COMMAND = [sys.executable, "-m", "xmoments", "describe"]


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture
def files(run, archive):
    late = archive.isel(time=slice(12, None))
    archive.isel(time=slice(12)).to_netcdf("a.nc")
    archive.isel(time=slice(11, None)).to_netcdf("overlap.nc")
    late.assign(tas=late.tas.assign_attrs(units="degC")).to_netcdf("celsius.nc")
    late.assign_coords(time=xr.date_range("2001", periods=12, calendar="360_day")).to_netcdf(
        "360.nc"
    )
    late.assign(area=late.area * 2).to_netcdf("area.nc")
    late.assign_coords(lon=late.lon + 1).to_netcdf("grid.nc")
    late.drop_vars("err").to_netcdf("fewer.nc")
    late.assign(area=-late.area, err=-late.err).to_netcdf("negative.nc")
    late.to_zarr("store.zarr")
    late.to_netcdf("classic.nc", format="NETCDF3_64BIT")
    for name in "a", "classic":
        Path(f"cut-{name}.nc").write_bytes(Path(f"{name}.nc").read_bytes()[:-9])
    Path("text.nc").write_text("time,tas\n1,2\n")
    Path("old.nc").write_text("yesterday's result")
    return contents()


MISTAKES = {
    "nowhere.nc": "No such file.*'nowhere.nc'",
    "*.nc": r"No such file.*'\*.nc'",
    "cut-a.nc": "'cut-a.nc' is cut off",
    "cut-classic.nc": "'cut-classic.nc' is cut off",
    "text.nc": "'text.nc'.*neither NetCDF nor Zarr",
    "a.nc a.nc": "'a.nc' and 'a.nc' share",
    "overlap.nc a.nc": "'overlap.nc' and 'a.nc' share the 'time' label 2000-12-01",
    "a.nc celsius.nc": "'a.nc' and 'celsius.nc' differ in the units of 'tas'",
    "a.nc 360.nc": "'a.nc' and '360.nc' differ in the calendar",
    "a.nc fewer.nc": "'a.nc' and 'fewer.nc' differ in variables",
    "a.nc area.nc --weights area": "'a.nc' and 'area.nc' differ in.*'area'",
    "a.nc grid.nc": "'a.nc' and 'grid.nc' differ along",
    "a.nc --dim lta": "did you mean 'lat'",
    "a.nc --var TAS": "did you mean 'tas'",
    "a.nc --var area": "'area'.*lacks 'time'",
    "a.nc --weights aera": "did you mean 'area'",
    "a.nc --groupby time.mnth": "did you mean 'month'",
    "a.nc --groupby lat.month": "needs dates",
    "a.nc --resample YS": "time=YS",
    "a.nc --resample time=fortnight": "frequency",
    "a.nc --stats kurtosys": "did you mean 'kurtosis'",
    "a.nc --weight area": "--weights",
    "a.nc --floor 1": "--errors",
    "a.nc --missing none": "number",
    "a.nc --cell-weights lon": "no bounds",
    "negative.nc --weights area --save-state state.zarr": "negative weight",
    "negative.nc --weights area --weights err": "negative weight",
    "negative.nc --errors err --output old.nc --overwrite": "infinite weight.*floor",
    "a.nc --output old.nc": "--overwrite",
    "a.nc --output a.nc --overwrite": "being read",
    "store.zarr --output store.zarr/inside.nc": "being read",
    "a.nc --output out.txt": r"\.nc, \.zarr, \.csv, \.parquet, .* or \.ecsv",
    "a.nc --save-state out.csv": r"\.nc or \.zarr",
    "a.nc --output no/folder/out.nc": "No such folder",
    "a.nc --output old.nc/out.nc": "No such folder",
    "a.nc --save-state out.nc": "same file",
    "a.nc --workers 2 --scheduler 127.0.0.1:1": "not both",
}


def test_each_mistake_gets_a_one_line_cause_and_loses_nothing(run, files):
    for options, cause in MISTAKES.items():
        output = "" if "--output" in options else "--output out.nc"
        error = run(f"describe --dim time {output} {options}", status=1).err
        assert re.search(cause, error), (options, error)
        assert contents() == files, options


def test_mistakes_in_merging(run, files):
    run("describe a.nc --dim time --save-state a.zarr")
    run("describe celsius.nc --dim time --save-state b.zarr")
    assert "no xmoments state" in run("merge a.nc", status=1).err
    assert "units" in run("merge a.zarr b.zarr", status=1).err
    assert "twice" in run("merge a.zarr ./a.zarr", status=1).err
    assert "being read" in run("merge a.zarr --output a.zarr --overwrite", status=1).err


def test_a_folder_that_refuses_writing(run, files, monkeypatch):
    def refuse(*args):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(os, "mkdir", refuse)  # a mode wouldn't stop root
    error = run("describe a.nc --dim time --output out.nc", status=1).err
    assert re.search("Permission denied.*'out.nc'", error)


def test_a_missing_extra_is_named(run, files, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert '".[zarr]"' in run("describe store.zarr --dim time", status=1).err
    assert '".[zarr]"' in run("describe a.nc --dim time --output x.zarr", status=1).err
    assert '".[distributed]"' in run("describe a.nc --dim time --workers 2", status=1).err


def test_an_unreachable_scheduler(run, files, monkeypatch):
    monkeypatch.setattr("xmoments._command.scheduling._CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, and not listening
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        error = run(f"describe a.nc --dim time --output out.nc --scheduler {address}", status=1).err
    assert f"can't reach a scheduler at '{address}'" in error
    assert contents() == files


@pytest.fixture
def slow_job(tmp_path):
    """A store of unwritten chunks, which takes no space and long to read."""
    import dask.array as da

    def make(steps):
        data = xr.Dataset({"v": (["time", "cell"], da.zeros((steps, 4000), chunks=(1000, -1)))})
        data.to_zarr(tmp_path / "in.zarr", compute=False)
        return [*COMMAND, tmp_path / "in.zarr", "--dim", "time"]

    return make


@pytest.mark.parametrize(
    "output, stop, where",
    [
        ("out.nc", signal.SIGINT, []),
        ("out.zarr", signal.SIGTERM, []),
        ("out.zarr", signal.SIGINT, ["--workers", "2"]),
    ],
)
def test_an_interrupt_leaves_no_partial_file(slow_job, tmp_path, output, stop, where):
    def as_in_a_terminal():
        os.setsid()
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    job = [*slow_job(3_000_000), *where, "--output", tmp_path / output]
    with subprocess.Popen(
        job, stderr=subprocess.PIPE, text=True, preexec_fn=as_in_a_terminal
    ) as process:
        while not list(tmp_path.glob(".*.partial/*")):
            assert process.poll() is None
            time.sleep(0.05)
        time.sleep(1)
        os.killpg(process.pid, stop)
        assert process.stderr.read().strip() == "xmoments: interrupted"
    assert process.returncode == 130
    assert [path.name for path in tmp_path.iterdir()] == ["in.zarr"]


@pytest.mark.parametrize("where", [[], ["--workers", "2"]])
def test_progress_shows_on_a_terminal(slow_job, tmp_path, where):
    reader, terminal = pty.openpty()
    job = [*slow_job(60_000), *where, "--output", tmp_path / "out.nc"]
    with subprocess.Popen(job, stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):
            while more := os.read(reader, 4096):
                shown += more
    os.close(reader)
    assert process.returncode == 0, shown
    assert b"100% Completed" in shown
    assert xr.load_dataset(tmp_path / "out.nc").v_count.shape == (4000,)


def test_a_bad_weight_on_a_worker_is_one_line_too(files):
    job = [*COMMAND, *"negative.nc --dim time --weights area --workers 2 --output out.nc".split()]  # noqa: SIM905
    done = subprocess.run(job, capture_output=True, text=True, check=False)
    assert re.fullmatch(r"xmoments: .*negative weight.*\n", done.stderr)
    assert (done.returncode, contents()) == (1, files)


def test_a_console_that_is_not_utf8_gets_help_and_tables(tmp_path):
    xr.Dataset({"星": ("time", [1.0, 2])}).to_netcdf(tmp_path / "in.nc")
    ascii_only = os.environ | {"PYTHONIOENCODING": "cp437"}
    for words, shown in (
        (["--help"], b"Examples"),
        ([tmp_path / "in.nc", "--dim", "time"], rb"\u661f"),
    ):
        assert shown in subprocess.check_output([*COMMAND, *words], env=ascii_only)


def test_numba_without_its_compiler_is_named(files):
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(
        [*COMMAND, "a.nc", "--dim", "time"], env=env, capture_output=True, text=True, check=False
    )
    assert re.fullmatch(r"xmoments: .*unset NUMBA_DISABLE_JIT\n", done.stderr)
