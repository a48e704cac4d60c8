"""No result depends on what its thread did before, though kernels borrow the same arrays again."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from routes import FAMILIES, ROUTES, inputs_for

from xmoments._kernels.layout import _Workspace

#: A shape for each kernel that sums groups, with the reduced dimension as "t".
SHAPES = [{"t": 100}, {"t": 100, "cell": 30}, {"cell": 30, "t": 100}, {"cell": 30, "t": 3}]


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("sizes", SHAPES)
def test_the_first_call_may_have_no_point_in_any_group(sizes, is_lazy):
    x = xr.DataArray(np.ones(list(sizes.values())), {"t": np.arange(sizes["t"])}, list(sizes))
    groups = (x.chunk(t=50) if is_lazy else x).wmoments.groupby_bins("t", [-9, -5, -1])
    found = groups.describe(stats=["count", "mean"]).compute(scheduler="synchronous")
    assert found.sizes["t_bins"] == 2
    assert_array_equal(found["count"], 0)
    assert_array_equal(found["mean"], np.nan)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("family", ["shape", "pair and extremes"])
def test_what_was_left_in_borrowed_arrays_is_never_used(family, route, monkeypatch):
    rng, stats, lend = np.random.default_rng(0), FAMILIES[family][0], _Workspace.__call__

    def with_left(number, inputs):
        def filled(*args):
            array = lend(*args)
            array.fill(number)
            return array

        monkeypatch.setattr(_Workspace, "__call__", filled)
        return route(inputs, np.asarray, stats=stats)

    for length in 1, 13, 1027:
        inputs = inputs_for(family, length, rng)
        for number in np.nan, -1e300:
            xr.testing.assert_identical(with_left(number, inputs), with_left(0, inputs))
