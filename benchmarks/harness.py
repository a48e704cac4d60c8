"""Times rivals in interleaved rounds, and holds what comes of it."""

import contextlib
import os
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits


class Row(NamedTuple):
    """One comparison. Its ratio is ours over the peer's, or the inverse if `faster`."""

    work: str
    peer: str
    ours: float
    theirs: float
    #: None for a peer that is shown only for comparison.
    target: float | None = None
    faster: bool = False
    unit: str = "s"

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours if self.faster else self.ours / self.theirs

    @property
    def met(self) -> bool:
        if self.target is None:
            return True
        return self.ratio >= self.target if self.faster else self.ratio <= self.target

    def __str__(self) -> str:
        scale, unit = (1000, "ms") if self.unit == "s" and self.theirs < 1 else (1, self.unit)
        amounts = f"{self.ours * scale:,.4g} / {self.theirs * scale:,.4g} {unit}"
        ratio = f"{self.ratio:.3g}× as fast" if self.faster else f"{self.ratio:.2f}×"
        target = "" if self.target is None else f"{'≥' if self.faster else '≤'} {self.target:g}"
        target += ", missed" * (not self.met)
        return f"| {self.work} | {self.peer} | {amounts} | {ratio} | {target} |"


def race(*jobs: Callable[[], object], rounds: int = 9) -> list[float]:
    """Return the best time of each job. They take turns, so that noise hits them alike."""
    best = [np.inf] * len(jobs)
    for _ in range(rounds):
        for i, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Hold xmoments and BLAS to one thread."""
    with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"), threadpool_limits(1):
        yield


def kurtosis_by_hand(x, w, dim):
    """Return G2 from the paper's formulas on `xarray.weighted`."""
    x, w = x.astype(float), w.astype(float).where(x.notnull(), 0)
    return kurtosis_of_complete(x, w, dim)


def kurtosis_of_complete(x, w, dim):
    """The same with no masking of the weights, as one would write it for data without gaps."""
    squares = (x - x.weighted(w).mean(dim)) ** 2
    m2, m4 = squares.weighted(w).mean(dim), (squares * squares).weighted(w).mean(dim)
    ww = w * w
    V1, V2, V3, V4 = (power.sum(dim) for power in (w, ww, ww * w, ww * ww))
    of_m4 = V1**4 - 4 * V1 * V3 + 3 * V2**2
    of_m2 = V1**4 - 2 * V1**2 * V2 + 4 * V1 * V3 - 3 * V2**2
    below = V1**4 - 6 * V1**2 * V2 + 8 * V1 * V3 + 3 * V2**2 - 6 * V4
    return (V1**2 - V2) / V1**2 / below * (of_m4 * m4 / m2**2 - 3 * of_m2)


def check(found, expected, tolerance: float = 1e-8) -> None:
    """Refuse to time a wrong result."""
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def peak_megabytes(job) -> float:
    """Return the most that a job has allocated at once."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
