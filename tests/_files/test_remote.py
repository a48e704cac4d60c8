"""Zarr and Parquet from a server that these tests start."""

import base64
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmoments
from xmoments._files.secrets import without_secrets

STORES = {
    "2": {"zarr_format": 2},
    "3": {},
    "listed": {"consolidated": False},
    "sharded": {"encoding": {"tas": {"chunks": (3, 3, 4), "shards": (6, 3, 4)}}},
}


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("store", STORES)
def test_a_store_is_read_with_or_without_ranges(run, server, archive, store, ranges):
    archive.tas[6:12], server.ranges = np.nan, ranges  # a chunk that isn't written
    archive[["tas"]].chunk(time=6).to_zarr("a.zarr", **STORES[store])
    job = "--dim time --sel time=2000-05.. --save-state"
    run(f"describe {server.url}/a.zarr/ {job} far.nc --output out.nc")
    xr.testing.assert_allclose(xr.load_dataset("out.nc").tas_mean, archive.tas[4:].mean("time"))
    run(f"describe a.zarr {job} near.nc")
    assert "counted twice" in run("merge far.nc near.nc", status=1).err


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"id": rng.integers(0, 3, 30_000), "x": rng.normal(size=30_000)})


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("name", ["t.parquet", "download"])
def test_a_table_is_read_with_or_without_ranges(run, server, table, name, ranges):
    table.to_parquet(name, row_group_size=10_000)
    server.ranges = ranges
    run(f"describe {server.url}/{name} --groupby id --output out.csv --save-state s.nc")
    np.testing.assert_allclose(pd.read_csv("out.csv").x_mean, table.groupby("id").x.mean())
    np.testing.assert_array_equal(xmoments.open_table(f"{server.url}/{name}").x, table.x)


@pytest.mark.parametrize("fault", [500, 503, 403, "cut", "cut unannounced"])
@pytest.mark.parametrize("what", ["2", "3", "listed", "table", "footer", "metadata"])
def test_a_reply_that_fails_is_never_missing_data(run, server, archive, table, what, fault):
    name, dim = ("a.parquet", "row") if what in ("table", "footer") else ("a.zarr", "time")
    table.to_parquet("a.parquet")
    archive[["tas"]].chunk(time=6).to_zarr("a.zarr", **STORES.get(what, STORES["listed"]))
    fails = {
        "table": lambda path, asked: re.match(r"bytes=[1-9]\d{0,4}-", asked),
        "footer": lambda path, asked: True,
        "metadata": lambda path, asked: "lat/zarr.json" in path,
    }.get(what, lambda path, asked: re.search(r"tas/(c/)?2", path))
    server.fault = lambda path, asked: fault if fails(path, asked or "") else None
    said = run(f"describe {server.url}/{name} --dim {dim} --output out.nc", status=1).err
    assert f"{server.url}/{name}" in said
    assert str(fault) in said.replace(server.url, "") or isinstance(fault, str)
    assert "damaged" not in said or isinstance(fault, str)
    assert not Path("out.nc").exists()


@pytest.mark.parametrize("name", ["a.zarr", "a.parquet"])
def test_a_busy_server_is_asked_again_when_it_says(run, server, archive, table, name):
    table.to_parquet("a.parquet")
    archive[["tas"]].rename(tas="x", time="row").to_zarr("a.zarr")
    seen = set()
    server.fault = lambda *request: None if request in seen else seen.add(request) or "busy"
    assert run(f"describe {server.url}/{name} --dim row") == run(f"describe {name} --dim row")
    assert set(server.waits) == {7}


@pytest.mark.parametrize("store", ["2", "3"])
def test_a_server_that_hides_which_names_exist(run, server, archive, store):
    archive[["tas"]].fillna(0).chunk(time=6).to_zarr("a.zarr", **STORES[store])
    server.fault = lambda path, asked: None if Path(path[1:]).is_file() else 403
    job = f"describe {server.url}/a.zarr --dim time"
    assert run(job) == run("describe a.zarr --dim time")
    Path("a.zarr/tas/1.0.0" if store == "2" else "a.zarr/tas/c/1/0/0").unlink()
    assert "403" in run(job, status=1).err


@pytest.mark.parametrize("name", ["a.zarr", "a.parquet"])
def test_a_query_is_sent_as_it_was_given(run, server, archive, table, name):
    table.to_parquet("a.parquet")
    archive[["tas"]].rename(time="row").to_zarr("a.zarr", consolidated=False)
    query = "sig=a%20b%2Fc%2b+d/e&flag&when=12%3A00"
    run(f"describe {server.url}/{name}?{query} --dim row")
    assert {path.partition("?")[2] for path in server.asked} == {query}


@pytest.mark.parametrize("name", ["a.zarr", "a.parquet"])
def test_secrets_reach_the_server_and_nothing_else(run, server, archive, table, name):
    table.to_parquet("a.parquet")
    archive[["tas"]].to_zarr("a.zarr")
    login = "Basic " + base64.b64encode(b"ada:hunter2").decode()
    server.admits = lambda h: h.headers["Authorization"] == login and "sig=t0ken" in h.path
    url = f"{server.url.replace('//', '//ada:hunter2@')}/{name}?sig=t0ken%2Bx"
    job = "--dim row" if name == "a.parquet" else "--dim time --concat-dim member"
    run(f"describe {url} {job} --output out.nc --save-state state.nc")
    texts = [Path(own).read_bytes().decode("latin-1") for own in ("out.nc", "state.nc")]
    assert f"{server.url}/{name}" in texts[0]
    server.fault = lambda path, asked: 500
    for line in f"describe {url} {job}", f"merge {url}", f"describe {name} {job} --output {url}":
        texts.append(run(line, status=1).err)
    assert not re.search("hunter2|t0ken|ada:", "".join(texts))


@pytest.mark.parametrize("name", ["none.zarr", "none.parquet", "none", "a.nc"])
def test_what_is_not_there_is_named(run, server, name):
    assert f"{server.url}/{name}" in run(f"describe {server.url}/{name} --dim x", status=1).err


@pytest.mark.parametrize(
    "text, shown",
    [
        ("s3://key:se/cr+et@bucket/a.zarr", "s3://bucket/a.zarr"),
        ("https://token@host:8080/a@b.zarr#key", "https://host:8080/a@b.zarr"),
        ("https://host:8080/a@b.zarr", "https://host:8080/a@b.zarr"),
        ("simplecache::https://u:p@ss@host/a?x=1&y=2", "simplecache::https://host/a"),
        ("can't read 'https://host/a?x=1': 500", "can't read 'https://host/a': 500"),
        ("a@b?.nc", "a@b?.nc"),
    ],
)
def test_urls_are_shown_without_their_secrets(text, shown):
    assert without_secrets(text) == shown
