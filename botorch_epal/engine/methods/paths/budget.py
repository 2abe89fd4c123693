"""How δ pays for Monte Carlo error and for looking at every step. See docs/derivation.md."""

from __future__ import annotations

import math

from scipy import stats

from botorch_epal.engine.constants import TRUST


def num_paths(delta: float) -> int:
    return math.ceil(TRUST.expected_breaks / delta)


def certifying_rank(count: int, delta: float, n: int) -> int:
    """The k for which the k-th largest of `count` errors may decide a stop after `n` results."""
    # These shares sum to 1 over n = 0, 1, 2, …
    return rank_for_share(count, delta, (n + 1) ** -0.5 - (n + 2) ** -0.5)


def rank_for_share(count: int, delta: float, share: float) -> int:
    """For one look, which has this `share` of what δ sets aside for all of them."""
    risk = (1 - TRUST.looks_share) * delta
    # `ppf` is the least k with P(breaks ≤ k) at or above the level, so P(breaks < k) is below it.
    return int(stats.binom.ppf(TRUST.looks_share * delta * share, count, risk))


def single_look_rank(count: int, delta: float) -> int:
    """One more error, exchangeable with `count` others, tops their k-th largest k / (count + 1)
    of the time."""
    return math.floor(delta * (count + 1))
