"""One table, saved in every way, gives the numbers of a loop over pandas' groups."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from astropy.table import Table

import xmoments
from xmoments._datasets.tables import parquet

JOB = "--var magpsf --errors sigmapsf --stats count,mean,reduced_chi2,skew"
LISTS = ["fid", "magpsf", "sigmapsf"]


def made_up():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "oid": rng.choice([f"ZTF{i:02}" for i in range(12)], 600),
            "fid": rng.integers(1, 3, 600),
            "magpsf": 17 + rng.gamma(2, 0.2, 600),
            "sigmapsf": rng.uniform(0.05, 0.2, 600),
        }
    ).query("not (oid == 'ZTF03' and fid == 2)")


@pytest.fixture(params=["made up", "ZTF"])
def frame(request):
    if request.param == "made up":
        return made_up()
    path = request.getfixturevalue("data_folder") / "archives" / "ztf_detections.parquet"
    return pd.read_parquet(path).reset_index()[["oid", *LISTS]]


def by_loop(frame, keys):
    rows = {}
    for key, own in frame.groupby(keys):
        x, w = own.magpsf.to_numpy(float), own.sigmapsf.to_numpy(float) ** -2
        w, n, total = w / w.sum(), len(x), w.sum()
        d, v2, v3 = x - w @ x, w @ w, w @ w**2
        skew = w @ d**3 / (1 - 3 * v2 + 2 * v3) / (w @ d**2 / (1 - v2)) ** 1.5 if n > 2 else np.nan
        rows[key] = n, w @ x, total * (w @ d**2) / (n - 1) if n > 1 else np.nan, skew
    return rows


def assert_as_loop(found, frame, keys=("oid", "fid")):
    expected = by_loop(frame, list(keys))
    assert list(found)[: len(keys)] == list(keys)
    assert list(zip(*(found[key] for key in keys), strict=True)) == list(expected)
    numbers = found[[f"magpsf_{n}" for n in ("count", "mean", "reduced_chi2", "skew")]]
    np.testing.assert_allclose(numbers, list(expected.values()), rtol=1e-8, atol=1e-10)


def as_lists(frame):
    """One row for each source, then one whose lists are empty and one whose lists are null."""
    groups = dict(list(frame.groupby("oid")))
    lists = {name: [*(g[name].tolist() for g in groups.values()), [], None] for name in LISTS}
    return pa.table({"oid": [*groups, "empty", "null"], **lists})


def save_struct(frame, path):
    table = as_lists(frame)
    struct = pa.StructArray.from_arrays([table[n].combine_chunks() for n in LISTS], LISTS)
    pq.write_table(pa.table({"oid": table["oid"], "lc": struct}), path, row_group_size=5)


def save_records(frame, path):
    groups = dict(list(frame.groupby("oid")))
    records = [*(g[LISTS].to_dict("records") for g in groups.values()), [], None]
    pq.write_table(pa.table({"oid": [*groups, "empty", "null"], "lc": records}), path)


def save_nested(frame, path):
    nested = pytest.importorskip("nested_pandas")
    nested.NestedFrame.from_flat(frame, [], LISTS, on="oid", name="lc").to_parquet(path)


def save_fits(frame, path):
    Table({"oid": frame.oid.to_numpy("U"), **{n: frame[n].to_numpy() for n in LISTS}}).write(path)


SAVERS = {
    "a.parquet": lambda frame, path: frame.set_index("oid").to_parquet(path, row_group_size=100),
    "folder": lambda frame, path: frame.to_parquet(path, partition_cols=["fid"], index=False),
    "a.fits": save_fits,
    "a.csv": lambda frame, path: frame.astype({"magpsf": float, "sigmapsf": float}).to_csv(path),
    "lists.parquet": lambda frame, path: pq.write_table(as_lists(frame), path, row_group_size=5),
    "struct.parquet": save_struct,
    "records.parquet": save_records,
    "nested.parquet": save_nested,
}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(parquet, "ROWS", 100)


@pytest.mark.parametrize("name", SAVERS)
def test_each_format_gives_the_numbers_of_a_loop(name, frame, run, tmp_path):
    SAVERS[name](frame, tmp_path / name)
    run(f"describe {name} {JOB} --groupby oid --groupby fid --output out.parquet")
    assert_as_loop(pd.read_parquet("out.parquet"), frame)

    ds = xmoments.open_table(name, explode=True)
    stars = ds[["magpsf"]].wmoments.groupby([ds.oid, ds.fid], observed=True)
    found = stars.describe(errors=ds.sigmapsf, stats=["count", "mean", "reduced_chi2", "skew"])
    assert_as_loop(found.to_dataframe()[list(found.data_vars)].reset_index(), frame)


def test_the_published_file_as_it_is(data_folder, run):
    path = data_folder / "archives" / "ztf_detections.parquet"
    run(f"describe {JOB} --groupby oid --groupby fid --output out.csv", path)
    assert_as_loop(pd.read_csv("out.csv"), pd.read_parquet(path).reset_index())


@pytest.mark.parametrize("name", ["lists.parquet", "struct.parquet", "records.parquet"])
def test_empty_and_null_lists_are_empty_rows(name, frame, run, tmp_path):
    SAVERS[name](frame, tmp_path / name)
    run(f"describe {name} {JOB} --ragged row_size --index oid --output out.csv")
    found = pd.read_csv("out.csv", keep_default_na=False, na_values=[""])
    assert_as_loop(found[:-2], frame, ["oid"])
    assert found[-2:].set_index("oid").magpsf_count.to_dict() == {"empty": 0, "null": 0}


@pytest.mark.parametrize(
    "grouping", ["--ragged row_size --index oid", "--groupby oid", "--groupby oid --groupby fid"]
)
def test_states_of_parts_merge_by_label(grouping, run):
    frame = made_up()
    for i, part in enumerate([frame[frame.magpsf < 17.1], frame[frame.magpsf >= 17.1]]):
        pq.write_table(as_lists(part)[:-2], f"{i}.parquet")
        run(f"describe {i}.parquet {JOB} {grouping} --save-state {i}.nc")
    run("merge 0.nc 1.nc --stats count,mean,reduced_chi2,skew --output out.parquet")
    assert_as_loop(pd.read_parquet("out.parquet"), frame, ["oid", "fid"][: 1 + ("fid" in grouping)])


def test_groups_that_occur_are_printed_and_written_as_arrays(run):
    made_up().to_parquet("a.parquet")
    job = f"describe a.parquet {JOB} --groupby oid --groupby fid"
    assert run(job).out.splitlines()[1].split()[:3] == ["oid", "fid", "count"]
    run(f"{job} --output out.nc")
    run(f"{job.replace('count,', '').replace('reduced_chi2,', '')} --jackknife --output out.csv")
    with xr.open_dataset("out.nc") as found:
        assert_as_loop(found.reset_coords().to_dataframe()[["oid", "fid", *found]], made_up())
        with_errors = pd.read_csv("out.csv")
        np.testing.assert_allclose(with_errors.magpsf_mean, found.magpsf_mean, rtol=1e-13)
        assert (with_errors.magpsf_mean_stderr > 0).all()


@pytest.mark.parametrize("keys", [["oid"], ["oid", "fid"]])
@pytest.mark.parametrize("more", ["--errors sigmapsf", "--noise sigmapsf --save-state s.nc"])
def test_a_jackknife_by_labels_in_batches_is_the_librarys(keys, more, run):
    frame = made_up()
    frame.assign(night=np.arange(len(frame)) // 70).to_parquet("a.parquet", row_group_size=100)
    groups = " ".join(f"--groupby {key}" for key in keys)
    job = f"describe a.parquet --var magpsf {groups} {more} --blocks night --confidence 0.9"
    run(f"{job} --output o.parquet")
    ds = xmoments.open_table("a.parquet", chunks=None)
    stars = ds[["magpsf"]].wmoments.groupby([ds[key] for key in keys], observed=True)
    bars = {more.split()[0][2:]: ds.sigmapsf}
    expected = stars.jackknife(blocks=ds.night, confidence=0.9, **bars)
    expected = expected.to_dataframe()[list(expected.data_vars)].reset_index()
    pd.testing.assert_frame_equal(pd.read_parquet("o.parquet"), expected, rtol=1e-8)
    run(f"{job} --output o.nc --overwrite")
    with xr.open_dataset("o.nc") as found:
        np.testing.assert_allclose(found.magpsf_var_stderr, expected.magpsf_var_stderr, rtol=1e-8)


def test_lists_and_an_index_that_a_job_does_not_use_do_no_harm(run):
    pq.write_table(pa.table({"id": [5, 6], "y": [[1.0], []], "x": [[1.0, 3], [7.0]]}), "a.parquet")
    run("describe a.parquet --var x --ragged row_size --index id --stats mean --output o.csv")
    assert pd.read_csv("o.csv")[["id", "x_mean"]].values.tolist() == [[5, 2], [6, 7]]
    pq.write_table(pa.table({"id": [5, 6], "k": [1, 1], "x": [1.0, 3]}), "b.parquet")
    run("describe b.parquet --groupby k --index id --stats mean --output p.csv")
    assert pd.read_csv("p.csv").to_dict("list") == {"k": [1], "x_mean": [2]}


def test_groups_are_reduced_on_a_cluster(run, client, tmp_path):
    made_up().to_parquet("a.parquet", row_group_size=100)
    job = f"describe {JOB} --groupby oid --groupby fid --output out.csv"
    run(job, tmp_path / "a.parquet", "--scheduler", client.scheduler.address)
    assert_as_loop(pd.read_csv("out.csv"), made_up())


@pytest.mark.parametrize(
    "grouping", ["--dim row", "--groupby k", "--resample t=YS", "--groupby t.year"]
)
def test_sentinels_dates_and_whole_columns(grouping, run, tmp_path):
    rows = "".join(f"1,2026-0{i + 1}-15,{x}\n" for i, x in enumerate([1, -99.99, 2, 6]))
    (tmp_path / "a.csv").write_text("k,t,x\n" + rows)
    run(f"describe a.csv --var x {grouping} --missing -99.99 --stats count,mean --output o.csv")
    assert pd.read_csv("o.csv")[["x_count", "x_mean"]].values.tolist() == [[3, 3]]


@pytest.mark.parametrize(
    "ids",
    [
        pa.array([2**53 + 1, 2**53 + 2, None, -(2**62) - 1]),
        pa.array([2**64 - 1, 2**64 - 2, None, 3], pa.uint64()),
        pa.array([2**64 - 1, 2**64 - 2, 2**63, 3], pa.uint64()),
        pa.array(["007", "7", None, "0070"]),
    ],
)
@pytest.mark.parametrize("more", ["", "--groupby band"])
@pytest.mark.parametrize("name", ["a.parquet", "a.csv"])
def test_ids_keep_every_digit(ids, more, name, run, tmp_path):
    given = ids.to_pylist() * 100
    table = pa.table(
        {"id": pa.array(given, ids.type), "band": ["g"] * 400, "x": [1.0, 2, 3, 4] * 100}
    )
    pq.write_table(table.sort_by("id"), "a.parquet", row_group_size=100)
    lines = (f"{'' if own is None else own},g,{i % 4 + 1}\n" for i, own in enumerate(given))
    (tmp_path / "a.csv").write_text("id,band,x\n" + "".join(lines))
    run(f"describe {name} --var x --groupby id {more} --save-state s.nc")
    expected = {own: i + 1 for i, own in enumerate(given[:4]) if own is not None}
    run("merge s.nc --stats mean --output o.parquet")
    found = pq.read_table("o.parquet").to_pydict()
    assert dict(zip(found["id"], found["x_mean"], strict=True)) == expected
    run("merge s.nc --stats mean --output o.csv")
    assert set(pd.read_csv("o.csv", dtype=str).id) == set(map(str, expected))


def test_formulas_stay_text_and_negative_numbers_stay_numbers(run):
    ids = ["=1+1", "+a", "-a", "@a", "\t=a", "a=b", '-2+3,"x"']
    pq.write_table(pa.table({"=id": ids, "k": [-5] * 7, "x": [-0.1] * 7}), "a.parquet")
    run("describe a.parquet --var x --groupby =id --groupby k --stats mean --output o.csv")
    found = pd.read_csv("o.csv", dtype=str)
    assert set(found["'=id"]) == {
        {"a=b": "a=b", "\t=a": r"\t=a"}.get(own, f"'{own}") for own in ids
    }
    assert set(found.k) == {"-5"}
    assert set(found.x_mean) == {"-0.1"}


def test_arrays_are_written_as_tables(archive, run):
    archive.to_netcdf("a.nc")
    run("describe a.nc --var tas --dim lon --resample time=YS --stats mean --output o.csv")
    found = pd.read_csv("o.csv")
    assert list(found) == ["time", "lat", "tas_mean"]
    assert found.time.str[:10].tolist() == ["2000-01-01"] * 3 + ["2001-01-01"] * 3
    expected = archive.tas.resample(time="YS").mean(["time", "lon"])
    np.testing.assert_allclose(found.tas_mean, expected.values.ravel(), rtol=1e-13)


def test_the_rows_of_a_ragged_netcdf_file(run):
    sizes = ("cast", [2, 0, 3], {"sample_dimension": "obs"})
    data = {"n": sizes, "name": ("cast", ["b", "a", "c"]), "t": ("obs", [1.0, 2, 4, 7, 16])}
    xr.Dataset(data).to_netcdf("a.nc")
    run("describe a.nc --ragged n --index name --stats count,mean --output o.csv")
    found = pd.read_csv("o.csv").fillna(-1)
    assert found.values.tolist() == [["b", 2, 1.5], ["a", 0, -1], ["c", 3, 9]]


MISTAKES = {
    "long.parquet --var mag --groupby oid": "no column 'mag'",
    "long.parquet --var oid --groupby fid": "'oid': it is not numeric",
    "long.parquet --var magpsf": "--dim",
    "long.parquet --dim time": "unknown dimension 'time'",
    "long.parquet --ragged row_size": "table of lists",
    "long.parquet long.parquet --groupby oid": "twice",
    "long.parquet lists.parquet --groupby oid": "differ in the column",
    "long.parquet gone.parquet --groupby oid": "No such file",
    "lists.parquet --ragged row_size --save-state s.nc": "--index",
    "lists.parquet --ragged row_size --groupby oid": "not both",
    "lists.parquet --ragged row_size --nested lc": "no struct of lists 'lc'",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_names_its_cause(line, run):
    made_up().to_parquet("long.parquet", index=False)
    pq.write_table(as_lists(made_up()), "lists.parquet")
    assert MISTAKES[line] in run(f"describe {line}", status=1).err


WITHOUT_THE_EXTRA = """
import sys
sys.modules["pyarrow"] = sys.modules["astropy"] = None
import xarray, xmoments
from xmoments._command.main import main

xarray.Dataset({"x": ("t", [1.0, 3])}).to_netcdf("a.nc")
for line in "a.nc --output a.csv", "a.nc --output a.parquet", "a.csv":
    sys.argv = ["xmoments", "describe", "--dim", "t", "--stats", "mean", *line.split()]
    try:
        main()
    except SystemExit:
        pass
xmoments.open_table("a.csv")
"""


def test_without_the_extra_the_rest_works_and_the_error_says_what_to_install(tmp_path):
    command = [sys.executable, "-c", WITHOUT_THE_EXTRA]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (tmp_path / "a.csv").read_text().split() == ["x_mean", "2.0"]
    assert done.stderr.count('pip install ".[tables]"') == 3, done.stderr
