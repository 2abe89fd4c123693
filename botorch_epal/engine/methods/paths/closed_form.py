"""In a pool with independent outputs, each choice's chance of beating the returned designs.

It stands in for the quick certificate's paths. Like them it steers a run, and never ends one.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import torch
from botorch.utils.probability.utils import phi
from torch import Tensor
from torch.nn.functional import normalize, pad
from torch.special import ndtr, ndtri

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.dominance import excess, gaps, pareto_mask
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.partition import undominated_boxes
from botorch_epal.engine.methods.paths.challenge import Challenges
from botorch_epal.engine.methods.paths.selection import Votes
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.methods.worth import Worth
from botorch_epal.engine.utils.tensors import arange, like, sample_by_size

# The level at which a run may stop, which leaves a shortlist its room.
AT_STOP = EFFORT.chance_levels.index(0.9)
# Between these deviations, a term of a worth is taken to be linear.
DEVIATIONS = (-6, -3, -1.5, 0, 1, 2, 2.5, 3, 3.5, 4, 5, 6, 8)


def closed_form_of(problem: PosedProblem) -> type[ClosedForm] | None:
    """A front needs each criterion to be a multiple of one output, and each objective's its own."""
    criteria, is_used = problem.criteria, problem.criteria.weight != 0
    if problem.space.size is None or not problem.surrogate.is_independent or criteria.function:
        return None
    if (criteria.base if isinstance(criteria, Worth) else criteria).targets is not None:
        return None
    if isinstance(criteria, Worth):
        return OneDesignForm
    is_own = (is_used.sum(0) == 1).all() & (is_used[:, : criteria.num_objectives].sum(1) <= 1).all()
    return FrontForm if is_own else None


class ClosedForm(ABC):
    """It sums over a sample of the choices, drawn in proportion to their rough chances."""

    def __init__(
        self,
        problem: PosedProblem,
        goal: Goal,
        points: Points,
        X_returned: Tensor,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._goal, m = problem, goal, goal.m
        returned = points[problem.space.rows_of(X_returned)]
        values = returned.box(problem, goal, 0.0)[0][:, :m]
        returned = returned[is_best := pareto_mask(values)]
        self._front = values[is_best]

        rough = self._rough_chances(points, b := EFFORT.optimism + 1)
        drawn, inflation = sample_by_size(rough, min(EFFORT.judged_choices, len(points)), rng)
        self._points, self._inflation = points[drawn], inflation
        lower, upper = self._points.box(problem, goal, b)
        gap, witness = _witnesses(lower[:, :m], upper[:, :m], self._front)
        objective = (upper[:, :m] - self._front[witness]).argmax(-1)
        self.challenges = Challenges(
            gap.clamp_min(0), self._points.X, upper, returned.X[witness], objective
        )

        # What counts is a choice's lead over its witness, whose own value may be in doubt too.
        K, designs = len(drawn), torch.cat([self._points.X, returned.X])
        covariance = problem.surrogate.covariance(designs)
        covariance = covariance[:, :K] - covariance[:, K + witness]
        self._leads = covariance[..., :K] - covariance[..., K + witness]  # k x K x K
        self._lead_std = self._leads.diagonal(dim1=-2, dim2=-1).T.clamp_min(0).sqrt()
        self._lead_std = self._lead_std + 1e-6 * self._points.std

    @cached_property
    def gap(self) -> float:
        """The multiple of ε that some choice beats them by with a chance of δ."""
        expected = self._chances @ (self._inflation / self._clump_sizes())
        breaks = np.log(np.array(expected.tolist()) + 1e-300)
        allowed = -math.log1p(-self._problem.delta)
        return math.exp(np.interp(-math.log(allowed), -breaks, np.log(EFFORT.chance_levels)))

    def holds(self, limit: float) -> bool:
        return self.gap <= limit

    @property
    def votes(self) -> Votes:
        weight = self._chances[AT_STOP] * self._inflation + 1e-300
        member = torch.zeros_like(self.challenges.objective)
        return Votes(self.challenges, weight / weight.sum(), member, self._problem.surrogate)

    def _rough_chances(self, points: Points, b: float) -> Tensor:
        """A gap, and the distance to each floor, change about evenly with the deviations."""
        problem, goal = self._problem, self._goal
        centre, upper = (points.box(problem, goal, x)[1] for x in (0.0, b))
        gap, furthest = (gaps(x[:, : goal.m], self._front)[0] for x in (centre, upper))
        z = b * (EFFORT.chance_levels[AT_STOP] - gap) / (furthest - gap).clamp_min(1e-9)
        z = z.maximum((b * (goal.floor - centre) / (upper - centre).clamp_min(1e-9)).amax(-1))
        chance = ndtr(-z).nan_to_num(0.0)
        return chance.masked_fill(problem.region.leaves_out(points.X), 0.0) + 1e-200

    @property
    @abstractmethod
    def _chances(self) -> Tensor:
        """`levels x K`: that each drawn choice is of interest, and ahead by that level."""

    @property
    @abstractmethod
    def _deciding(self) -> Tensor:
        """`K`: the output that most decides whether each is."""

    def _clump_sizes(self) -> Tensor:
        """How many choices beat the front along with each one, because they are correlated
        with it."""
        chance, output = self._chances[AT_STOP].clamp(1e-12, 0.99), self._deciding
        rows = arange(len(chance), chance)
        covariance = self._leads[output, rows] * (output[:, None] == output)
        std = covariance.diagonal().clamp_min(1e-300).sqrt()
        correlation, z = (covariance / std / std[:, None]).clamp(0, 0.9999), -ndtri(chance)
        beyond = (phi(z) / chance).unsqueeze(-1)  # a normal value's mean, given that it is above z
        together = ndtr((correlation * beyond - z) / (1 - correlation.square()).sqrt())
        return 1 + ((together - chance).clamp_min(0) * (rows[:, None] != rows)) @ self._inflation


class FrontForm(ClosedForm):
    """The region beyond the front is a union of boxes, and a box's chance is a product."""

    @cached_property
    def _output(self) -> Tensor:
        """Of each criterion."""
        return (self._problem.criteria.weight != 0).byte().argmax(0)

    @property
    def _deciding(self) -> Tensor:
        return self._output[self.challenges.objective]

    @cached_property
    def _chances(self) -> Tensor:
        problem, goal, front, m = self._problem, self._goal, self._front, self._goal.m
        lowest = torch.full_like(front[0], -math.inf)
        levels = like(EFFORT.chance_levels, front)[:, None, None]
        corners = torch.cat(
            undominated_boxes(front[None], lowest, front.amax(0) + 1, EFFORT.chance_boxes)
        )
        # A side of a box is one of the front's values, so only those need a chance of their own.
        sides = torch.cat([lowest[None], front, -lowest[None]]).T.contiguous().sort().values
        place = torch.searchsorted(sides, corners.flatten(0, 1).T.contiguous())
        thresholds = pad(sides.T + levels, (0, len(goal.unit) - m)).maximum(goal.floor)
        leads, std = self._lead_std[:, self._output[:m]], self._points.std[:, self._output]
        above = self._above(thresholds.unsqueeze(-2), torch.cat([leads, std[:, m:]], dim=-1))
        inside = above[:, 0, :, m:].prod(-1).unsqueeze(1)
        for j in range(m):
            low, high = above[..., j][:, place[j]].chunk(2, dim=1)
            inside = inside * (low - high)
        return inside.sum(1).clamp(0, 1) * ~problem.region.leaves_out(self._points.X)

    def _above(self, thresholds: Tensor, std: Tensor) -> Tensor:
        """The chance that each criterion of each drawn choice is above these values."""
        criteria, surrogate, output = self._problem.criteria, self._problem.surrogate, self._output
        weight = criteria.weight.sum(0)
        y = (criteria.unlogged(thresholds * self._goal.unit) - criteria.offset) / weight
        if (limits := surrogate.limits) is not None:
            y = y.masked_fill(y > limits[1, output], math.inf).masked_fill(
                y < limits[0, output], -math.inf
            )
        if surrogate.output_scale is not None:
            y = surrogate.output_scale[output].latent(y)
        return ndtr((self._points.mean[:, output] - y) * (weight.sign() / std))


class OneDesignForm(ClosedForm):
    """A choice is ahead if each term of its worth is, and if each of its slacks is large enough.

    A term's chance is that of the deviations which its outputs must move, in the direction in
    which it rises fastest. That is exact for one output, and for a sum of normal ones.
    """

    @cached_property
    def _chances(self) -> Tensor:
        chances = self._term_chances[0].prod(-1)
        return chances * ~self._problem.region.leaves_out(self._points.X)

    @property
    def _deciding(self) -> Tensor:
        chances, directions = self._term_chances
        rows = arange(chances.shape[1], chances)
        return directions[rows, chances[AT_STOP].argmin(-1)].abs().argmax(-1)

    @cached_property
    def _term_chances(self) -> tuple[Tensor, Tensor]:
        """`levels x K x T` for the T terms and slacks, and the `K x T x k` directions."""
        problem, goal, mean = self._problem, self._goal, self._points.mean
        assert isinstance(worth := problem.criteria, Worth)
        surrogate, count = problem.surrogate, worth.num_terms
        slopes = worth.term_slopes(surrogate.observed(mean)).T
        is_term = arange(len(slopes), mean) < count
        std = torch.where(is_term[:, None], self._lead_std[:, None], self._points.std[:, None])
        directions = slopes * surrogate.slope(mean).unsqueeze(1) * std
        directions = normalize(directions / directions.abs().amax(-1, keepdim=True), dim=-1)
        directions, z = directions.nan_to_num(0.0), like(DEVIATIONS, mean)
        moved = mean[:, None] + z[:, None, None, None] * directions * std
        values = worth.terms(surrogate.observed(moved)).diagonal(dim1=-2, dim2=-1)

        levels = like(EFFORT.chance_levels, mean).unsqueeze(-1)
        slacks = (goal.floor * goal.unit)[1:].expand(len(levels), -1)
        needed = torch.cat([(self._front[0] + levels).expand(-1, count), slacks], dim=-1)
        values, needed = values.movedim(0, -1).contiguous(), needed.T.repeat(len(mean), 1, 1)
        after = torch.searchsorted(values, needed).clamp(1, len(z) - 1)
        low, high = values.gather(-1, after - 1), values.gather(-1, after)
        share = ((needed - low) / (high - low)).nan_to_num(0.0).clamp(-1e3, 1e3)
        return ndtr(-z[after - 1].lerp(z[after], share)).movedim(-1, 0), directions


def _witnesses(lower: Tensor, upper: Tensor, front: Tensor) -> tuple[Tensor, Tensor]:
    """Each choice's optimistic gap, and the nearest returned design that may still cover it.

    A nearer one may be beaten for sure, as in a known cost, and no result would change that.
    """
    lead, is_beaten = excess(upper, front), excess(lower, front) > EFFORT.chance_levels[AT_STOP]
    is_beaten &= ~is_beaten.all(-1, keepdim=True)
    return lead.amin(-1), lead.masked_fill(is_beaten, math.inf).argmin(-1)
