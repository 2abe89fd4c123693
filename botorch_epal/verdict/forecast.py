"""How many more evaluations a stop will take. docs/benchmarks.md says how well it is calibrated."""

from __future__ import annotations

import math
from typing import NamedTuple


class Forecast(NamedTuple):
    """The evaluations still needed. The stop falls between `low` and `high` 80% of the time.

    `high` is infinite when no stop is in sight, and all three are while there is no model.
    """

    low: float
    median: float
    high: float


UNKNOWN = Forecast(math.inf, math.inf, math.inf)


def forecast(n: int, gap: float, least: int, most: float) -> Forecast:
    """From a certificate of `gap` ε after `n` results, and limits on what is still needed."""
    median = n * (math.sqrt(min(max(gap, 1), 1e4)) - 1) + 8
    low, median, high = (min(max(x, least), most) for x in (median / 3, median, 3 * median))
    return Forecast(math.floor(low), round(median), math.ceil(high))
