"""Saving beside other processes and threads, under real signals, and on a full disk."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from samples import X, series

import xmoments

PRELUDE = """
import contextlib, itertools, os, signal, sys, threading, time
import numpy as np, xarray as xr, xmoments
path = sys.argv[1]
small, large = (xr.DataArray(v).wmoments.state() for v in ([1, 2, 3], [100, 200, 300, 400]))
"""
SAVE_FOREVER = """
small.save(path, overwrite=True)
print(flush=True)
for state in itertools.cycle([large, small]):
    state.save(path, overwrite=True)
"""


@pytest.fixture(params=["state.nc", "state.zarr"])
def path(request, tmp_path):
    return tmp_path / request.param


@contextlib.contextmanager
def started(code, path):
    words = [sys.executable, "-W", "ignore", "-c", PRELUDE + code, path]
    with subprocess.Popen(
        words, stdout=subprocess.PIPE, stdin=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def finishes(code, path):
    with started(code, path) as process:
        assert process.wait(timeout=200) == 0
        return process.stdout.read()


def whole_state(path):
    state = xmoments.open_state(path)
    found = int(state.count()), float(state.mean())
    assert found in [(3, 2), (4, 250)]
    return found


def test_a_reader_gets_one_whole_state_while_another_process_saves(path):
    with started(SAVE_FOREVER, path) as writer:
        writer.stdout.readline()
        seen = {whole_state(path) for _ in range(40)}
        while len(seen) < 2 and writer.poll() is None:  # on a busy machine it may be slow
            seen.add(whole_state(path))
    assert len(seen) == 2


def test_a_kill_at_any_moment_leaves_a_whole_state_and_no_lock(path):
    # Each child of this process saves until it is killed. Forking spares them the imports.
    forks = f"""
import dask.array, filelock, netCDF4, zarr
while sys.stdin.readline():
    if not (child := os.fork()):
        print(os.getpid(), flush=True)
        exec({SAVE_FOREVER!r})
    os.waitpid(child, 0)
    print(flush=True)
"""
    with started(forks, path) as parent:
        for delay in np.random.default_rng(0).uniform(0, 0.3, 8):
            print(file=parent.stdin, flush=True)
            child = int(parent.stdout.readline())
            try:
                parent.stdout.readline()
                time.sleep(delay)
            finally:
                os.kill(child, signal.SIGKILL)
            parent.stdout.readline()
            whole_state(path)
    series(X).wmoments.state().save(path, overwrite=True)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("lazy", [False, True])
def test_ctrl_c_at_any_moment_does_not_harm_the_next_save(path, lazy):
    code = f"""
signal.signal(signal.SIGINT, signal.default_int_handler)
if {lazy}:
    large = xr.DataArray([100, 200, 300, 400]).chunk(2).wmoments.state()
large.save(path, overwrite=True)
start = time.perf_counter()
large.save(path, overwrite=True)
for delay in np.linspace(0, time.perf_counter() - start, 15):
    timer = threading.Timer(delay, os.kill, [os.getpid(), signal.SIGINT])
    try:
        timer.start()
        large.save(path, overwrite=True)
        time.sleep(2)  # an interrupt that lands in a finaliser is lost
    except KeyboardInterrupt:
        pass
    timer.join()
    assert xmoments.open_state(path).count() in (3, 4)
    small.save(path, overwrite=True)
    assert os.listdir(os.path.dirname(path)) == [os.path.basename(path)]
"""
    finishes(code, path)
    assert whole_state(path) == (3, 2)


def test_threads_each_save_and_open_a_state_of_their_own(tmp_path):
    code = """
from concurrent.futures import ThreadPoolExecutor
def work(i):
    for _ in range(6):
        data = xr.DataArray(np.full((3, 4), i), {"star": list("abc")}, ["star", "time"])
        state = (data.chunk(1) if i % 2 else data).wmoments.state("time")
        state.save(f"{path}/{i}.nc", overwrite=True)
        found = xmoments.open_state(f"{path}/{i}.nc", {} if i % 4 > 1 else None).mean().values
    return int(found[0])
print(*ThreadPoolExecutor(8).map(work, range(8)))
"""
    assert finishes(code, tmp_path).split() == list("01234567")


def test_updates_of_one_state_take_turns(path):
    # Both have started, and both dawdle after reading, so that only the lock keeps them apart.
    code = """
from xmoments._command import main, outputs
deliver = outputs.Outputs.deliver_state
outputs.Outputs.deliver_state = lambda *args: (time.sleep(0.5), deliver(*args))
large.save(new := f"{path}-{os.getpid()}.nc")
print(flush=True)
sys.stdin.readline()
sys.argv[1:] = ["merge", path, new, "--save-state", path, "--overwrite"]
main.main()
"""
    series(X).wmoments.state().save(path)
    with started(code, path) as first, started(code, path) as second:
        for process in first, second:
            process.stdout.readline()
        for process in first, second:
            print(file=process.stdin, flush=True)
        assert [first.wait(timeout=100), second.wait(timeout=100)] == [0, 0]
    assert xmoments.open_state(path).count() == 13


@pytest.fixture
def small_disk(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=400k", "none", tmp_path]
    if (
        sys.platform != "linux"
        or subprocess.run(mount, capture_output=True, check=False).returncode
    ):
        pytest.skip("can't mount a small disk")
    yield tmp_path
    subprocess.run(["umount", "-l", tmp_path], check=True)


@pytest.mark.parametrize("name", ["state.nc", "state.zarr"])
def test_a_full_disk_is_named_and_the_old_file_is_whole(small_disk, name):
    code = """
small.save(path, overwrite=True)
data = xr.DataArray(np.random.default_rng(0).random((50_000, 5)))
for given, filler in itertools.product([data, data.chunk(dim_0=9000)], [0, 10**6]):
    with contextlib.suppress(OSError), open(path + ".filler", "wb", buffering=0) as file:
        file.write(bytes(filler))
    try:
        given.wmoments.state("dim_1").save(path, overwrite=True)
    except OSError as error:
        print(error)
    os.remove(path + ".filler")
"""
    lines = finishes(code, small_disk / name).splitlines()
    assert len(lines) == 4
    assert all("disk is full" in line and name in line for line in lines), lines
    assert whole_state(small_disk / name) == (3, 2)
    assert [path.name for path in small_disk.iterdir()] == [name]


def test_no_file_is_open_when_it_is_replaced(tmp_path, monkeypatch):
    from xmoments._command.main import cli

    def replace(*paths, real=os.replace):
        held = {Path(file.path) for file in psutil.Process().open_files()}
        moves.append(held & set(paths))
        real(*paths)

    moves, total, new = [], tmp_path / "total.nc", tmp_path / "new.nc"
    for shift, path in enumerate([total, new]):
        series(X + shift).wmoments.state([]).save(path)
    monkeypatch.setattr(os, "replace", replace)
    words = ["merge", total, new, "--save-state", total, "--output", tmp_path / "out.nc"]
    cli([*map(str, words), "--overwrite"], standalone_mode=False)
    lazy = xmoments.open_state(total, chunks={})
    lazy.compute().save(total)
    assert len(moves) >= 3
    assert not any(moves)


def test_a_lock_that_a_kill_left_empty_is_taken_over(path, monkeypatch):
    monkeypatch.setattr("xmoments._files.locking.EMPTY_SECONDS", 0.1)
    path.with_name(f".{path.name}.lock").touch()
    series(X).wmoments.state().save(path)
    assert list(path.parent.iterdir()) == [path]
