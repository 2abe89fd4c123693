"""Which designs to return. The choice bears on how small a certificate is, never on its truth."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.dominance import (
    LOOSE_TIE,
    TIE,
    excess,
    gaps,
    pareto_front,
    pareto_mask,
    thin,
    useful_mask,
)
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.one_design import choose_one, is_well_known
from botorch_epal.engine.methods.problem import Boxes, Goal, PosedProblem
from botorch_epal.engine.methods.worth import Worth
from botorch_epal.engine.utils.tensors import distinct_rows, like, rows_in


def choose_designs(
    problem: PosedProblem,
    goal: Goal,
    points: Points,
    limit: int,
    members: int,
    strict: bool = False,
) -> Tensor:
    """At most `limit` designs, each where the earlier ones leave the largest hole in the front.

    If `strict`, none needs the constraints' tolerance, and looser ties make a design useless.
    """
    if isinstance(problem.criteria, Worth):
        return choose_one(problem, goal, points, members)
    X, values = returnable(problem, goal, points, members, strict)
    if not len(X):
        return X
    front = pareto_mask(values).nonzero()[:, 0]
    front = front[thin(values[front], 4 * limit)]
    front = front[_fill_holes(values[front], limit)]
    return X[front[useful_mask(values[front], LOOSE_TIE if strict else TIE)]]


def returnable(
    problem: PosedProblem, goal: Goal, points: Points, members: int, strict: bool = False
) -> tuple[Tensor, Tensor]:
    """The points that may be returned, and their cautious objectives."""
    m, values = goal.m, points.box(problem, goal, EFFORT.caution)[0]
    assured = points.box(problem, goal, TRUST.feasible_deviations)[0]
    values = values - EFFORT.tolerance_cost * ~goal.needs_no_tolerance(assured).unsqueeze(-1)
    eligible = (goal.needs_no_tolerance if strict else goal.is_feasible)(assured)
    eligible &= problem.region.admits(points.X)
    if problem.region.has_holes:
        eligible &= ~problem.region.leaves_out(points.X)
    eligible = eligible.nonzero()[:, 0]
    X, values = points.X[eligible], values[eligible]
    if len(goal.unit) > m and len(X):
        is_near = gaps(values[:, :m], pareto_front(values[:, :m]))[0] > -2
        is_near |= points.measured[eligible]
        X, values = X[is_near], values[is_near]
        X, values = X[is_safe := _is_safe(problem, goal, X, members)], values[is_safe]
    values = values[:, :m]
    relevant = (values + 1 >= goal.floor[:m]).all(-1)
    return X, values.masked_fill((~relevant & relevant.any()).unsqueeze(-1), -torch.inf)


def safe_under(problem: PosedProblem, goal: Goal, X: Tensor, members: int) -> Tensor:
    return X[_is_safe(problem, goal, X, members)] if len(goal.unit) > goal.m else X


def _is_safe(problem: PosedProblem, goal: Goal, X: Tensor, members: int) -> Tensor:
    """One in fifty paths is enough to sink a design, so every member must find it feasible."""
    is_safe = torch.ones_like(X[:, 0], dtype=torch.bool)
    for batch in problem.surrogate.batches(members, EFFORT.quick_members):
        mean, std = problem.surrogate.batch(batch).predict(X)
        lower = problem.box(mean, TRUST.member_deviations * std)[0] / goal.unit
        is_safe &= goal.is_feasible(lower).view(-1, len(X)).all(0)
    return is_safe


def with_measured(
    problem: PosedProblem, goal: Goal, X: Tensor, measured: Points, gap: float, members: int
) -> Tensor:
    """`X`, and the surely feasible designs among `measured` that none of `X` beats by much.

    While the `gap` is above 1, `X` may be far off, so no estimate of it rules a measured design
    out. One objective has one answer, which is then a measured one.
    """
    if not len(X) or not len(measured):
        return X
    if isinstance(problem.criteria, Worth) and (gap <= 1 or is_well_known(problem, X, members)):
        return X
    if gap > 1:
        limit = EFFORT.drawn_designs
        own = choose_designs(problem, goal, measured, limit, members)
        return own if goal.m == 1 and len(own) else distinct_rows(torch.cat([X, own]))
    if goal.m == 1:
        return X
    m, front = goal.m, Points.at(problem, X).box(problem, goal, EFFORT.caution)[1][:, : goal.m]
    values, assured = (
        measured.box(problem, goal, b)[0] for b in (EFFORT.caution, TRUST.feasible_deviations)
    )
    least, most = -excess(values[:, :m], front), excess(-values[:, :m], -front)
    is_outdone = ((least > EFFORT.measured_slack) | (least > -TIE) & (most > 1)).any(-1)
    is_kept = ~is_outdone & (most.maximum(-least).amin(-1) < 1) & ~goal.is_excluded(values)
    is_kept &= goal.needs_no_tolerance(assured) & problem.region.admits(measured.X)
    near = is_kept & ~rows_in(measured.X, X)
    X_near, values = measured.X[near], values[near, :m]
    best = pareto_mask(values).nonzero()[:, 0] if len(values) else near.nonzero()[:, 0]
    return (
        torch.cat([X, X_near[best[thin(values[best], EFFORT.drawn_designs)]]]) if len(best) else X
    )


def _fill_holes(front: Tensor, limit: int) -> Tensor:
    """Starting from the best compromise leaves out a design that buys next to nothing in one
    objective with a large loss in another."""
    behind, total = excess(front, front), front.sum(-1)
    # Each row is served by the best of those that are all but as good as it.
    server = total.masked_fill(behind > EFFORT.resolution / 2, -torch.inf).argmax(-1)
    left = behind.T[server]
    served = [total.argmax(0, keepdim=True)]
    hole, sizes = left[served[0]], [total.new_ones(1)]
    for _ in range(min(limit, len(front)) - 1):
        size, worst = hole.max(-1)
        hole = hole.minimum(left[worst])
        served.append(worst)
        sizes.append(size)
    return server[torch.cat(served)[torch.cat(sizes) > EFFORT.resolution]]


def simultaneous_intervals(
    problem: PosedProblem,
    goal: Goal,
    X: Tensor,
    values: Tensor,
    widening: float = 1.0,
    each_alone: bool = False,
) -> tuple[Boxes, Tensor]:
    """Intervals that hold at all the designs together on over 1 − δ of the paths, and medians.

    `values` is `c x R x S`. Each side stretches its own quantile, so skewed outputs stay skewed.
    If `each_alone`, only a design's own intervals hold together.
    """
    if not len(X):
        empty = values.new_empty(0, len(values))
        return Boxes(X, empty, empty), empty
    ordered, S = values.sort(-1).values, values.shape[-1]
    least, low, median, high, most = (
        ordered[..., round(level * (S - 1)), None] for level in (0, 0.02, 0.5, 0.98, 1)
    )
    above, below = (high - median).clamp_min(1e-300), (median - low).clamp_min(1e-300)
    reach = ((values - median) / above).maximum((median - values) / below)
    reach = reach.amax(0 if each_alone else (0, 1), keepdim=True)
    stretch = reach.topk(max(1, int(problem.delta * S))).values[..., -1:]
    lower = (median - stretch * below).maximum(least)
    upper = (median + stretch * above).minimum(most)
    lower, upper, median = (end[..., 0].T for end in (lower, upper, median))
    # Widening an objective's interval stops where the model's own scale or a limit does.
    mean, std = problem.surrogate.predict(X)
    lowest, highest = (end / goal.unit for end in problem.box(mean, 30 * std))
    factor = like([widening] * goal.m + [1.0] * (len(values) - goal.m), X)
    lower = lower.minimum(median.lerp(lower, factor).fmax(lowest))
    upper = upper.maximum(median.lerp(upper, factor).fmin(highest))
    return Boxes(X, lower, upper), median
