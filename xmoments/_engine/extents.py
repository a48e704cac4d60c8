"""Which steps each moving window holds: window i is `lo[i]:hi[i]`, and neither bound falls."""

from dataclasses import dataclass

import numpy as np

from xmoments._stats.arithmetic import Floats, Integers


@dataclass(frozen=True)
class Sliding:
    """`count` windows that move a step at a time from `lo:hi`, cut to `length` steps."""

    lo: int
    hi: int
    count: int
    length: int

    def __len__(self) -> int:
        return self.count

    @property
    def longest(self) -> int:
        return min(self.hi - self.lo, self.length)

    def bounds(self) -> tuple[Floats, Floats]:
        lo = np.arange(self.lo, self.lo + self.count, 1.0)
        hi = lo + (self.hi - self.lo)
        lo[: max(0, -self.lo)] = 0
        hi[max(0, self.length - self.hi) :] = self.length
        return lo, hi

    def part(self, windows: slice) -> tuple[slice, "Sliding"]:
        """Return the steps that some of the windows hold, and their extents within those."""
        first = max(0, self.lo + windows.start)
        last = min(self.length, self.hi + windows.stop - 1)
        shift, count = windows.start - first, windows.stop - windows.start
        return slice(first, last), Sliding(self.lo + shift, self.hi + shift, count, last - first)


@dataclass(frozen=True, eq=False)
class Listed:
    """Windows whose bounds are given one by one."""

    lo: Integers
    hi: Integers
    #: The step that counts as the first.
    origin: int = 0

    def __len__(self) -> int:
        return len(self.lo)

    @property
    def longest(self) -> int:
        return int((self.hi - self.lo).max(initial=0))

    def bounds(self) -> tuple[Floats, Floats]:
        return (self.lo - self.origin).astype(float), (self.hi - self.origin).astype(float)

    def part(self, windows: slice) -> tuple[slice, "Listed"]:
        """Return the steps that some of the windows hold, and their extents within those."""
        lo, hi = self.lo[windows], self.hi[windows]
        return slice(int(lo[0]) - self.origin, int(hi[-1]) - self.origin), Listed(
            lo, hi, int(lo[0])
        )


Extents = Sliding | Listed


@dataclass(frozen=True, eq=False)
class Decays:
    """Windows from the start, whose earlier weights are multiplied by a factor at each step."""

    #: One for each step, or a single one for all.
    given: Floats
    length: int

    @property
    def factors(self) -> Floats:
        return np.broadcast_to(self.given, self.length)

    def part(self, steps: slice) -> "Decays":
        """Return the windows that begin afresh at a stretch of the steps."""
        return Decays(
            self.given[steps] if self.given.ndim else self.given, steps.stop - steps.start
        )


def from_start(length: int) -> Sliding:
    """Return the windows of a cumulative statistic."""
    return Sliding(-length, 1, length, length)
