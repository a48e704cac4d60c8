import platform
import re

import numpy as np
import pytest
import xarray as xr
from llvmlite import binding

from xmoments._kernels import abreast, across, along, estimate
from xmoments._kernels.codegen import compiler


@pytest.mark.skipif(
    platform.machine() != "x86_64" or not binding.get_host_cpu_features().get("avx2"),
    reason="reads AVX2 assembly",
)
@pytest.mark.parametrize(
    "dim, length, name", [("b", 500, "along"), ("b", 50, "abreast"), ("a", 50, "across")]
)
def test_inner_loops_are_vectorised(monkeypatch, dim, length, name):
    compile_for, assembly = compiler.compile_for, {}

    def watched(function, args):
        dispatcher = compile_for(function, args, cache=False)  # cached code can't be inspected
        assembly[function.__name__] = dispatcher.inspect_asm(dispatcher.signatures[0])
        return dispatcher

    monkeypatch.setattr(compiler, "compile_for", watched)
    for module in along, across, estimate:
        monkeypatch.setattr(module, "_kernel_for", module._kernel_for.__wrapped__)
    monkeypatch.setattr(abreast, "kernel_for", abreast.kernel_for.__wrapped__)
    monkeypatch.setattr(estimate, "FEW_CELLS", 0)
    values = xr.DataArray(np.ones((50, length)), dims=["a", "b"])
    values.wmoments.kurtosis(dim, weights=values)

    # The loops over points are the blocks that prefetch.
    loops = [block for block in re.split(r"\n\.LBB\w+:", assembly[name]) if "prefetch" in block]
    assert loops
    for loop in loops:
        assert len(re.findall(r"vfmadd\d+pd.*%ymm", loop)) >= 6
        assert not re.search(r"v(add|mul|fmadd\d+)sd", loop)
    assert re.search(r"vdivpd.*%[yz]mm", assembly["estimate"])
