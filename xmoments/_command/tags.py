"""Tags a job's state with what went into it, so that a job that is run again is known."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xmoments
from xmoments._command.job import Job
from xmoments._command.opening import Opened

_SAMPLE_BYTES, _SAMPLES = 2**19, 32


def tags_of(job: Job, opened: Opened) -> list[str]:
    """Return a tag for each data file. It holds no name, since a file may be renamed."""
    picks = {
        "group": (job.group or "").strip("/"),
        "sel": sorted({f"--sel {text.replace(' ', '')}" for text in job.sel}),
        "where": sorted({f"--where {text.replace(' ', '')}" for text in job.where}),
        "missing": sorted(set(map(float, job.missing))),
        "weights": sorted(job.weights),
        "cell weights": sorted(job.cell_weights),
        "area weights": job.area_weights,
        "with": sorted(_of_file(path).hex() for path in job.companions),
    } | {name: getattr(job, name) for name in ("nested", "floor", "errors", "noise", "other")}
    # Options that aren't given are left out, so that a later release can add some.
    options = json.dumps({key: value for key, value in picks.items() if value}, sort_keys=True)
    addresses = {xmoments.printable(path.replace(" ", "%20")): path for path in job.files}
    early = {name: spans for name, spans in job.selections.items() if name not in opened.sel}
    reading = {"variables": job.variables or None, "sel": early, "group": job.group}
    tags = []
    for source in opened.data.encoding["sources"]:
        # Folders such as `band=g` give equal files of a table other labels.
        folders = [part for part in Path(source).parent.parts if part.partition("=")[1]]
        labels = "".join(f"/{folder}" for folder in folders if opened.is_table)
        digest = _of_file(addresses.get(source, source), job.nested, **reading)
        tags.append("file-" + hashlib.sha256(digest + (labels + options).encode()).hexdigest()[:24])
    return tags


def _of_file(address: str, nested: str | None = None, **reading: Any) -> bytes:
    """Digest a file of up to 16 MiB, or else its size and 32 stretches, its ends included."""
    path = Path(address)
    if not path.is_file():  # a store, or a file on a server
        if xmoments.is_table(address):
            return _of_values(xmoments.open_table(address, nested=nested))
        return _of_values(xmoments.open_archive(address, **reading))
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        if size <= _SAMPLES * _SAMPLE_BYTES:
            digest.update(file.read())
        else:
            for sample in range(_SAMPLES):
                file.seek((size - _SAMPLE_BYTES) * sample // (_SAMPLES - 1))
                digest.update(file.read(_SAMPLE_BYTES))
    return digest.digest()


def _of_values(data: xr.Dataset) -> bytes:
    """Digest the labels, and up to eight chunks of each variable of numbers."""
    digest = hashlib.sha256()
    for dim in sorted(data.indexes, key=str):
        digest.update(str(data[dim].values.tolist()).encode())
    for name in sorted(data.data_vars, key=str):
        if data[name].chunks and data[name].dtype.kind in "biuf":
            blocks = data[name].data.blocks
            for place in np.unique(np.linspace(0, blocks.size - 1, 8, dtype=int)):
                digest.update(np.asarray(blocks[np.unravel_index(place, blocks.shape)]).tobytes())
    return digest.digest()
