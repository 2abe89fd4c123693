"""How δ pays for Monte Carlo error and for looking at every step. See docs/derivation.md."""

from __future__ import annotations

import math

from scipy import stats
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.utils.tensors import arange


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


def rank_among_members(errors: Tensor, delta: float) -> int:
    """The largest k for which the k − 1 worst of `members x paths` errors are few enough.

    Breaks that come from few members say less about the other members. So the paths count as
    fewer, by the ratio of the variance between members to that of independent paths (Kish's design
    effect). It is taken at the rate that is to be ruled out, as a score test takes its variance.
    """
    risk, count = (1 - TRUST.looks_share) * delta, errors.numel()
    worst = errors.flatten().topk(math.ceil(risk * count)).indices
    member = worst.unsqueeze(-1) // errors.shape[-1]
    breaks = (member == arange(len(errors), worst)).sum(0).double()
    effect = max(float(breaks.var() / breaks.mean()), 1.0)
    margin = stats.t.isf(delta, len(errors) - 1) * math.sqrt(effect * count * risk * (1 - risk))
    return max(math.floor(count * risk - margin - effect / 2) + 1, 1)
