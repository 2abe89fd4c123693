"""A smooth form of the gap that a design leaves open, for gradient-based optimisers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.dominance import thin
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.phases import remaining_gaps
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.tensors import median

MAX_WITNESSES = 96
# Corners are rounded over this share of ε plus a box's width.
SMOOTHING = 0.025


@dataclass(frozen=True)
class OpenGap:
    problem: PosedProblem
    goal: Goal
    b: float
    witnesses: Points
    witness_lower: Tensor  # w x m
    closed: float  # the share of the space whose gaps are within ε

    @staticmethod
    def of(problem: PosedProblem, goal: Goal, points: Points, b: float) -> OpenGap | None:
        """None while even the witnesses are so uncertain that the certificate is out of reach."""
        lower, upper = points.box(problem, goal, b)
        best = points.witnesses(problem, goal, lower)
        best = best[thin(lower[best, : goal.m], MAX_WITNESSES)]
        if len(best) and median((upper - lower)[best, : goal.m].amax(-1)) > EFFORT.out_of_reach:
            return None
        # The points start from the measured designs, and then from points that span the space.
        spanning = upper[: len(problem.X_measured) + EFFORT.spanning_points]
        gap = remaining_gaps(goal, spanning, goal.is_excluded(spanning), lower[best])[0]
        closed = float((gap <= 1).double().mean())
        return OpenGap(problem, goal, b, points[best], lower[best, : goal.m], closed)

    def given(self, conditioned: Surrogate) -> OpenGap:
        if not len(self.witnesses):
            return self
        narrower = replace(self.witnesses, std=conditioned.predict(self.witnesses.X)[1])
        lower = narrower.box(self.problem, self.goal, self.b)[0]
        return replace(self, witness_lower=lower[:, : self.goal.m])

    def __call__(self, mean: Tensor, std: Tensor) -> Tensor:
        """The log of its worth, which grows as log(1 + the gap above `EFFORT.settled_gap`)."""
        goal, m = self.goal, self.goal.m
        lower, upper = (end / goal.unit for end in self.problem.box(mean, self.b * std))
        sides = upper - lower
        if sides.shape[-1] > m:
            in_doubt = (-4 * (lower[:, m:] - goal.returnable)).sigmoid()
            sides = torch.cat([sides[:, :m], sides[:, m:] * in_doubt], dim=-1)
        # A design is its own witness, so its gap is no more than its width.
        gap = torch.linalg.vector_norm(sides.clamp(1e-6, 1e30), 8, dim=-1, keepdim=True)
        softness = SMOOTHING * (1 + gap)
        if len(self.witness_lower):
            ahead = (upper[:, None, :m] - self.witness_lower) / softness.unsqueeze(-1)
            nearest = torch.cat([ahead.logsumexp(-1), gap / softness], dim=-1)
            gap = softness * (nearest * (-nearest).softmax(-1)).sum(-1, keepdim=True)
        is_open = softness * softplus(_tamed((gap - EFFORT.settled_gap) / softness), threshold=40)
        is_wanted = logsigmoid(_tamed((upper - goal.floor.clamp_min(-1e30)) / softness)).sum(-1)
        worth = EFFORT.gap_worth * max(self.closed, 0.1) ** EFFORT.gap_worth_power
        return is_open[:, 0].log1p().log() + is_wanted + math.log(worth)


def _tamed(x: Tensor) -> Tensor:
    """Far below 0 it falls only as a logarithm, so hopeless designs make no cliffs."""
    return torch.where(x > 0, x, 10 * (x / 10).asinh())
