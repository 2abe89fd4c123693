"""Under a preference, which design is returned, and its outcome in all the objectives."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.special import ndtr

from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.methods.dominance import pareto_mask, thin
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.preference import Focus
from botorch_epal.engine.methods.problem import Boxes, Goal, Outcome, PosedProblem
from botorch_epal.engine.methods.worth import Worth
from botorch_epal.engine.utils.tensors import first_argmax

# The best designs under one fit, which all the members then judge.
NUM_JUDGED = 48
# The deviations at which a criterion's spread is read, since it may be skewed.
REACH = 2.5
# In units of ε, a difference in worth that the other objectives may decide.
TIE = 0.02


def choose_one(problem: PosedProblem, goal: Goal, points: Points, members: int) -> Tensor:
    """The design of the highest cautious worth that is well known and surely feasible, if any is.

    A design is well known if it was measured, or if all its objectives have narrow intervals.
    """
    assert isinstance(worth := problem.criteria, Worth)
    observed, region, m = problem.surrogate.observed, problem.region, len(worth.epsilon)
    b = TRUST.member_deviations
    ends = worth.base.box(*(observed(points.mean + z * points.std) for z in (-b, b)))
    low, high = (end[:, :m] / worth.epsilon for end in ends)
    is_known = points.measured | (high - low <= 2 * TRUST.narrow_interval).all(-1)
    is_known &= goal.is_feasible(points.box(problem, goal, 1.0)[0])
    eligible = (is_known & region.admits(points.X) & ~region.leaves_out(points.X)).nonzero()[:, 0]
    if not len(eligible):
        return points.X[:0]

    # The best may all be too near a limit, so the best of the safer ones are judged too.
    cautious, assured = (points[eligible].box(problem, goal, x)[0] for x in (EFFORT.caution, b))
    ranks = (cautious[:, 0], cautious[:, 0].masked_fill(~goal.is_feasible(assured), -torch.inf))
    count = min(NUM_JUDGED // 2, len(eligible))
    best_few = [rank.topk(count).indices for rank in ranks]
    if assured.shape[-1] > 1:  # members may doubt far more than one fit, so some are safer still
        tradeoffs = torch.stack([cautious[:, 0], assured[:, 1:].amin(-1).asinh()], dim=-1)
        front = pareto_mask(tradeoffs).nonzero()[:, 0]
        best_few.append(front[thin(tradeoffs[front], count)])
    rows = eligible[torch.cat(best_few).unique()]

    values, risk = _under_members(problem, goal, points.X[rows], members)
    values = values + EFFORT.measured_slack * points.measured[rows]
    values = values.masked_fill(risk > TRUST.limit_share * problem.delta, -torch.inf)
    if (best := values.max()) == -torch.inf:
        return points.X[:0]
    total = (low + high)[rows].sum(-1).masked_fill(values < best - TIE, -torch.inf)
    return points.X[rows[first_argmax(total)], None]


def _under_members(
    problem: PosedProblem, goal: Goal, X: Tensor, members: int
) -> tuple[Tensor, Tensor]:
    """Each design's cautious worth, and its chance of breaking a constraint."""
    parts = []
    for batch in problem.surrogate.batches(members, EFFORT.quick_members):
        mean, std = problem.surrogate.batch(batch).predict(X)
        ends = [problem.box(mean, b * std)[0] / goal.unit for b in (0.0, REACH)]
        parts.append(torch.stack([end.expand(len(batch), -1, -1) for end in ends]))
    centre, lower = torch.cat(parts, dim=1)
    deviation = (centre - lower).clamp_min(1e-100) / REACH
    risk = ndtr((goal.returnable - centre[..., 1:]) / deviation[..., 1:]).sum(-1).mean(0)
    spread = (deviation.square().mean(0) + centre.var(0, correction=0)).sqrt()
    return (centre.mean(0) - EFFORT.caution * spread)[:, 0], risk


def is_well_known(problem: PosedProblem, X: Tensor, members: int) -> bool:
    """Whether one design was measured, or has narrow intervals under all the members together."""
    assert isinstance(worth := problem.criteria, Worth)
    if problem.is_measured(X).all():
        return True
    surrogate, m, parts = problem.surrogate, len(worth.epsilon), []
    for batch in surrogate.batches(members, EFFORT.quick_members):
        mean, std = surrogate.batch(batch).predict(X)
        ends = worth.base.box(*(surrogate.observed(mean + z * std) for z in (-1, 1)))
        parts += [end.expand(len(batch), -1, -1)[:, 0, :m] for end in ends]
    # Values one deviation to each side of every member have the spread of their mixture.
    spread = torch.cat(parts).std(0, correction=0) / worth.epsilon
    return bool((REACH * spread <= TRUST.narrow_interval).all())


def only_design(outcome: Outcome, problem: PosedProblem) -> Outcome:
    """A method that bounds boxes may return several designs. Before a stop, measured ones lead."""
    if len(boxes := outcome.boxes) <= 1:
        return outcome
    is_preferred = problem.is_measured(boxes.X) | (outcome.gap <= 1)
    lower = boxes.lower[:, 0].masked_fill(~is_preferred & is_preferred.any(), -torch.inf)
    own = outcome.shortlister.judge(boxes := boxes[first_argmax(lower)[None]])
    return replace(outcome, boxes=boxes, gap=max(outcome.gap, own.gap), errors=own.errors)


def in_all_objectives(outcome: Outcome, focus: Focus, certificate: Certificate) -> Outcome:
    """The outcome of `focus.problem` as one of `focus.limited`."""
    goal = focus.full_goal(outcome.goal)
    boxes, estimate = certificate.intervals(focus.limited, goal, outcome.boxes.X)
    # The slacks stay those that the certificate has judged.
    lower, upper = (
        torch.cat([own[:, : goal.m], judged[:, 1:]], dim=-1)
        for own, judged in ((boxes.lower, outcome.boxes.lower), (boxes.upper, outcome.boxes.upper))
    )
    return replace(outcome, boxes=Boxes(boxes.X, lower, upper), goal=goal, estimate=estimate)
