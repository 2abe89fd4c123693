"""What measuring a design is expected to add to the hypervolume of the measured front."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.utils.probability.utils import ndtr, phi
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from botorch_epal.engine.methods.dominance import pareto_front
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.problem import Goal, Problem
from botorch_epal.engine.utils.tensors import chunk_rows, like, median

# Their number grows exponentially with the objectives, so only the largest are kept.
MAX_BOXES = 256
# A logistic law of this scale stands in for a constraint's normal one, whose tails vanish.
LOGISTIC = 0.45
# In units of ε, the least scale. It keeps the gain smooth where a posterior is certain.
SMOOTHING = 0.01
# A hopeless design needs a slope to climb. It gains up to this share of the box around the front,
# by its shortfall in all objectives together: any one alone would lead to weakly optimal edges.
GUIDE = 3e-5
# The same for a design that is surely infeasible, as a chance.
TAIL = 1e-4
FAR = 1e4


@dataclass(frozen=True)
class FrontGain:
    """Disjoint boxes that hold what no measured design dominates, in units of ε."""

    goal: Goal
    corners: Tensor  # 2 x boxes x m
    ideal: Tensor  # m: about the best that each objective can be
    extent: Tensor  # m: the front's, plus 1
    shared: Tensor  # m: the typical deviation at a measured design

    @staticmethod
    def of(problem: Problem, goal: Goal, points: Points) -> FrontGain:
        """Without a `ref_point`, volumes start a little below the estimated front."""
        values, m = points.box(problem, goal, 0.0)[0].nan_to_num(-FAR), goal.m
        is_feasible = (values[:, m:] >= 0).all(-1)
        front = pareto_front(values[is_feasible | ~is_feasible.any(), :m])
        worst, ideal = front.amin(0), front.amax(0)
        is_near = goal.floor[:m] > worst - 1e6
        origin = goal.floor[:m].where(is_near, worst - 0.1 * (ideal - worst) - 1)
        extent, ideal = ideal - worst + 1, ideal.maximum(origin)
        everything = torch.stack([origin, ideal + FAR]).unsqueeze(1)
        lower, upper = points[points.measured].box(problem, goal, 1.0)
        shared = median(torch.cat([0 * values[:1], upper - lower])[:, :m]) / 2
        return FrontGain(goal, everything, ideal, extent, shared).given(values[points.measured])

    def given(self, criteria: Tensor) -> FrontGain:
        """Once designs with these `n x c` criteria are measured. Sequential, so on the host."""
        m = self.goal.m
        values, (lower, upper), ideal = (
            x.cpu().numpy() for x in (criteria, self.corners, self.ideal)
        )
        values = values[(values[:, m:] >= 0).all(-1), :m]
        is_own, is_earlier = np.eye(m, dtype=bool)[:, None], np.tri(m, k=-1, dtype=bool)[:, None]
        for y in values[np.argsort(-values[:, 0], kind="stable")]:
            # A box that y cuts into leaves a piece for each objective that is first to exceed y.
            cut = (lower < y).all(-1)
            low = np.where(is_own, y, lower[cut]).reshape(-1, m)
            high = np.where(is_earlier, np.minimum(upper[cut], y), upper[cut]).reshape(-1, m)
            stays = (low < high).all(-1)
            lower, upper = (
                np.vstack([lower[~cut], low[stays]]),
                np.vstack([upper[~cut], high[stays]]),
            )
            if len(lower) > 4 * MAX_BOXES:
                lower, upper = _largest(lower, upper, ideal, 2 * MAX_BOXES)
        corners = np.stack(_largest(lower, upper, ideal, MAX_BOXES))
        return replace(self, corners=like(corners, self.corners))

    def __call__(self, centre: Tensor, deviation: Tensor, guide: float = GUIDE) -> Tensor:
        """The logarithm of the gain, from `n x c` criteria that are taken for independent."""
        size = chunk_rows(4 * self.corners.numel())
        if len(centre) > size:
            return torch.cat(
                [
                    self(*chunk, guide)
                    for chunk in zip(centre.split(size), deviation.split(size), strict=True)
                ]
            )
        m, smoothing = self.goal.m, like(SMOOTHING, deviation)
        # Doubt that a design shares with the measured ones gives it no lead over them. Counted, it
        # would be a sliver along the front's outer edges, which a far `ref_point` makes long.
        std, shared = deviation[:, :m], self.shared.hypot(smoothing)
        scale = (std**3 / (std**2 + shared**2)).hypot(smoothing)
        z = ((centre[:, :m] - shared)[:, None, None] - self.corners) / scale[:, None, None]
        # How far a normal value is expected to pass each side of each box, in its deviations.
        lower, upper = (z * ndtr(z) + phi(z)).clamp_min(0).unbind(1)
        volume = (lower - upper).prod(-1).sum(-1).clamp_min(1e-300)
        shortfall = softplus((self.ideal - centre[:, :m]) / self.extent).sum(-1)
        slope = math.log(max(guide, 1e-12)) + self.extent.log().sum() - shortfall.log1p()
        gain = slope.logaddexp(volume.log() + scale.log().sum(-1))
        if centre.shape[-1] == m:
            return gain
        slack = centre[:, m:] / (LOGISTIC * deviation[:, m:]).hypot(smoothing)
        tail = math.log(TAIL) - slack.square().log1p()
        return gain + logsigmoid(slack).logaddexp(tail).sum(-1)


def _largest(
    lower: np.ndarray, upper: np.ndarray, ideal: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    kept = np.argsort(-(np.minimum(upper, ideal + 1) - lower).prod(-1), kind="stable")[:count]
    return lower[kept], upper[kept]
