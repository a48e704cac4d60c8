"""Statistics about each group's own mean, pooled from the groups' moments by their shares."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from xmoments._stats.arithmetic import Floats
from xmoments._stats.pairs import PAIR
from xmoments._stats.statistics import Statistic

#: A name, and the order for which a group needs points enough to count in it. `weight` is that of
#: those groups, and `excess` what squaring the pooled variance adds. The others are means.
Sum: TypeAlias = tuple[str, int]
_OF_ORDER = {
    2: ("weight", "var"),
    3: ("weight", "var", "moment3"),
    4: ("weight", "var", "moment4", "excess"),
}


def is_pooled(row: Statistic) -> bool:
    """Tell whether a statistic depends on the groups. Counts, means and the extremes don't."""
    return row.order > 1 and row.name != "bias"


def sums_for(rows: Sequence[Statistic]) -> list[Sum]:
    """Return what must be pooled for these statistics, and for the variance."""
    orders = {2, *(row.order for row in rows)}
    sums = [(name, order) for order in sorted(orders) for name in _OF_ORDER[order]]
    return sums + [("cov", 2), ("other_var", 2)] * any(row.needs == PAIR for row in rows)


def pooled_statistics(rows: Sequence[Statistic], sums: Mapping[Sum, Floats]) -> list[Floats]:
    """Return the statistics of each cell."""

    def M(name: str, order: int) -> Floats:
        return np.where(sums["weight", order] > 0, sums[name, order], np.nan)

    def K4() -> Floats:
        return M("moment4", 4) - 3 * (M("var", 4) ** 2 - M("excess", 4))

    def spread(order: int) -> Floats:
        return np.where(M("var", order) > 0, M("var", order), np.nan)

    formulas: dict[str, Callable[[], Floats]] = {
        "var": lambda: M("var", 2),
        "std": lambda: np.sqrt(M("var", 2)),
        "moment3": lambda: M("moment3", 3),
        "moment4": lambda: M("moment4", 4),
        "cumulant4": K4,
        "skew": lambda: M("moment3", 3) / spread(3) ** 1.5,
        "kurtosis": lambda: K4() / spread(4) ** 2,
        "pearson": lambda: K4() / spread(4) ** 2 + 3,
        "standardized2": lambda: spread(2) / spread(2),
        "standardized4": lambda: M("moment4", 4) / spread(4) ** 2,
        "cov": lambda: M("cov", 2),
        "other_std": lambda: np.sqrt(M("other_var", 2)),
        "rmse": lambda: np.sqrt((M("var", 2) + M("other_var", 2) - 2 * M("cov", 2)).clip(min=0)),
        "slope": lambda: M("cov", 2) / M("other_var", 2),
        "corr": lambda: (M("cov", 2) / np.sqrt(spread(2)) / np.sqrt(M("other_var", 2))).clip(-1, 1),
    }
    results = [formulas[row.original.name]() for row in rows]
    return [np.where(np.isfinite(result), result, np.nan) for result in results]
