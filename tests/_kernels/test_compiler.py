import os
import subprocess
import sys

import numba
import pytest

from xmoments._kernels.codegen import compiler, private_numba
from xmoments._kernels.codegen.compiler import compile_for

CALL = """
import xarray as xr, xmoments
print(float(xr.DataArray([[1, 2, 6]] * 3000).wmoments.mean("dim_1")[0]))
"""


def test_a_damaged_cache_is_done_without(tmp_path):
    def mean():
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return float(subprocess.check_output([sys.executable, "-c", CALL], env=env))

    assert mean() == 3
    abreast, estimate = (next(tmp_path.rglob(f"*{name}*.nbc")) for name in ("abreast", "estimate"))
    abreast.write_bytes(abreast.read_bytes()[:100])
    estimate.write_bytes(bytes(100))
    assert mean() == 3


def test_cached_kernels_load_without_numbas_compiler(tmp_path):
    code = CALL + "import sys; print('numba.np.arraymath' in sys.modules)"
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for is_prepared in b"True", b"False":
        output = subprocess.check_output([sys.executable, "-c", code], env=env)
        assert output.split() == [b"3.0", is_prepared]


def test_a_mistake_in_a_kernel_is_not_taken_for_one_of_the_cache(monkeypatch):
    def wrong(x):
        return x.nothing

    calls, njit = [], numba.njit
    monkeypatch.setattr(
        numba, "njit", lambda *args, **options: calls.append(options) or njit(*args, **options)
    )
    with pytest.raises(numba.TypingError):
        compile_for(wrong, (1.0,))
    assert sum("nogil" in options for options in calls) == 1  # numba has calls of its own


def test_a_numba_that_skips_our_guard_against_miscompiling_is_refused(monkeypatch):
    monkeypatch.delattr(private_numba._HelperLibrary, "_finalize_specific")
    helper = compiler.inline(lambda x: x + 1)
    with pytest.raises(ImportError, match="can't compile safely"):
        compile_for(lambda x: helper(x), (1.0,), cache=False)


def test_a_numba_without_a_private_name_that_we_use_is_refused(monkeypatch):
    monkeypatch.delattr(numba.core.codegen.CPUCodeLibrary, "_optimize_final_module")
    private_numba.require_known_numba.cache_clear()
    with pytest.raises(ImportError, match="changed _optimize_final_module"):
        compile_for(lambda x: x, (1.0,), cache=False)


def test_each_processor_has_its_own_files_in_a_shared_cache(tmp_path):
    code = "import xmoments._kernels.hashing as h; h.text_hashes([65], [0, 1], 1)"
    for count, processor in enumerate([{}, {"NUMBA_CPU_NAME": "generic"}], 1):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | processor
        subprocess.run([sys.executable, "-c", code], env=env, check=True)
        assert len(list(tmp_path.rglob("*.nbi"))) == count
