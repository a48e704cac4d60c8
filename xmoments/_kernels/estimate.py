"""Compiles the formula of a statistic into a loop over states, which LLVM vectorises."""

import functools
import inspect
import math
from collections.abc import Callable

from numba.extending import register_jitable

from xmoments._families import formulas
from xmoments._families.arithmetic import Floats, State
from xmoments._families.statistics import STATISTICS
from xmoments._kernels.codegen.compiler import OPTIONS, kernel

for _, _function in inspect.getmembers(formulas, inspect.isfunction):
    register_jitable(forceinline=True, **OPTIONS)(_function)


def kernel_for(
    name: str, unbiased: bool, frequency: bool
) -> Callable[[Floats, float, Floats], None]:
    """Return the kernel that writes one statistic of states, given as (field, cell), to `out`."""
    statistic = STATISTICS["sum_of_weights" if frequency and name == "effective_size" else name]
    correction = statistic.unbiased if unbiased else None
    return _kernel(
        correction or statistic.biased,
        statistic.order,
        bool(correction),
        bool(correction) and frequency,
    )


@functools.cache
def _kernel(
    formula: Callable[[State], float], order: int, corrected: bool, frequency: bool
) -> Callable[[Floats, float, Floats], None]:
    def estimate(f: Floats, min_count: float, out: Floats) -> None:
        for i in range(len(out)):
            weights = f[0, i], f[1, i], f[2, i], f[3, i], f[4, i], f[5, i]
            s = State(*(weights + (f[6, i], f[7, i], f[8, i], f[9, i], f[10, i])))  # noqa: RUF005
            if frequency:
                s = formulas.as_frequencies(s)
            value = formula(s)
            if order:
                valid = formulas.exists(s, order, corrected) & (s.points >= min_count)
                value = value if valid & (abs(value) < math.inf) else math.nan
            out[i] = value

    # Names that differ only in case would share a file on some systems.
    return kernel(estimate, (formula.__name__.encode().hex(), corrected, frequency))
