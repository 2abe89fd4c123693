"""What measuring a design is expected to add to the hypervolume of the measured front.

Under noise that front is not known. So the gain is in closed form against each of a few joint draws
at the measured and pending designs, and is averaged over them, as in qNEHVI.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import gelu, softplus

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.dominance import pareto_front, thin
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.partition import undominated_boxes
from botorch_epal.engine.methods.phases import pessimistic_set
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.utils.tensors import arange, chunk_rows, like

MAX_BOXES = 192
# A logistic law of this scale stands in for a constraint's normal one, whose tails vanish.
# Heavier tails find more pieces of a front, but waste as many results on infeasible designs.
LOGISTIC = 0.6
# In units of ε, the least deviation. It keeps the gain smooth where a posterior is certain.
SMOOTHING = 0.01
# A hopeless design needs a slope to climb. It gains up to this share of the box around the front,
# by its shortfall in all objectives together: any one alone would lead to weakly optimal edges.
GUIDE = 3e-5
# The same for a design that is surely infeasible, as a chance.
TAIL = 1e-4
FAR = 1e4


@dataclass(frozen=True)
class Extent:
    """Where the front lies, in units of ε."""

    origin: Tensor  # m: where volumes start
    ideal: Tensor  # m: about the best that each objective can be
    size: Tensor  # m: the front's, plus 1

    @staticmethod
    def of(problem: PosedProblem, goal: Goal, points: Points) -> Extent:
        """Without a `ref_point`, volumes start a little below the estimated front."""
        values, m = points.box(problem, goal, 0.0)[0].nan_to_num(-FAR), goal.m
        is_feasible = (values[:, m:] >= 0).all(-1)
        front = pareto_front(values[is_feasible | ~is_feasible.any(), :m])
        if len(goal.unit) > m:  # a front may come in pieces, of which only some have been found
            may_be = ~goal.is_infeasible(points.box(problem, goal, EFFORT.paths_band)[1])
            front = torch.cat([front, pareto_front(values[may_be | ~may_be.any(), :m])])
        worst, ideal = front.amin(0), front.amax(0)
        is_near = goal.floor[:m] > worst - 1e6
        origin = goal.floor[:m].where(is_near, worst - 0.1 * (ideal - worst) - 1)
        # A far `ref_point` would make doubt at the front's ends, however slight, worth the most.
        size = ideal - worst + 1
        origin = origin.maximum(worst - EFFORT.furthest_origin * size)
        return Extent(origin, ideal.maximum(origin), size)


def front_designs(problem: PosedProblem, goal: Goal, points: Points, is_measured: bool) -> Points:
    """Some that are on the estimated front of all designs, or of the measured ones."""
    values = points.box(problem, goal, 0.0)[0]
    among = points.measured if is_measured else problem.region.admits(points.X)
    best = pessimistic_set(goal, values, among)
    return points[best[thin(values[best, : goal.m], 2 * EFFORT.drawn_designs)]]


class FrontGain:
    """For each of D draws, disjoint boxes that hold what none of its designs dominates."""

    def __init__(self, extent: Extent, criteria: Tensor, guide: float = GUIDE) -> None:
        """`criteria` are `D x n x c`, in units of ε."""
        self._m = m = len(extent.origin)
        is_feasible = (criteria[..., m:] >= 0).all(-1, keepdim=True)
        Y = criteria[..., :m].nan_to_num(-math.inf).where(is_feasible, -math.inf)
        lower, upper = (
            x.mT for x in undominated_boxes(Y, extent.origin, extent.ideal + 1, MAX_BOXES)
        )
        # Every upper side of a box is the lower side of another, unless that one was dropped.
        ordered = torch.cat([lower, upper.where(upper.isfinite(), lower)], dim=-1).sort().values
        is_new = torch.cat([ordered[..., :1] == ordered[..., :1], ordered.diff() > 0], dim=-1)
        count = int(is_new.sum(-1).max())
        sides = ordered.masked_fill(~is_new, math.inf).sort().values[..., :count].contiguous()
        first, last = (
            torch.searchsorted(sides, x.contiguous()).unsqueeze(-2) for x in (lower, upper)
        )
        side, is_closed = arange(count, sides).unsqueeze(-1), upper.isfinite().unsqueeze(-2)
        self._incidence = (first == side).to(sides) - ((last == side) & is_closed).to(sides)
        self._sides = sides.minimum(ordered[..., -1:]).unsqueeze(-2)  # D x m x 1 x sides
        self._extent, self._smoothing = extent, like(SMOOTHING, sides)
        self._guide = max(guide, 1e-12) * extent.size.prod()

    def __call__(self, centre: Tensor, deviation: Tensor) -> Tensor:
        """The log of the mean gain, from `D x n x c` criteria treated as independent."""
        m, extent = self._m, self._extent
        if centre.shape[1] > (size := chunk_rows(4 * self._incidence[:, :, 0].numel())):
            chunks = zip(centre.split(size, 1), deviation.split(size, 1), strict=True)
            return torch.cat([self(*chunk) for chunk in chunks])
        has_constraints, std = centre.shape[-1] > m, deviation.hypot(self._smoothing)
        mean, scale = (centre[..., :m], std[..., :m]) if has_constraints else (centre, std)
        z = (mean.mT.unsqueeze(-1) - self._sides) / scale.mT.unsqueeze(-1)
        # How far a normal value is expected to pass each side, in its deviations: z Φ(z) + φ(z).
        # gelu is z Φ(z) exactly, in one kernel and with one for its gradient.
        beyond = gelu(z).add(
            (z.square() * (-0.5 / math.log(2))).exp2(), alpha=(2 * math.pi) ** -0.5
        )
        lengths = beyond * scale.mT.unsqueeze(-1) @ self._incidence
        volume = math.prod(lengths.unbind(1)[1:], start=lengths[:, 0]).sum(-1).clamp_min(0)
        gain = volume + self._guide / (softplus((extent.ideal - mean) / extent.size).sum(-1) + 1)
        if has_constraints:
            slack = centre[..., m:] / (LOGISTIC * std[..., m:])
            gain = gain * (slack.sigmoid() + TAIL / (1 + slack.square())).prod(-1)
        return gain.mean(0).clamp_min(1e-300).log()
