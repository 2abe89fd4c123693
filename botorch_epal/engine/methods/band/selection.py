"""Where to evaluate next. The choice has no bearing on whether the promise is true."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.phases import largest, pessimistic_set
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.utils.tensors import first_argmax

MAX_CANDIDATES = 2048


@dataclass(frozen=True)
class Focus:
    """The narrowest band under which a gap is still open, and the gaps under it."""

    b: float
    witnesses: Tensor  # indices of points
    witness_lower: Tensor
    gap: Tensor  # one for each point
    witness: Tensor  # for each point, a row of `witnesses`


def find_focus(problem: PosedProblem, goal: Goal, points: Points, full_b: float) -> Focus:
    for b in (*(width for width in EFFORT.narrow_bands if width < full_b), full_b):
        lower, upper = points.box(problem, goal, b)
        witnesses = points.witnesses(problem, goal, lower)
        gap, witness = points.gaps(problem, goal, upper, lower[witnesses])
        if largest(gap) > 1:
            break
    return Focus(b, witnesses, lower[witnesses], gap, witness)


def doubt(goal: Goal, lower: Tensor, upper: Tensor) -> Tensor:
    """The longest side of each box."""
    return goal.open_sides(lower, upper).amax(-1)


def select(
    problem: PosedProblem, goal: Goal, points: Points, b: float, q: int, X_pending: Tensor
) -> Tensor:
    """Choose one design at a time, each under the variance that the earlier ones will leave."""
    if len(points) > 4 * MAX_CANDIDATES and q + len(X_pending) > 1:
        points = _most_promising(problem, goal, points, b, max(MAX_CANDIDATES, 2 * q))
    available = problem.may_evaluate(points.X, X_pending)
    surrogate, new, chosen = problem.surrogate, X_pending, []
    for _ in range(min(q, int(available.sum()))):
        if len(new):
            surrogate = surrogate.given(new)
            points = points.given(surrogate, new)
            problem = replace(problem, region=problem.region.given(new))
        index = _choose(problem, goal, points, b, available)
        available[index] = False
        new = points.X[index, None]
        chosen.append(new)
    return torch.cat([X_pending[:0], *chosen])


def _choose(
    problem: PosedProblem, goal: Goal, points: Points, b: float, available: Tensor
) -> Tensor:
    """The point with the largest gap, or its witness if that is less certain."""
    focus = _focus_with_margin(problem, goal, points, b, available)
    lower, upper = points.box(problem, goal, focus.b)
    width = doubt(goal, lower, upper)
    gap = focus.gap.masked_fill(~available, -math.inf)
    if largest(gap) == -math.inf:
        return first_argmax(width.masked_fill(~available, -math.inf))
    if not len(focus.witnesses):
        # Look for a first feasible design where the margin is likeliest to be positive.
        slack = ((upper + lower) / (upper - lower).clamp_min(1e-9))[:, goal.m :]
        margin = torch.cat([slack, width.unsqueeze(-1)], dim=-1).amin(-1)
        return first_argmax(margin.masked_fill(gap == -math.inf, -math.inf))
    # Prefer points that fill the measured front, except while that would delay the stop.
    if focus.b < b:
        gap = gap + EFFORT.hole_weight * _holes(problem, goal, points) * (gap > 1)
    elif largest(gap) < EFFORT.settled_gap:
        gap = gap + EFFORT.hole_weight * _holes(problem, goal, points)
    challenger = first_argmax(gap)
    witness = focus.witnesses[focus.witness[challenger]]
    could_be_witness = problem.region.admits(points.X[challenger, None]) & goal.is_feasible(
        lower[challenger]
    )
    if could_be_witness and available[witness] and width[witness] > width[challenger] * (1 + 1e-6):
        return witness
    return challenger


def _focus_with_margin(
    problem: PosedProblem, goal: Goal, points: Points, b: float, available: Tensor
) -> Focus:
    """Gaps where evaluations are likely to work come first, since only those add to the front."""
    if problem.region.has_holes:
        focus = find_focus(problem.with_margin(), goal, points, b)
        if largest(focus.gap[available]) > 1:
            return focus
    return find_focus(problem, goal, points, b)


def _holes(problem: PosedProblem, goal: Goal, points: Points) -> Tensor:
    """How far each point's estimate lies beyond those of the measured designs."""
    estimate = points.box(problem, goal, 0.0)[0]
    best = pessimistic_set(goal, estimate, points.measured)
    gap = points.gaps(problem, goal, estimate, estimate[best])[0]
    return gap.nan_to_num(posinf=0.0).clamp_min(0)


def _most_promising(
    problem: PosedProblem, goal: Goal, points: Points, b: float, count: int
) -> Points:
    bold, full = find_focus(problem, goal, points, b), points.box(problem, goal, b)[1]
    later = points.gaps(problem, goal, full, bold.witness_lower)[0]
    count = min(count, len(points))
    best = [bold.gap.topk(count).indices, later.topk(count // 2).indices, bold.witnesses[:count]]
    return points[torch.cat(best).unique()]
