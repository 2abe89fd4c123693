"""How many more evaluations a stop will take. docs/benchmarks.md says how well it is calibrated."""

from __future__ import annotations

import math
import operator
import statistics
from collections.abc import Mapping
from typing import Any, NamedTuple


class Forecast(NamedTuple):
    """The evaluations still needed. The stop falls between `low` and `high` 80% of the time.

    `high` is infinite when no stop is in sight, and all three are while there is no model.
    """

    low: float
    median: float
    high: float


UNKNOWN = Forecast(math.inf, math.inf, math.inf)


# Fitted to runs of the trust suite by studies/forecast.py: the weights of `features` in the
# logarithm of what is still needed, and the deviation of that logarithm.
WEIGHTS, DEVIATION = (0.27, 0.59, 1.78, -0.29, -0.26), 1.06
# Above the first multiple of ε most of those runs never stopped, and past the second all are alike.
OUT_OF_SIGHT, LARGEST_GAP = 8.0, 20.0


def features(n: float, gap: float, history: Mapping[Any, float]) -> list[float]:
    """`history` has the gap after each earlier number of results."""
    size = _log(gap)
    return [1.0, math.log(max(n, 1)), size, size**2, progress(n, history) or 0.0]


def progress(n: float, history: Mapping[Any, float]) -> float | None:
    """How far the logarithm of the gap has fallen since there were half as many results."""
    before, now = (
        [_log(gap) for count, gap in history.items() if low * n <= count <= high * n]
        for low, high in ((0.4, 0.6), (0.75, 1.0))
    )
    return statistics.median(before) - statistics.median(now) if before and now else None


def forecast(
    n: float, gap: float, history: Mapping[Any, float], least: float = 1, most: float = math.inf
) -> Forecast:
    """From a certificate of `gap` ε after `n` results, and limits on what is still needed."""
    centre = math.exp(sum(map(operator.mul, WEIGHTS, features(n, gap, history))))
    reach = math.exp(statistics.NormalDist().inv_cdf(0.9) * DEVIATION)
    low, median, high = (min(max(x * centre, least), most) for x in (1 / reach, 1, reach))
    if gap >= OUT_OF_SIGHT and most >= 10 * median:
        return Forecast(math.floor(low), round(median), math.inf)
    return Forecast(math.floor(low), round(median), math.ceil(min(max(high, 2 * least), most)))


def _log(gap: float) -> float:
    return math.log(min(max(gap, 0.5), LARGEST_GAP))
