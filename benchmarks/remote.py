"""Archives on a real S3 server, which takes 30 ms longer for each request."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import s3fs
import xarray as xr

import xmoments
from benchmarks.harness import Row, check, race
from benchmarks.whole_series import write_archive
from tests.servers import ISOLATED

SERVER = """
import json, sys
from tests.servers import s3_site
with s3_site(delay=0.03) as site:
    print(json.dumps(site.options), flush=True)
    sys.stdin.read()
"""


@contextlib.contextmanager
def server() -> Iterator[dict]:
    """It has a process of its own, but shares the cores."""
    os.environ.update(ISOLATED)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", SERVER], **pipes) as process:
        yield json.loads(process.stdout.readline())


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name, server() as options:
        write_archive(Path(name, "nc"), 20)
        local = xmoments.open_archive(f"{name}/nc/*.nc")
        local.drop_encoding().chunk(time=73).to_zarr(f"{name}/a.zarr", zarr_format=2)
        expected = local.tas.wmoments.describe("time")["skew"].compute()
        files = s3fs.S3FileSystem(**options, use_listings_cache=False)
        files.put(f"{name}/", "data/", recursive=True)

        def ours(url: str) -> xr.Dataset:
            data = xmoments.open_archive(url, storage_options=options)
            return data.tas.wmoments.describe("time").compute()

        def only_netcdf() -> None:
            opened = [files.open(path) for path in files.glob("data/nc/*.nc")]
            with xr.open_mfdataset(opened, engine="h5netcdf") as data:
                data.tas.data.map_blocks(lambda block: block[:1, :1, :1]).compute()

        def only_zarr() -> None:
            data = xr.open_zarr("s3://data/a.zarr", storage_options=options)
            data.tas.data.map_blocks(lambda block: block[:1, :1, :1]).compute()

        for work, url, peer, target in [
            ("20 deflated NetCDF files", "s3://data/nc/*.nc", only_netcdf, 0.25),
            ("the same as Zarr", "s3://data/a.zarr", only_zarr, 1),
        ]:
            check(ours(url)["skew"], expected)
            times = race(lambda url=url: ours(url), peer, rounds=2)
            yield Row(f"`describe` on S3, {work}", "xarray only reading", *times, target)
