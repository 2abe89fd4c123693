"""Which designs could challenge the returned ones, in closed form, before any path is drawn."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_epal.methods.front_search import Points
from botorch_epal.methods.paths.designs import CAUTION
from botorch_epal.methods.problem import Goal, Problem

# A quick certificate draws at so many choices of a pool that the others' chances of mattering add
# up to less than this, within these limits.
SCREENED_CHANCE, MIN_SCREENED, MAX_SCREENED = 0.05, 96, 384


def rank_challengers(problem: Problem, goal: Goal, points: Points, b: float) -> tuple[Tensor, int]:
    """The designs by their gaps at `b` deviations, largest first, and how many of them matter."""
    lower, upper = points.box(problem, goal, CAUTION)[0], points.box(problem, goal, b)[1]
    witnesses = lower[points.witnesses(problem, goal, lower)]
    gap, order = points.gaps(problem, goal, upper, witnesses)[0].sort(descending=True, stable=True)
    if len(problem.space.axes) or len(order) <= MIN_SCREENED:
        return points.X[order], len(order)
    # A gap rises about evenly with the deviations. One matters if it could set the certificate.
    typical = points.gaps(problem, goal, lower, witnesses)[0][order].clamp_min(-1e6)
    level = (gap[0] / 2).clamp(0.5, 1e6)
    deviations = (b + CAUTION) * (level - typical) / (gap - typical).clamp_min(1e-9) - CAUTION
    chance = torch.special.ndtr(-deviations).nan_to_num(1.0)
    # Whole numbers add up to the same in any order, as a deterministic run on CUDA needs.
    left_out = (chance * 2**30).long().flip(0).cumsum(0)
    needed = int((left_out > SCREENED_CHANCE * 2**30).sum())
    return points.X[order], min(max(needed, MIN_SCREENED), MAX_SCREENED)
