"""Spend a budget on the designs that will be printed, once a proof is out of its reach."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.methods.dominance import gaps, pareto_front
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.phases import pessimistic_set
from botorch_epal.engine.policies.hypervolume import Hypervolume
from botorch_epal.engine.policies.score import MAX_IN_TURN
from botorch_epal.engine.utils.tensors import first_argmax

MAX_CANDIDATES = 256


class WidestHole(Hypervolume):
    """The designs that could lead the measured front by most, since that lead is its miss.

    A volume underrates holes at the front's ends. With one objective it is the lead itself.
    """

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        X = X_pending[:0]
        if self.certificate.goal.m > 1:
            X = _in_turn(self.certificate, _hopeful_leads, min(q, MAX_IN_TURN), X_pending)
        if len(X) == q:
            return X
        return torch.cat([X, super().propose(q - len(X), torch.cat([X_pending, X]))])


def finalists(certificate: Certificate, q: int, X_pending: Tensor) -> Tensor:
    """Up to `q` designs, each the one whose hope lies furthest beyond what is known to be reached.

    A new design's hope is a cautious estimate, so none is measured for its doubt alone. A measured
    one's is its upper bound, so the leaders are repeated while noise leaves them in doubt.
    """
    return _in_turn(certificate, _cautious_leads, q, X_pending)


def _in_turn(
    certificate: Certificate,
    leads: Callable[[Certificate, Points], Tensor],
    q: int,
    X_pending: Tensor,
) -> Tensor:
    """Up to `q` designs, each with the largest lead once those before it count as measured."""
    problem, points = certificate.problem, certificate.candidates
    chosen, lead = X_pending[:0], leads(certificate, points)
    is_kept = points.measured.index_fill(0, lead.topk(min(MAX_CANDIDATES, len(lead))).indices, True)
    points = points[is_kept & ~problem.region.with_margin().leaves_out(points.X)]
    for _ in range(q if len(points) else 0):
        taken = torch.cat([X_pending, chosen])
        later = points.given(problem.surrogate.given(taken), taken) if len(taken) else points
        is_free = problem.may_evaluate(points.X, taken)
        lead = leads(certificate, later).masked_fill(~is_free, -math.inf)
        if lead.max() <= EFFORT.known_deviation:
            break
        chosen = torch.cat([chosen, points.X[first_argmax(lead), None]])
    return chosen


def _hopeful_leads(certificate: Certificate, points: Points) -> Tensor:
    problem, goal, m = certificate.problem, certificate.goal, certificate.goal.m
    estimate, hope = (points.box(problem, goal, b)[1] for b in (0.0, EFFORT.hope))
    reached = estimate[points.measured & ~goal.is_excluded(estimate), :m]
    if not len(reached):
        return torch.zeros_like(hope[:, 0])
    lead = gaps(hope[:, :m], pareto_front(reached))[0]
    return lead.masked_fill(goal.is_excluded(hope), -math.inf)


def _cautious_leads(certificate: Certificate, points: Points) -> Tensor:
    problem, goal, m = certificate.problem, certificate.goal, certificate.goal.m
    lower, upper = points.box(problem, goal, 1.0)
    cautious, assured = (
        points.box(problem, goal, b)[0] for b in (EFFORT.caution, TRUST.member_deviations)
    )
    reached = lower[pessimistic_set(goal, lower, points.measured & goal.is_feasible(assured)), :m]
    hope = upper.where(points.measured.unsqueeze(-1), cautious)[:, :m]
    is_wanted = goal.is_feasible(lower) & (hope + 1 >= goal.floor[:m]).all(-1)
    # While nothing is sure to be feasible, the design that is likeliest to be comes first.
    lead = gaps(hope, reached)[0] if len(reached) else 1 + (assured[:, m:].sum(-1)).sigmoid()
    return lead.masked_fill(~is_wanted, -math.inf)
