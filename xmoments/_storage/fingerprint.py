"""Knows a file again by its bytes, whatever its name, without reading much of a large one."""

import hashlib

from xmoments._storage.remote import Location, RemoteFile, Url

_SAMPLE_BYTES, _SAMPLES = 2**19, 32


def fingerprint(path: Location) -> bytes:
    """Digest a file of up to 16 MiB, or else its size and 32 stretches, its ends included."""
    size = path.size() if isinstance(path, Url) else path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with RemoteFile(path, size) if isinstance(path, Url) else path.open("rb") as file:
        if size <= _SAMPLES * _SAMPLE_BYTES:
            digest.update(file.read())
        else:
            for sample in range(_SAMPLES):
                file.seek((size - _SAMPLE_BYTES) * sample // (_SAMPLES - 1))
                digest.update(file.read(_SAMPLE_BYTES))
    return digest.digest()
