"""Every family through every route: against exact arithmetic, and against the end of memory."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracle import assert_inputs
from routes import FAMILIES, LENGTHS, ROUTES, inputs_for

#: A family's tests run in one worker, so that no two compile the same kernels.
GROUPED = [
    pytest.param(
        family,
        marks=[
            pytest.mark.xdist_group(family),
            *([] if family == "shape" else [pytest.mark.exhaustive]),
        ],
    )
    for family in FAMILIES
]


@pytest.mark.parametrize("skipna", [True, False])
@pytest.mark.parametrize("family", GROUPED)
def test_every_family_is_exact_on_every_route(family, skipna):
    rng, (stats, _) = np.random.default_rng(0), FAMILIES[family]
    for length in LENGTHS:
        inputs = inputs_for(family, length, rng, rng.choice([0, 0.1 if skipna else 0.5 / length]))
        options = {"skipna": skipna, "unbiased": bool(rng.integers(2))}
        found = {
            route.__name__: route(inputs, np.asarray, stats=stats, **options) for route in ROUTES
        }
        assert_inputs(found, inputs, **options)


GUARDED = """
import ctypes, itertools, mmap, sys
import numpy as np
from routes import FAMILIES, ROUTES, inputs_for
from xmoments._kernels import layout

layout.FEW_POINTS = 0
protect = ctypes.CDLL(None).mprotect
PAGE = mmap.PAGESIZE

def guarded(size, dtype, at_end):
    '''Return an array that touches a page which can't be read, at its end or its start.'''
    pages = -(-size * dtype.itemsize // PAGE)
    memory = np.frombuffer(mmap.mmap(-1, (pages + 2) * PAGE), np.uint8)
    for page in 0, pages + 1:
        assert protect(ctypes.c_void_p(memory.ctypes.data + page * PAGE), PAGE, 0) == 0
    inside = memory[PAGE:-PAGE].view(dtype)
    return inside[len(inside) - size :] if at_end else inside[:size]

def placed(dtype, step, at_end):
    def place(array):
        view = guarded((array.size - 1) * abs(step) + 1, np.dtype(dtype), at_end)[::step]
        view = view.reshape(array.shape)
        view[...] = array
        return view
    return place

if sys.argv[1] == "one too many":
    np.lib.stride_tricks.as_strided(guarded(5, np.dtype(float), True), [6]).sum()
stats, rng = FAMILIES[sys.argv[1]][0], np.random.default_rng(0)
for length, route in itertools.product([1, 3, 7, 131, 1027, 2051], ROUTES):
    inputs = inputs_for(sys.argv[1], length, rng, offset=0)
    inputs = {name: own.astype("f4").astype(float) for name, own in inputs.items()}
    expected = route(inputs, np.asarray, stats=stats).to_dataarray()
    for way in ("f8", 1, True), ("f8", 1, False), ("f4", 3, True), ("f4", -1, False):
        found = route(inputs, placed(*way), stats=stats).to_dataarray()
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)
"""


def guarded(argument):
    words = [sys.executable, "-c", GUARDED, argument]
    return subprocess.run(
        words, cwd=Path(__file__).parents[1], capture_output=True, text=True, check=False
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@pytest.mark.parametrize("family", GROUPED)
def test_no_kernel_reads_beyond_its_arrays(family):
    done = guarded(family)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
def test_the_protected_page_does_stop_a_read():
    assert guarded("one too many").returncode < 0
