"""Telling an output that is missing by chance from one that can't be measured in some region."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.band.width import band_width
from botorch_epal.engine.methods.problem import Goal, Problem
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.utils.tensors import arange, distances, like


def failing_outputs(problem: Problem, data: Observations, steps: list[int]) -> list[int]:
    """The outputs that a stop needs in a place where they keep coming back as NaN.

    `steps` holds the number of results at each earlier step, in ascending order.
    """
    if not data.has_gaps:
        return []
    usable = (~data.failed).nonzero()[:, 0]
    X, is_missing = data.X[usable], data.Y[usable].isnan()
    failing = []
    for j in is_missing.any(0).nonzero()[:, 0].tolist():
        step = torch.searchsorted(like(steps, usable), usable, right=True)
        places = _beyond_chance(problem.space.embed(X), is_missing[:, j], step)
        if len(places) and _is_needed(problem, X[places], j):
            failing.append(j)
    return failing


def _beyond_chance(positions: Tensor, is_missing: Tensor, step: Tensor) -> Tensor:
    """The results whose nearest neighbours lack the output too often to be an accident.

    Each is judged on the results up to itself, so later ones don't undo the verdict.
    """
    centre = (is_missing & (step > 0)).nonzero()[:, 0]
    is_later = arange(len(step), step) > centre.unsqueeze(-1)
    distance = distances(positions[centre], positions).masked_fill(is_later, math.inf)
    is_near = distance < distance.masked_fill(is_missing, math.inf).amin(-1, keepdim=True)

    by_step = step.new_zeros(len(centre), int(step[-1]) + 1).index_add_(1, step, is_near.long())
    streak = by_step.clamp_max(TRUST.missing_a_step).sum(-1)
    # Two imagined results of each kind keep a rate from few results away from 0 and 1.
    elsewhere = ~is_later & ~is_near
    rate = ((elsewhere & is_missing).to(distance).sum(-1) + 2) / (elsewhere.sum(-1) + 4)
    return centre[(centre + 1) * rate**streak < TRUST.false_alarm]


def _is_needed(problem: Problem, X: Tensor, output: int) -> bool:
    """Whether this output alone makes an interval at `X` wider than ε/2.

    A gap adds two intervals, so narrower ones leave a stop within reach.
    """
    surrogate, space = problem.surrogate, problem.space
    goal = Goal.of(problem, *surrogate.predict(space.candidates(EFFORT.spanning_points, seed=0)))
    mean, std = surrogate.predict(X)
    std = std * (arange(surrogate.num_outputs, std) == output)
    lower, upper = problem.box(mean, band_width(surrogate, space, problem.delta) * std)
    return bool(goal.open_sides(lower / goal.unit, upper / goal.unit).max() > 0.5)
