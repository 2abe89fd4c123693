"""A wider band for a pool whose errors are heavy-tailed. See docs/derivation.md."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.methods.problem import Goal, Problem
from botorch_epal.methods.scout import Points
from botorch_epal.spaces.box import Box
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.tensors import arange

# A logistic error of deviation 1 exceeds b with probability below exp(−RATE · b).
RATE = math.pi / math.sqrt(3)
# The part of δ that is shared evenly, which keeps every interval finite.
EVEN_SHARE = 0.1
# With fewer measured rows, a model is too often wrong about which intervals have room.
MIN_ROWS = 100


def has_heavy_tails(surrogate: Surrogate, space: Box) -> bool:
    """Whether a pool's leave-one-out residuals z are heavier-tailed than Gaussian ones.

    For n standard normals, Σz⁴ / (3 Σz²) is 1 with a standard error of √(14 / 3n).
    """
    if space.size is None or not len(z := surrogate.residuals()):
        return False
    return float(z.pow(4).sum() / (3 * z.square().sum())) > 1 + 3 * math.sqrt(14 / (3 * len(z)))


def logistic_widths(problem: Problem, goal: Goal, points: Points, b: float) -> Tensor:
    """`n x k` widths, none below `b`, that all hold with probability 1 − δ for logistic errors.

    Any shares of δ that sum to 1 are valid. These go to the intervals that have least room.
    """
    need = torch.ones_like(points.std)
    if len(problem.X_measured) >= MIN_ROWS:
        chance = 2 * (-RATE * _room(problem, goal, points, b)).exp() + 1e-300
        need = _capped(chance / problem.delta, total=1 - EVEN_SHARE)
    share = EVEN_SHARE / need.numel() + (1 - EVEN_SHARE) * need / need.sum()
    return ((2 / (problem.delta * share)).log() / RATE).clamp_min(b)


def _capped(need: Tensor, total: float) -> Tensor:
    """Lower the largest needs to one level, until they sum to no more than `total`.

    Rows with small needs then stay closed, and evaluations go to the others.
    """
    ascending = need.flatten().sort().values
    left = total - (ascending.cumsum(0) - ascending)
    return need.minimum((left / (need.numel() - arange(need.numel(), need))).max())


def _room(problem: Problem, goal: Goal, points: Points, b: float) -> Tensor:
    """Roughly the width, of at least `b`, up to which each interval leaves its row closed."""
    even = math.log(2 * points.std.numel() / problem.delta) / RATE
    lower, upper = points.box(problem, goal, even)[0], points.box(problem, goal, b)[1]
    growth = (points.box(problem, goal, b + 1)[1] - upper).clamp_min(1e-300)
    witnesses = points.witnesses(problem, goal, lower)

    covered = torch.zeros_like(upper)
    if len(witnesses):
        nearest = witnesses[points.gaps(problem, goal, upper, lower[witnesses])[1]]
        covered = (lower[nearest] + 1 - upper) / growth
        covered[:, goal.m :] = math.inf
    # One criterion is enough to exclude a row, while covering it takes every objective.
    shortfall, criterion = ((goal.floor - upper) / growth).max(-1, keepdim=True)
    excluded = torch.full_like(upper, math.inf).scatter(-1, criterion, shortfall)
    room = torch.where(shortfall > covered.amin(-1, keepdim=True), excluded, covered)

    room = b + room.unsqueeze(1).masked_fill(goal.slopes == 0, math.inf).amin(-1).clamp_min(0)
    room[witnesses] = room[witnesses].clamp_max(even)
    return room.masked_fill(problem.region.leaves_out(points.X).unsqueeze(-1), math.inf)
