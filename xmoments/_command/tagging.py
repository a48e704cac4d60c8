"""Tags a job's state with what went into it, so that a job that is run again is known."""

import hashlib
import json
from collections.abc import Hashable, Iterable

import numpy as np

from xmoments._command.job import Job
from xmoments._files.as_stored import open_stored
from xmoments._files.data_file import DataFile
from xmoments._files.needs import Needs, read_file
from xmoments._files.unread import CHUNK_POINTS, Unread
from xmoments._storage.fingerprint import fingerprint
from xmoments._storage.reading import is_store
from xmoments._storage.remote import Location

_SAMPLES = 8


def tags_of(job: Job, fingerprints: list[bytes]) -> list[str]:
    """Return a tag for each data file. It holds no name, since a file may be renamed."""
    if not fingerprints:  # no state is saved, so the files of --with needn't be read for one
        return []
    picks = {
        "group": (job.group or "").strip("/"),
        "nested": job.nested,
        "sel": sorted(map(str, set(job.ranges))),
        "where": sorted(map(str, set(job.conditions))),
        "missing": sorted({float(text) for text in job.missing}),
        "weights": sorted(job.weights),
        "cell weights": sorted(job.cell_weights),
        "area weights": job.area_weights,
        "floor": job.floor,
        "with": sorted(_of_companion(job, path).hex() for path in job.companions),
        **job.named_inputs,
    }
    # Options that aren't given are left out, so that a later release can add some.
    options = json.dumps({key: own for key, own in picks.items() if own}, sort_keys=True).encode()
    return [f"file-{hashlib.sha256(own + options).hexdigest()[:24]}" for own in fingerprints]


def _of_companion(job: Job, path: Location) -> bytes:
    if not is_store(path):
        return fingerprint(path)
    with open_stored(path) as stored:
        names = [name for name in stored.data_vars if name in job.names] or stored.data_vars
        return of_arrays(read_file(stored, Needs(names, (), (), (), (), ())), names)


def of_arrays(file: DataFile, names: Iterable[Hashable]) -> bytes:
    """Return a file's fingerprint. A store may not list its files, so its comes from values."""
    if not is_store(file.path):
        return fingerprint(file.path)
    digest = hashlib.sha256()
    for dim in sorted(file.indexes, key=str):
        digest.update(str(file.variables[dim].values.tolist()).encode())
    for variable in (file.variables[name] for name in sorted(names, key=str)):
        if not isinstance(variable, Unread):
            digest.update(str(variable.values.tolist()).encode())
        elif variable.size <= CHUNK_POINTS:
            digest.update(variable.values.tobytes())
        else:
            sizes = {dim: min(n, variable.on_disk.get(dim, n)) for dim, n in variable.sizes.items()}
            for share in np.linspace(0, 1, _SAMPLES):
                starts = {dim: int(share * (variable.sizes[dim] - n)) for dim, n in sizes.items()}
                region = {dim: slice(starts[dim], starts[dim] + n) for dim, n in sizes.items()}
                digest.update(variable.read(region).tobytes())
    return digest.digest()
