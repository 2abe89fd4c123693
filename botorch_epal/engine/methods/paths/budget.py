"""How δ pays for Monte Carlo error and for looking at every step. See docs/derivation.md."""

from __future__ import annotations

import math

import torch
from scipy import stats
from torch import Tensor

from botorch_epal.engine.constants import TRUST


def num_paths(delta: float) -> int:
    return math.ceil(TRUST.expected_breaks / delta)


def num_light_paths(delta: float) -> int:
    full = num_paths(delta)
    return min(full, max(math.ceil(TRUST.light_share * full), TRUST.fewest_paths))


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


def rank_among_members(is_of_member: Tensor, count: int, delta: float) -> int:
    """The largest k for which the k − 1 worst paths are few enough, given how they cluster.

    `is_of_member` is `k x M`, and marks the member of each of the worst paths in turn. Breaks that
    come from few members say less about the other members. So the paths count as fewer, by the
    ratio of the variance between members to that of independent paths (Kish's design effect).
    """
    breaks = is_of_member.cumsum(0)[:-1].double()
    effects = (breaks.var(-1) / breaks.mean(-1)).clamp_min(1)
    found = torch.stack([breaks.sum(-1), torch.full_like(effects, count)]) / effects
    risk = (1 - TRUST.looks_share) * delta
    # The score test's upper limit on the rate, at the level δ (Wilson).
    z, (effective, size) = stats.norm.isf(delta), found
    holds = effective + 0.5 <= size * risk - z * (size * risk * (1 - risk)).sqrt()
    return 1 + int(holds.long().cumprod(0).sum())
