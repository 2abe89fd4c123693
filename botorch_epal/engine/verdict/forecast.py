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


# Above this multiple of ε, most runs of the suite never stopped.
OUT_OF_SIGHT = 8.0


def forecast(n: int, gap: float, least: int, most: float) -> Forecast:
    """From a certificate of `gap` ε after `n` results, and limits on what is still needed.

    The rule was fitted to runs of the trust suite. Its median is that of the runs that did stop.
    """
    gap = min(gap, 100.0)
    median = 4.0 if gap <= 1 else 9 + (15 + n / 5) * (gap**0.4 - 1)
    high = (1.2 + gap) * median if gap < OUT_OF_SIGHT or most < 10 * median else math.inf
    low, median = (min(max(x, least), most) for x in (median / 2, median))
    if high < math.inf:
        high = math.ceil(min(max(high, 2 * least), most))
    return Forecast(math.floor(low), round(median), high)
