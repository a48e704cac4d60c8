import numpy as np
import pytest
import xarray as xr

import xmoments  # noqa: F401

CALLS = {
    "plain": lambda m: m.kurtosis("time", weights="err"),
    "several": lambda m: m.describe(["time", "lon"]),
    "errors": lambda m: m.jackknife("time", blocks=3),
    "groups": lambda m: m.groupby("time.season").var(weights="err"),
    "periods": lambda m: m.resample(time="YS").jackknife(),
    "blocks": lambda m: m.coarsen(time=6).mean(),
    "windows": lambda m: m.rolling(time=3).std(),
}


@pytest.fixture
def tree(archive):
    runs = archive[["tas", "err"]]
    return xr.DataTree.from_dict(
        {
            "/": xr.Dataset(coords={"time": archive.time}, attrs={"title": "runs"}),
            "runs/control": runs,
            "runs/warm": (runs**2).chunk(time=5),
            "grid": xr.Dataset({"height": ("station", [12.0, 340.0])}),
        }
    )


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_each_node_is_reduced_as_its_dataset_and_the_others_stay(tree, call):
    found = call(tree.wmoments)
    assert found.groups == tree.groups
    assert found.attrs == tree.attrs
    for path in "runs/control", "runs/warm":
        xr.testing.assert_identical(
            found[path].to_dataset(), call(tree[path].to_dataset().wmoments)
        )
    assert found["grid"].to_dataset(inherit=False).identical(tree["grid"].to_dataset(inherit=False))
    assert found["runs/warm"].chunksizes != found["runs/control"].chunksizes


def test_a_branch_keeps_what_it_inherits(tree):
    found = tree["runs"].wmoments.groupby("time.year").count()
    assert (found.name, found["warm"].year.values.tolist()) == ("runs", [2000, 2001])


def test_mistakes_are_not_taken_for_nodes_without_the_dimension(tree):
    with pytest.raises(ValueError, match="no node.*did you mean 'time'"):
        tree.wmoments.mean("tme")
    tree["runs/cold"] = xr.Dataset({"tas": ("time", np.ones(24))})
    with pytest.raises(ValueError, match="'runs/cold'.*'err'"):
        tree.wmoments.mean("time", weights="err")
    assert not hasattr(tree.wmoments, "state")
    assert not hasattr(tree.wmoments.groupby("time.year"), "state")
