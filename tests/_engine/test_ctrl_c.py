"""Ctrl-C ends a call in memory at its next kernel."""

import signal
import sys
import threading
from unittest import mock

import numpy as np
import pytest
import xarray as xr

from xmoments._engine import moving, reduction, sample
from xmoments._kernels import scatter, slide, stopping

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs signals")


@pytest.fixture
def interrupt_at(monkeypatch):
    """Press Ctrl-C as a function is first called. Returns a spy, and what its calls returned."""
    once, stopped = threading.Lock(), []

    def patch(module, name):
        function, results = getattr(module, name), []

        def interrupted(*args):
            if once.acquire(blocking=False):
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            if stopping.watched.stop is not stopping.NEVER:
                stopped.append(stopping.watched.stop.wait(5))
            results.append(function(*args))
            return results[-1]

        monkeypatch.setattr(module, name, spy := mock.Mock(side_effect=interrupted))
        return spy, results

    # A process that is started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield patch
    signal.signal(signal.SIGINT, before)
    assert all(stopped)


def ones(*shape):
    return xr.DataArray(
        np.broadcast_to(np.ones(shape[-1]), shape), dims=["t", "cell"][: len(shape)]
    )


def table():
    x = ones(2**20)
    return x.wmoments.groupby(x.copy(data=np.arange(x.size) % 99).rename("id")).var()


JOBS = {
    "reduction": (reduction, "_by_kernel", lambda: ones(5000, 600).wmoments.var("t")),
    "table": (scatter, "_in_slots", table),
    "short window": (slide, "slide", lambda: ones(2**22).wmoments.rolling(t=9).var()),
    "long window": (moving, "_scan", lambda: ones(2**22).wmoments.rolling(t=600).var()),
    "ranks": (sample, "of_sorted", lambda: ones(5000, 600).wmoments.median("cell")),
}


@pytest.mark.parametrize("threads", ["1", "2"])
@pytest.mark.parametrize("job", JOBS)
def test_ctrl_c_stops_a_call_at_its_next_piece(monkeypatch, interrupt_at, threads, job):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    monkeypatch.setattr(reduction, "_UNINTERRUPTED", 2**16)
    *function, call = JOBS[job]
    spy, results = interrupt_at(*function)
    with pytest.raises(KeyboardInterrupt):
        call()
    assert spy.call_count <= 2
    assert not results
