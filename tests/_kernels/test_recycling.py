"""Memory is used again, but never while some array still shows it."""

import pickle
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from xmoments._kernels import recycling
from xmoments._kernels.recycling import recycled

SHAPE = 512, 512


@pytest.fixture(autouse=True)
def _nothing_spare(monkeypatch):
    """Arrays of earlier tests may be collected at any time, and then go to the old list."""
    monkeypatch.setattr(recycling, "_spare", deque(maxlen=recycling._spare.maxlen))


@pytest.mark.parametrize(
    "view",
    [
        lambda a: a,
        lambda a: a[5:, ::2].T[1:],
        lambda a: a.reshape(-1).view("u8"),
        np.ma.masked_invalid,
        memoryview,
        pickle.PickleBuffer,
    ],
)
def test_a_view_keeps_its_values(view):
    array = recycled(SHAPE)
    array[...] = 0
    kept = view(array)
    del array
    recycled(SHAPE)[...] = 1
    assert not np.asarray(kept).any()


def test_what_is_left_is_used_again_and_little_is_kept():
    address = recycled(SHAPE).ctypes.data
    assert [space.ctypes.data for space in recycling._spare] == [address]
    assert recycled(SHAPE, "i8").ctypes.data == address
    many = [recycled(SHAPE) for _ in range(50)]
    del many
    assert len(recycling._spare) == 4


def test_threads_never_share_an_array():
    def work(i):
        array = recycled(SHAPE)
        array[...] = i
        return (array == i).all()

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(work, range(400)))
