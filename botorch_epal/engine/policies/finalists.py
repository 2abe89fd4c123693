"""Spend the last evaluations of a budget on the designs that will be printed."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.methods.dominance import gaps
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.phases import pessimistic_set
from botorch_epal.engine.utils.tensors import first_argmax

MAX_CANDIDATES = 256


def finalists(certificate: Certificate, q: int, X_pending: Tensor) -> Tensor:
    """Up to `q` designs, each the one whose hope lies furthest beyond what is known to be reached.

    A new design's hope is a cautious estimate, so none is measured for its doubt alone. A measured
    one's is its upper bound, so the leaders are repeated while noise leaves them in doubt.
    """
    problem, points = certificate.problem, certificate.candidates
    chosen, lead = X_pending[:0], _leads(certificate, points)
    is_kept = points.measured.index_fill(0, lead.topk(min(MAX_CANDIDATES, len(lead))).indices, True)
    points = points[is_kept & ~problem.region.with_margin().leaves_out(points.X)]
    for _ in range(q if len(points) else 0):
        taken = torch.cat([X_pending, chosen])
        later = points.given(problem.surrogate.given(taken), taken) if len(taken) else points
        lead = _leads(certificate, later).masked_fill(
            ~problem.may_evaluate(points.X, taken), -math.inf
        )
        if lead.max() <= EFFORT.known_deviation:
            break
        chosen = torch.cat([chosen, points.X[first_argmax(lead), None]])
    return chosen


def _leads(certificate: Certificate, points: Points) -> Tensor:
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
