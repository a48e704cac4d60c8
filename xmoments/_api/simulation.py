"""The simulated light curves of section 5 of Rimoldini (2013)."""

import math
from collections.abc import Mapping
from fractions import Fraction
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xmoments._engine.arrays import is_whole, listed
from xmoments._stats.arithmetic import Floats

_DIMS = ("source", "time")
_MOST_CHUNKS = 1_000_000
_DRAWS = (
    lambda rng, shape: rng.uniform(0, 2 * np.pi, shape),
    lambda rng, shape: rng.uniform(-0.8, 0.8, shape),
    lambda rng, shape: rng.standard_normal(shape),
)


def simulate(
    n: int,
    *,
    power: int = 1,
    repeats: int = 10_000,
    snr: float = 100.0,
    amplitude: float = 1.0,
    offset: float = 0.0,
    seed: Any = None,
    chunks: Any = None,
) -> xr.Dataset:
    """Sample offset + amplitude sin(phase)^power at ``n`` random phases, ``repeats`` times.

    The noise is Gaussian. Each point's variance is 1 + U(-0.8, 0.8) times the signal's over
    ``snr`` squared.

    Returns
    -------
    Dataset
        ``flux``, ``flux_err`` and ``phase``, in radians, on ``(source, time)``. Its attributes
        ``mean``, ``moment2``, ``moment3``, ``moment4``, ``cumulant4``, ``skew`` and ``kurtosis``
        hold the population values without noise. With ``chunks``, as for
        :meth:`xarray.Dataset.chunk`, it is lazy. The same ``seed`` and ``chunks`` give the same
        values.

    Examples
    --------
    >>> curves = xmoments.simulate(50, repeats=3, seed=0)
    >>> curves.flux.shape, curves.attrs["kurtosis"]
    ((3, 50), -1.5)
    """
    for name, count in {"n": n, "repeats": repeats}.items():
        if not is_whole(count) or count < 0:
            raise ValueError(f"{name} must be a whole number from 0 up, not {count!r}")
    if not isinstance(power, Real) or power not in range(1, 1001):
        raise ValueError(f"power must be a whole number from 1 to 1,000, not {power!r}")
    if not snr > 0:
        raise ValueError(f"snr must be positive, not {snr!r}")
    if not (0 < abs(amplitude) < 1e75 and math.isfinite(offset)):
        raise ValueError(
            f"need 0 < |amplitude| < 1e75 and a finite offset, not {amplitude} and {offset}"
        )

    power, shape = int(power), (int(repeats), int(n))
    truth = _population(power, float(amplitude), float(offset))
    entropy = int(np.random.default_rng(seed).integers(2**63))
    phase, rho, noise = (_random(stream, entropy, shape, chunks) for stream in range(len(_DRAWS)))
    error = np.sqrt((1 + rho) * truth["moment2"]) / snr
    flux = offset + amplitude * np.sin(phase) ** power + error * noise
    variables = {
        "flux": (_DIMS, flux),
        "flux_err": (_DIMS, error),
        "phase": (_DIMS, phase, {"units": "rad"}),
    }
    return xr.Dataset(variables, attrs=truth)


def _population(power: int, amplitude: float, offset: float) -> dict[str, float]:
    """Work in fractions, from the mean of sin^k, which is C(k, k/2) / 2^k for even k."""
    r1, r2, r3, r4 = (
        Fraction(0 if k % 2 else math.comb(k, k // 2), 2**k) for k in range(power, 5 * power, power)
    )
    m2 = r2 - r1**2
    m3 = r3 - 3 * r1 * r2 + 2 * r1**3
    m4 = r4 - 4 * r1 * r3 + 6 * r1**2 * r2 - 3 * r1**4
    scale = Fraction(amplitude)
    return {
        "mean": float(Fraction(offset) + scale * r1),
        "moment2": float(scale**2 * m2),
        "moment3": float(scale**3 * m3),
        "moment4": float(scale**4 * m4),
        "cumulant4": float(scale**4 * (m4 - 3 * m2**2)),
        "skew": float(m3 / m2 * scale / abs(scale)) / math.sqrt(m2),
        "kurtosis": float(m4 / m2**2 - 3),
    }


def _simulate_block(stream: int, entropy: int, like: Floats, block_id: Any = (0, 0)) -> Floats:
    seeds = np.random.SeedSequence(entropy, spawn_key=(stream, *block_id))
    return _DRAWS[stream](np.random.default_rng(seeds), like.shape)


def _random(stream: int, entropy: int, shape: tuple[int, int], chunks: Any) -> Any:
    if chunks is None:
        return _simulate_block(stream, entropy, np.broadcast_to(0.0, shape))
    import dask.array as da

    lengths = da.core.normalize_chunks(_per_dim(chunks, shape), shape, dtype=np.float64)
    # A stand-in gives each task its block's shape, and takes no memory.
    blocks = da.zeros(shape, chunks=lengths)
    draw = partial(_simulate_block, stream, entropy)
    return blocks.map_blocks(draw, meta=np.empty((0, 0)))


def _per_dim(chunks: Any, shape: tuple[int, int]) -> tuple[Any, ...]:
    """Return the chunks of each dimension, unless there would be too many to list."""
    if isinstance(chunks, Mapping):
        if unknown := [dim for dim in chunks if dim not in _DIMS]:
            raise ValueError(f"chunks names {listed(unknown)}; the dimensions are {listed(_DIMS)}")
        chunks = [chunks.get(dim, -1) for dim in _DIMS]
    elif not isinstance(chunks, tuple | list):
        # A size in bytes leaves the series whole, which is how they are reduced.
        chunks = [chunks, -1 if isinstance(chunks, str) and shape[1] <= 2**24 else chunks]
    count = 1
    for size, length in zip(shape, chunks, strict=True):
        if is_whole(length) and length < 1 and length != -1:
            raise ValueError(f"a chunk's length must be positive or -1, not {length}")
        count *= -(-size // length) if is_whole(length) and length > 0 else 1
    if any(isinstance(length, str) for length in chunks):
        count = max(count, math.prod(shape) // 2**24)
    if count > _MOST_CHUNKS:
        raise ValueError(f"that makes {count:,} chunks; use larger ones, to stay within a million")
    return tuple(chunks)
