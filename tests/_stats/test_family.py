import pickle

import numpy as np
import pytest
from oracle import assert_cell
from samples import W, X, series

from xmoments._kernels import along
from xmoments._stats.arithmetic import Inputs
from xmoments._stats.family import family_of
from xmoments._stats.request import Request
from xmoments._stats.statistics import NAMED, parts_for


def test_parts_are_plain_python_that_runs_on_floats():
    stats = ["count", "mean", "var", "skew", "kurtosis", "min", "max"]
    rows = tuple(NAMED[name] for name in stats)
    family = family_of(frozenset(parts_for(rows)))
    points = [Inputs({"values": x, "weights": w}) for x, w in zip(X, W, strict=True)]
    sums, pivots = family.no_sums(), family.pivots_at(points[2])
    for point in points[1:]:
        sums = family.add(sums, point, pivots)
    state = family.merge(family.of_point(points[0]), family.to_state(sums, pivots)[0])
    found = (own.value(state, 0) for own in Request(family, rows).estimators.each)
    assert_cell(dict(zip(stats, found, strict=True)), X, W)
    assert pickle.loads(pickle.dumps(family)) is family


@pytest.mark.parametrize(
    "stats, has, lacks",
    [(["mean", "var", "std"], "m2", "m3"), (["max"], "max", "m4"), (["skew"], "m3", "max")],
)
def test_a_call_runs_the_smallest_family_that_serves_it(monkeypatch, stats, has, lacks):
    families, kernel_for = [], along._kernel_for
    monkeypatch.setattr(
        along, "_kernel_for", lambda f, layout: families.append(f) or kernel_for(f, layout)
    )
    series(np.tile(X, 9)).wmoments.describe(stats=stats)
    (family,) = families
    assert (has in family.fields, lacks in family.fields) == (True, False)
