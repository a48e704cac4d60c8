"""Statistics about each group's own mean, pooled from the groups' moments by their shares."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np

from xmoments._stats.arithmetic import Floats
from xmoments._stats.pairs import PAIR
from xmoments._stats.statistics import Statistic


def is_pooled(row: Statistic) -> bool:
    """Tell whether a statistic depends on the groups. Counts, means and the extremes don't."""
    return row.order > 1 and row.name != "bias"


def moments_for(rows: Sequence[Statistic]) -> list[str]:
    """Return what each group must give, for these statistics."""
    of_order = {2: [], 3: ["moment3"], 4: ["moment4", "cumulant4"]}
    needed = ["var", *(moment for row in rows for moment in of_order[row.order])]
    if any(row.needs == PAIR for row in rows):
        needed.append("cov")
    return list(dict.fromkeys(needed))


def pooled_statistics(
    rows: Sequence[Statistic],
    moments: Mapping[str, Floats],
    shares: Callable[[int], Floats],
    total: Callable[[Floats], Floats],
) -> list[Floats]:
    """Return the statistics of each cell.

    `shares(order)` gives each group's share of its cell's weight, among those with points enough
    for that order. `total` sums over each cell's groups.
    """
    shares = cache(shares)

    def summed(order: int, terms: Floats) -> Floats:
        return total(np.where(shares(order) > 0, shares(order) * terms, 0))

    @cache
    def M(name: str, order: int) -> Floats:
        return np.where(total(shares(order)) > 0, summed(order, moments[name]), np.nan)

    def K4() -> Floats:
        # The square of a group's variance is too large on average, and (M4 - K4) / 3 isn't.
        excess = moments["var"] ** 2 - (moments["moment4"] - moments["cumulant4"]) / 3
        return M("moment4", 4) - 3 * (M("var", 4) ** 2 - summed(4, shares(4) * excess))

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
