"""Which designs could challenge the returned ones, in closed form, before any path is drawn."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.problem import Goal, PosedProblem


def rank_challengers(
    problem: PosedProblem, goal: Goal, points: Points, b: float
) -> tuple[Tensor, int]:
    """The designs by their gaps at `b` deviations, largest first, and how many of them matter."""
    lower, upper = points.box(problem, goal, EFFORT.caution)[0], points.box(problem, goal, b)[1]
    witnesses = lower[points.witnesses(problem, goal, lower)]
    gap, order = points.gaps(problem, goal, upper, witnesses)[0].sort(descending=True, stable=True)
    if len(problem.space.axes) or len(order) <= EFFORT.min_screened:
        return points.X[order], len(order)
    # A gap rises about evenly with the deviations. One matters if it could set the certificate.
    typical = points.gaps(problem, goal, lower, witnesses)[0][order].clamp_min(-1e6)
    level = (gap[0] / 2).clamp(0.5, 1e6)
    deviations = (b + EFFORT.caution) * (level - typical) / (gap - typical).clamp_min(
        1e-9
    ) - EFFORT.caution
    chance = torch.special.ndtr(-deviations).nan_to_num(1.0)
    # Whole numbers add up to the same in any order, as a deterministic run on CUDA needs.
    left_out = (chance * 2**30).long().flip(0).cumsum(0)
    needed = int((left_out > EFFORT.screened_chance * 2**30).sum())
    return points.X[order], min(max(needed, EFFORT.min_screened), EFFORT.max_screened)
