"""Which one design is wanted, and the problem with one objective that finds and proves it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.criteria import Criteria, Logarithms
from botorch_epal.engine.methods.front_search import Points, search_front
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.methods.worth import Worth
from botorch_epal.engine.utils.tensors import like


class Limit(NamedTuple):
    """`side · (value − bound)` is a slack. An objective's value has its sign, and no target."""

    is_objective: bool
    position: int  # among the objectives, or else among the outputs
    side: float
    bound: float
    is_reference: bool = False  # as with a reference point, the design may miss it by ε


@dataclass(frozen=True)
class Preference:
    """With neither `weights` nor an `aim`, it aims at each counted objective's estimated best."""

    counted: tuple[int, ...]  # the objectives that the worth reads
    weights: tuple[float, ...] | None = None  # for each of those
    aim: tuple[float, ...] | None = None  # likewise, as values to maximise
    limits: tuple[Limit, ...] = ()

    def limited(self, criteria: Criteria) -> Criteria:
        """With a further slack for each limit."""
        if not self.limits:
            return criteria
        (k, c), count, targets = criteria.weight.shape, len(self.limits), criteria.targets
        reading = np.zeros((c + k, count))
        for i, limit in enumerate(self.limits):
            reading[limit.position + (0 if limit.is_objective else c), i] = limit.side
        of_criteria, of_outputs = like(reading, criteria.weight).tensor_split([c])
        offset = like([-limit.side * limit.bound for limit in self.limits], criteria.weight)
        if (logs := criteria.logarithms) is not None:
            logs = Logarithms(pad(logs.sign, (0, count)), pad(logs.least, (0, count), value=1.0))
        return replace(
            criteria,
            weight=torch.cat([criteria.weight, criteria.weight @ of_criteria + of_outputs], -1),
            offset=torch.cat([criteria.offset, criteria.offset @ of_criteria + offset]),
            function=criteria.function and _WithLimits(criteria.function, self.limits),
            source=None,
            logarithms=logs,
            targets=None if targets is None else pad(targets, (0, count), value=math.nan),
        )

    def needed(self, criteria: Criteria) -> Tensor:
        """`k`: the outputs that the worth, a constraint or a limit may read."""
        reads = self.limited(criteria).reads
        own = reads[:, like(self.counted, criteria.weight).long()]
        return own.any(-1) | reads[:, criteria.num_objectives :].any(-1)

    def worth(self, limited: Criteria, epsilon: Tensor, good: Tensor) -> Worth:
        """`good` holds the plain objectives of designs on the front, if `needs_front`."""
        counted = like(self.counted, epsilon).long()
        if self.weights is None:
            aim = good.amax(0)
            if self.aim is not None:
                aim = aim.index_copy(0, counted, like(self.aim, aim))
            return Worth.of(
                limited, epsilon, counted, 1 / epsilon[counted], limited.logged(aim)[counted]
            )
        weights = like(self.weights, epsilon)
        # A share of the value is taken where the sum is largest.
        best = good[(good[:, counted] @ weights).argmax()]
        size = _size_of(epsilon, best, limited)[counted] @ weights
        return Worth.of(limited, epsilon, counted, weights / size, None)

    def needs_front(self, criteria: Criteria) -> bool:
        if self.weights is not None:
            return criteria.logarithms is not None
        return self.aim is None and len(self.counted) > 1


@dataclass(frozen=True)
class Focus:
    """A problem under a preference."""

    limited: PosedProblem  # with all its objectives, the limits as constraints, and its ε
    problem: PosedProblem  # with the worth as its one objective
    worth: Worth

    @staticmethod
    def of(problem: PosedProblem, preference: Preference) -> Focus:
        if (epsilon := problem.epsilon) is None:  # that of the front, which a pick has too
            goal = _search(problem)[1]
            epsilon = goal.unit[: goal.m]
        criteria, m = preference.limited(problem.criteria), len(epsilon)
        rooms = [_room(limit, epsilon, criteria) for limit in preference.limits]
        least = like([not limit.is_reference for limit in preference.limits], epsilon)
        limited = replace(
            problem,
            surrogate=problem.surrogate.for_one_design(),
            criteria=criteria,
            region=replace(problem.region, ref_point=None),
            epsilon=epsilon,
            leeway=torch.cat([problem.leeway, *rooms]),
            least_slack=torch.cat([problem.least_slack, least]),
        )
        good = criteria.unlogged(epsilon.new_zeros(1, m))
        if preference.needs_front(criteria):
            good = _estimated_bests(limited, preference)
        worth = preference.worth(criteria, epsilon, good)
        return Focus(limited, replace(limited, criteria=worth, epsilon=epsilon.new_ones(1)), worth)

    def full_goal(self, goal: Goal) -> Goal:
        """That of `limited`, from that of `problem`. Objectives that don't count have no slopes."""
        surrogate, epsilon, counted = self.limited.surrogate, self.worth.epsilon, self.worth.counted
        Y = surrogate.observed(surrogate.predict(self.limited.space.sample(32, seed=0))[0])
        own = (self.limited.criteria.slopes(Y)[:, : len(epsilon)] / epsilon)[:, counted]
        slopes = own.new_zeros(len(own), len(epsilon)).index_copy(1, counted, own)
        return Goal(
            len(epsilon),
            torch.cat([epsilon, goal.unit[1:]]),
            torch.cat([torch.full_like(epsilon, -math.inf), goal.floor[1:]]),
            torch.cat([slopes, goal.slopes[:, 1:]], dim=-1),
        )


def _search(problem: PosedProblem) -> tuple[Points, Goal]:
    rng = np.random.default_rng([problem.seed, 8])
    return search_front(problem, [-EFFORT.caution], TRUST.feasible_deviations, rng)


def _estimated_bests(limited: PosedProblem, preference: Preference) -> Tensor:
    """The plain objectives of the design that is best in each, and of that with the best sum.

    Designs compete by cautious values, so that no wild estimate sets the aim.
    """
    points, goal = _search(limited)
    estimate, cautious = (points.box(limited, goal, b)[0] for b in (0.0, EFFORT.caution))
    is_wanted = goal.is_feasible(estimate) & ~limited.region.leaves_out(points.X)
    estimate, cautious = (
        limited.criteria.unlogged(x * goal.unit)[:, : goal.m] for x in (estimate, cautious)
    )
    if preference.weights is not None:
        counted = like(preference.counted, cautious).long()
        cautious = cautious[:, counted] @ like(preference.weights, cautious).unsqueeze(-1)
    is_out = (~is_wanted & is_wanted.any()).unsqueeze(-1)
    return estimate[cautious.masked_fill(is_out, -math.inf).argmax(0)]


def _size_of(epsilon: Tensor, values: Tensor, criteria: Criteria) -> Tensor:
    """`m`: ε in the objectives' own units, at these plain values."""
    if (logs := criteria.logarithms) is None:
        return epsilon
    m = len(epsilon)
    return epsilon.where(logs.sign[:m] == 0, values.abs().maximum(logs.least[:m]) * epsilon.expm1())


def _room(limit: Limit, epsilon: Tensor, criteria: Criteria) -> Tensor:
    """ε for an objective. Another output has a constraint's default margin."""
    if not limit.is_objective:
        return epsilon.new_full((1,), math.nan)
    bound = criteria.logged(torch.full_like(epsilon, limit.bound))
    step = epsilon * (-limit.side if limit.is_reference else limit.side)
    room = criteria.unlogged(bound + step) - criteria.unlogged(bound)
    return room.abs()[limit.position, None]


@dataclass(frozen=True)
class _WithLimits:
    function: Callable[[Tensor], Tensor]
    limits: tuple[Limit, ...]

    def __call__(self, Y: Tensor) -> Tensor:
        values = self.function(Y)
        slacks = [
            x.side * ((values if x.is_objective else Y)[..., x.position, None] - x.bound)
            for x in self.limits
        ]
        return torch.cat([values, *slacks], dim=-1)
