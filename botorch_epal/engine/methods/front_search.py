"""Find good points cheaply: on the estimated, pessimistic and optimistic fronts.

Nothing here can make the promise false. Better points only tighten the certificate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.dominance import excess, gaps, pareto_front, pareto_mask
from botorch_epal.engine.methods.phases import pessimistic_set, remaining_gaps
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.spaces.pool import Pool
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.progress import advance
from botorch_epal.engine.utils.tensors import (
    TensorTable,
    distinct_rows,
    is_first,
    like,
    random_indices,
    rows_in,
)

# In units of ε, what leaving the region of interest costs a point, per leeway.
PENALTY = 100.0
# As a share of its range, a slack that many results leave in no doubt.
SAFE_SLACK = 0.05


@dataclass(frozen=True)
class Points(TensorTable):
    X: Tensor
    mean: Tensor
    std: Tensor
    measured: Tensor

    @staticmethod
    def at(problem: PosedProblem, X: Tensor) -> Points:
        X = problem.as_proposed(X)
        mean, std = problem.surrogate.predict(X)
        return Points(X, mean, std, problem.is_measured(X))

    def given(self, conditioned: Surrogate, X_pending: Tensor) -> Points:
        """As they will be once the results for `X_pending` are in. For choosing, never proving."""
        pending, std = rows_in(self.X, X_pending), conditioned.predict(self.X)[1]
        return replace(self, std=std, measured=self.measured | pending)

    def box(self, problem: PosedProblem, goal: Goal, b: float) -> tuple[Tensor, Tensor]:
        lower, upper = problem.box(self.mean, b * self.std)
        return lower / goal.unit, upper / goal.unit

    def witnesses(self, problem: PosedProblem, goal: Goal, lower: Tensor) -> Tensor:
        """Indices of the pessimistic set among the points that may be returned."""
        return pessimistic_set(goal, lower, problem.region.admits(self.X))

    def gaps(
        self, problem: PosedProblem, goal: Goal, upper: Tensor, witness_lower: Tensor
    ) -> tuple[Tensor, Tensor]:
        return remaining_gaps(goal, upper, problem.region.leaves_out(self.X), witness_lower)


def search_front(
    problem: PosedProblem, levels: list[float], b: float, rng: np.random.Generator
) -> tuple[Points, Goal]:
    """Points that span the space, then an evolution strategy on each front."""
    space = problem.space
    share = min(max(EFFORT.many_results / max(problem.num_results, 1), EFFORT.least_search), 1)
    directions = round(share * EFFORT.front_directions)
    if isinstance(space, Pool):
        X, moments = space.rows, problem.surrogate.predict_pool(space.rows, space.index)
        points = Points(X.to(problem.dtype).double(), *moments, problem.is_measured(X))
    else:
        spanning = space.candidates(round(share * EFFORT.spanning_points), problem.seed)
        X = torch.cat([_best_measured(problem), problem.as_proposed(spanning)])
        points = Points.at(problem, distinct_rows(X))
    goal, count = Goal.of(problem, points.mean, points.std), len(points)
    if len(space.axes) and levels:
        rounds = min(3 + len(space.axes), 12)
        steps = np.geomspace(0.25, 0.02, rounds)
        points = evolve(problem, goal, points, levels, b, steps, directions, rng)
        if problem.region.has_holes:
            levels = [level for level in levels if level > -b]
            points = evolve(
                problem, goal, points, levels, b, steps, directions, rng, with_margin=True
            )
        if problem.epsilon is None or problem.leeway.isnan().any():
            goal = Goal.of(problem, points.mean, points.std, count)
    return points, goal


def _best_measured(problem: PosedProblem) -> Tensor:
    """Of very many, the estimated front, the designs nearest to it, and each criterion's worst."""
    X, m = problem.X_measured, problem.criteria.num_objectives
    if len(X) <= EFFORT.many_results:
        return X
    values = problem.expected(X)
    values = values / (values.amax(0) - values.amin(0)).clamp_min(1e-300)
    broken = values[:, m:].clamp_max(0).sum(-1)
    # Those that are feasible by a hair may not be returned, so those with room have a front too.
    is_safe = (values[:, m:] >= SAFE_SLACK).all(-1)
    kept = [values.argmin(0)]
    for is_in in (broken == broken.max(), is_safe) if values.shape[-1] > m else (is_safe,):
        depth = gaps(values[:, :m], pareto_front(values[is_in, :m]))[0].clamp_max(0) + broken
        depth = depth.masked_fill(~is_in & (depth == 0), -math.inf)
        kept.append((depth >= depth.topk(EFFORT.searched_results).values[-1]).nonzero()[:, 0])
    return X[torch.cat(kept).unique()]


def evolve(
    problem: PosedProblem,
    goal: Goal,
    points: Points,
    levels: list[float],
    b: float,
    steps: np.ndarray,
    num_directions: int,
    rng: np.random.Generator,
    with_margin: bool = False,
) -> Points:
    """The points, and more that push out the fronts of μ + level · σ.

    With `with_margin` they keep clear of failures.

    Below level 0 they are to be feasible by `b` deviations, and only the first level may use the
    constraints' leeway.

    Each anchor u defines the score minⱼ (yⱼ − uⱼ). The best point for each anchor and level has
    children, and every child competes for all of them, so no round needs a dominance sort.
    """
    anchors = _anchors(problem, goal, points, num_directions, rng)
    level = like(levels, points.X)[:, None, None]

    allowance, is_cautious, size = (level == levels[0]).to(level), level < 0, level.abs()
    region = problem.region.with_margin() if with_margin else problem.region

    def best(candidates: Points) -> tuple[Tensor, Tensor]:
        values = (
            torch.where(is_cautious, *problem.box(candidates.mean, size * candidates.std))
            / goal.unit
        )
        shortfall = excess(-values[..., : goal.m], -anchors)
        if len(goal.unit) > goal.m:
            assured = candidates.box(problem, goal, b)[0] + allowance
            slack = (torch.where(is_cautious, assured, values) - goal.floor)[..., goal.m :]
            shortfall.sub_(slack.clamp_max(0).sum(-1, keepdim=True), alpha=PENALTY)
        if region.has_holes:
            shortfall.masked_fill_(region.leaves_out(candidates.X).unsqueeze(-1), math.inf)
        return shortfall.min(1)

    shortfall, winner = best(points)
    parents, found = points.X[winner], [points]
    kept = [torch.ones_like(points.measured)]
    for i, step in enumerate(steps):
        advance("Searching for the front")
        X = problem.space.neighbours(parents.flatten(0, 1), float(step), rng)
        if not len(X):
            continue
        X = problem.as_proposed(X)
        children = Points(X, *problem.surrogate.predict(X), kept[0][:1].expand(len(X)))
        child_shortfall, winner = best(children)
        # A margin keeps rounding from deciding between equal points.
        improved = child_shortfall < shortfall - 1e-9
        shortfall = torch.where(improved, child_shortfall, shortfall)
        parents = torch.where(improved.unsqueeze(-1), X[winner], parents)
        # Late children lie near the fronts and fill them in. Early ones count only if they won.
        found.append(children)
        is_kept = X.new_full((len(X) + 1,), i >= len(steps) - 2, dtype=torch.bool)
        kept.append(
            is_kept.index_fill_(0, winner.masked_fill(~improved, len(X)).flatten(), True)[:-1]
        )
    merged = Points.cat(found)
    merged = merged[
        torch.cat(kept) & is_first(merged.X.where(torch.cat(kept).unsqueeze(-1), math.inf))
    ]
    return replace(merged, measured=problem.is_measured(merged.X))


def _anchors(
    problem: PosedProblem, goal: Goal, points: Points, count: int, rng: np.random.Generator
) -> Tensor:
    """Places along the estimated front, and one for each objective's own maximum."""
    m, (values, _) = goal.m, points.box(problem, goal, 0.0)
    wanted = ~goal.is_excluded(values) & ~problem.region.leaves_out(points.X)
    values = values[:, :m].masked_fill((~wanted & wanted.any()).unsqueeze(-1), -math.inf)
    front = values[pareto_mask(values)]
    first, second = (front[random_indices(rng, len(front), count, front)] for _ in range(2))
    between = first.lerp(second, like(rng.uniform(-0.2, 0.5, size=(count, 1)), front))
    anchors = (between + like(rng.normal(size=(count, m)), front)).maximum(goal.floor[:m])
    extremes = front.amax(0) - 1e9 * (1 - front.new_ones(m).diag())
    return torch.cat([anchors, extremes])
