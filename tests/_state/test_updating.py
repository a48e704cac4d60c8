"""No save loses data: not a file that is no state, and not another program's update."""

import contextlib
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from samples import noise, peak_of

import xmoments
from xmoments._files import locking, writing
from xmoments._state import saving

X = noise(star=3, time=40)[1].rename("v").assign_coords(time=xr.date_range("2000", periods=40))
FORMATS = sorted((Path(__file__).parent / "formats").iterdir())


def night(i, **options):
    return X.isel(time=[i]).wmoments.state("time", **options)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_file_that_is_no_state_is_not_replaced(tmp_path, lazy):
    X.to_netcdf(tmp_path / "survey.nc")
    (tmp_path / "notes.nc").write_text("not NetCDF")
    state = (X.chunk() if lazy else X).wmoments.state("time")
    for path in tmp_path / "survey.nc", tmp_path / "notes.nc":
        before = path.read_bytes()
        with pytest.raises(ValueError, match="no state.*overwrite=True"):
            state.save(path)
        with pytest.raises(ValueError, match=path.name):
            state.add_to(path)
        assert path.read_bytes() == before
        state.save(path, overwrite=True)
        assert (xmoments.open_state(path).count() == 40).all()


@pytest.mark.parametrize("name", ["total.nc", "total.zarr"])
def test_an_update_is_never_lost(tmp_path, name):
    path = tmp_path / name
    started = night(0).add_to(path)
    ours, theirs = (xmoments.open_state(path) for _ in range(2))
    for i in 1, 2:  # its own saves are no change
        ours += night(i)
        ours.save(path)
    for stale in night(3) + theirs, started + night(3):
        with pytest.raises(ValueError, match="has changed.*add_to"):
            stale.save(path)
    total = night(3).add_to(path)
    (total + night(4)).save(path)
    xr.testing.assert_allclose(xmoments.open_state(path).var(), X[:, :5].wmoments.var("time"))


@pytest.mark.parametrize("name", ["total.nc", "total.zarr"])
def test_saving_a_merge_over_its_source_drops_no_statistic(tmp_path, name):
    night(0, stats=["max"]).save(path := tmp_path / name)
    total = xmoments.open_state(path) + night(1)
    with pytest.raises(ValueError, match="has 'min', 'max'.*overwrite=True"):
        total.save(path)
    assert "max" in xmoments.open_state(path).stats
    total.save(path, overwrite=True)
    xr.testing.assert_identical(xmoments.open_state(path).count(), total.count())


def test_add_to_drops_no_statistic(tmp_path):
    path = tmp_path / "total.nc"
    night(0, errors=2.0, stats=["max"]).add_to(path)
    before = path.read_bytes()
    for options, lost in ({"errors": 2.0}, "'max'"), ({"weights": [1], "stats": ["max"]}, "'chi2'"):
        with pytest.raises(ValueError, match=lost):
            night(1, **options).add_to(path)
    assert path.read_bytes() == before


def add_nights(path, worker, barrier):
    states = [night(i) for i in range(worker, 40, 8)]
    mock.patch("fcntl.flock").start()  # as between the machines of a cluster
    barrier.wait()
    for i, state in enumerate(states):
        if (worker, i) == (3, 2):  # with the lock held, and the new total written
            kill = lambda *_: os.kill(os.getpid(), signal.SIGKILL)  # noqa: E731
            mock.patch("xmoments._files.writing._move_in", kill).start()
        state.add_to(path)


def test_eight_processes_lose_nothing_although_one_is_killed(tmp_path):
    (night(0) + night(1)).count()  # so that they needn't all compile
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["xmoments._kernels.merge", "dask.array", "netCDF4", "pytest"])
    path, barrier = tmp_path / "total.nc", context.Barrier(8)
    workers = [context.Process(target=add_nights, args=(path, i, barrier)) for i in range(8)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(200)
    assert [worker.exitcode for worker in workers] == [0, 0, 0, -signal.SIGKILL, 0, 0, 0, 0]
    expected = X.drop_isel(time=[19, 27, 35]).wmoments.describe("time")
    xr.testing.assert_allclose(xmoments.open_state(path).describe(), expected)


@pytest.mark.parametrize("old", FORMATS, ids=lambda path: path.name)
def test_states_of_earlier_formats_take_new_data(old, tmp_path):
    path = tmp_path / old.name
    (shutil.copytree if old.is_dir() else shutil.copy)(old, path)
    before = xmoments.open_state(old)
    more = xmoments.MomentState.from_dataset(before.to_dataset().copy(deep=True))
    total = more.add_to(
        path, allow_repeats=before._summary.record.calls.size > 0 or bool(before.tags)
    )
    assert xmoments.open_state(path).tags == before.tags
    xr.testing.assert_equal(total.count(keep_attrs=False), 2 * before.count(keep_attrs=False))


def test_a_saved_record_still_knows_its_labels_and_its_rows():
    saved = xmoments.open_state(FORMATS[0].with_name("format1_record.nc"))
    table = xr.Dataset({"v": ("row", [1.0, 2, 4])})
    days = table.assign_coords(row=xr.date_range("2000", periods=3)).rename(row="time")
    with pytest.raises(ValueError, match="time 2000-01-03"):
        saved + days.isel(time=[2]).wmoments.state()
    with pytest.raises(ValueError, match="rows with the same values"):
        saved + table.wmoments.state()
    assert (saved + (table + 1).wmoments.state()).count().v == 9


def detections():
    """The table that the saved states of tables were made from."""
    i = np.arange(40)
    columns = {"oid": 100 + i % 3, "band": np.where(i % 2, "g", "r"), "mag": 17 + i * i % 23 / 8}
    return xr.Dataset({name: ("row", column) for name, column in columns.items()})


@pytest.mark.parametrize("name", ["format1_table.nc", "format3.nc"])
@pytest.mark.parametrize("chunks", [None, 7])
def test_a_saved_state_still_refuses_its_table(name, chunks):
    saved = xmoments.open_state(FORMATS[0].with_name(name))
    table = detections().chunk(chunks) if chunks else detections()
    xr.testing.assert_allclose(saved.var().mag, detections().groupby("oid").var(ddof=1).mag)
    grown = xr.concat([table, table[["oid", "band"]].assign(mag=table.mag + 0.01)], "row")
    for cells in [
        table.wmoments.groupby("oid"),
        table.mag.wmoments.groupby(table.oid),
        grown.wmoments.groupby("oid"),
    ]:
        with pytest.raises(ValueError, match="counted twice"):
            saved + cells.state()
    other = table.assign(mag=table.mag + 0.01).wmoments.groupby("oid").state()
    assert (saved + other).count().mag.sum() == 80


def test_a_saved_cut_of_a_table_merges_with_the_rest():
    saved = xmoments.open_state(FORMATS[0].with_name("format1_cut.nc"))
    rest = xmoments.select(detections(), where="band==r", rows="row")
    assert (saved + rest.wmoments.groupby("oid").state()).count().mag.sum() == 40


def test_one_long_id_costs_no_more_than_its_own_length(tmp_path):
    def peak(length):
        ids = np.array([f"star {i}" for i in range(5000)] + ["x" * length], object)
        ones = xr.DataArray(np.ones(len(ids)), {"star": ids})
        ones.wmoments.state([]).save(tmp_path / "night.nc", overwrite=True)

        def update():
            ones.wmoments.state([]).save(tmp_path / "total.nc", overwrite=True)
            xmoments.open_state(tmp_path / "night.nc").add_to(tmp_path / "total.nc")

        return peak_of(update)

    assert peak(5000) < 1.5 * peak(9)


@pytest.mark.parametrize("name", ["total.nc", "total.zarr"])
def test_an_update_that_another_program_has_overtaken_is_refused(name, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "turn_at", lambda path: contextlib.nullcontext(False))
    first, second, third = (xr.DataArray([value]).wmoments.state() for value in (1.0, 2.0, 6.0))
    first.add_to(path := tmp_path / name)

    def overtaken(saved):
        second.add_to(path)
        return (third + xmoments.MomentState._of(saved))._summary

    with pytest.raises(ValueError, match="replaced.*meanwhile"):
        saving.update(path, overtaken)
    assert third.add_to(path).mean() == 3
    assert [own.name for own in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", ["total.nc", "total.zarr"])
def test_save_typed_for_add_to_wipes_out_no_total(tmp_path, name):
    nights = [night(i) for i in range(3)]
    total = xmoments.merge(nights[:2])
    total.save(path := tmp_path / name)
    for other in nights[2], nights[0], nights[0] + nights[2], xmoments.merge([night(0), night(1)]):
        with pytest.raises(ValueError, match="doesn't descend from.*add_to.*overwrite=True"):
            other.save(path)
    xr.testing.assert_identical(xmoments.open_state(path).describe(), total.describe())
    xmoments.merge(nights).save(path)
    assert (xmoments.open_state(path).count() == 3).all()
    nights[2].save(path, overwrite=True)
    assert (xmoments.open_state(path).count() == 1).all()


def test_what_the_first_release_put_in_is_not_wiped_out_either(tmp_path):
    shutil.copy(FORMATS[0].with_name("format1.nc"), path := tmp_path / "total.nc")
    old = xmoments.open_state(path)
    tonight = xr.Dataset({"flux": (["star", "depth_bins"], [[1.0, 2], [3, 4]])}, old.count().coords)
    tonight = tonight.wmoments.state([], weights=xr.ones_like(tonight.flux))
    for _ in range(2):  # the second time, the record lists nothing but tonight
        with pytest.raises(ValueError, match="doesn't descend from"):
            tonight.save(path)
        tonight.add_to(path, allow_repeats=True)


HOLD = """
import sys, xmoments
with xmoments._files.locking.turn_at(xmoments._files.locking.Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


def test_a_killed_job_blocks_nobody_even_before_its_parent_has_noticed(tmp_path):
    words = [sys.executable, "-c", HOLD, path := tmp_path / "total.nc"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        holder.kill()
        assert (night(0).add_to(path).count() == 1).all()


def test_only_a_job_on_this_machine_is_waited_for_without_end(tmp_path, monkeypatch):
    monkeypatch.setattr(locking, "FOREIGN_SECONDS", 0.1)
    path, lock = tmp_path / "total.nc", tmp_path / ".total.nc.lock"
    lock.write_text("4242\nnode17\n")
    with pytest.raises(TimeoutError, match=f"another machine.*delete '{lock}'"):
        night(0).add_to(path)
    lock.unlink()
    words = [sys.executable, "-c", HOLD, path]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        threading.Timer(0.6, holder.stdin.close).start()
        assert (night(0).add_to(path).count() == 1).all()
        assert holder.stdin.closed
