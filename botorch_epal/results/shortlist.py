"""Cut a result down to a few designs, which get a certificate of their own."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from botorch_epal.engine.methods.dominance import excess
from botorch_epal.engine.methods.problem import Judged, Outcome
from botorch_epal.engine.methods.shortlist import PREFERENCE, best_rows, greedy_cover
from botorch_epal.engine.utils.progress import showing_progress
from botorch_epal.engine.utils.tensors import exact_arithmetic
from botorch_epal.results.findings import Findings
from botorch_epal.results.scale import Scale

Result = TypeVar("Result", bound=Findings)
# In units of ε, an interval so wide that a shortlist avoids its design as much as any.
WIDE = 4.0
# In units of ε, the largest hole that an uncertified list leaves among the estimates.
HOLE = 0.35


@exact_arithmetic()
@showing_progress()
def shortened(result: Result, n: int | None) -> Result:
    """Designs that are not certified within ε are chosen by their estimates."""
    outcome, scale = result._outcome, result._context.scale
    is_eligible = result._is_established | (n is not None)
    if outcome is None or scale is None or len(result.X) <= (n or 1) and is_eligible.all():
        return replace(result, _is_shortlist=True) if n else result
    penalty, own = _penalty(result, outcome), None
    if outcome.gap <= 1 and is_eligible.all():
        keep, own = outcome.shortlister.shortlist(outcome.boxes, outcome.gap, penalty, n)
    elif n is None:
        keep = _cover_of_estimates(result, scale, is_eligible, penalty == 0)
    else:
        values, counts = scale.in_units(result.Y), result._beats_ref_point
        keep = best_rows(excess(values[counts | ~counts.any()], values), n, PREFERENCE * penalty)
    if own is None and not keep.any():
        own = Judged(math.inf)
    elif own is None:
        own = Judged(0.0) if keep.all() else outcome.shortlister.judge(outcome.boxes[keep])
    gap = max(outcome.gap, own.gap)
    if not keep.all():
        outcome = replace(outcome, gap=gap, errors=own.errors)
    certified = scale.epsilon(gap).to(result.epsilon)
    short = replace(result, certified_epsilon=certified, _outcome=outcome, _is_shortlist=True)
    return with_rows(short, keep)


@exact_arithmetic()
def unjudged(result: Result, hole: float = HOLE) -> Result:
    """A shortlist that is chosen by the estimates, without a certificate of its own."""
    outcome, scale = result._outcome, result._context.scale
    assert outcome is not None and scale is not None
    is_preferred = _penalty(result, outcome) == 0
    return with_rows(
        result, _cover_of_estimates(result, scale, result._is_established, is_preferred, hole)
    )


def with_rows(result: Result, keep: Tensor) -> Result:
    """With only these designs, and all else as it is."""
    rows = ("X", "Y", "lower", "upper", "evaluated", "feasible", "_outputs")
    outcome = result._outcome
    return replace(
        result,
        **{name: getattr(result, name)[keep] for name in rows},
        indices=None if result.indices is None else result.indices[keep],
        _outcome=outcome and replace(outcome, boxes=outcome.boxes[keep]),
    )


def _penalty(result: Findings, outcome: Outcome) -> Tensor:
    """From 0 to 1. Measured designs come first, unless surely feasible ones are scarcer."""
    is_preferred = result.evaluated if result.feasible.all() else result.feasible
    width = (outcome.boxes.upper - outcome.boxes.lower)[:, : outcome.goal.m].amax(-1).clamp(0, WIDE)
    return (~is_preferred * (1 + width / WIDE) / 2).where(result._beats_ref_point, 1.0)


def _cover_of_estimates(
    result: Findings, scale: Scale, is_eligible: Tensor, is_preferred: Tensor, hole: float = HOLE
) -> Tensor:
    """Measured designs are covered by measured ones, so that no estimate hides them."""
    values, counts = scale.in_units(result.Y), result._beats_ref_point & is_eligible
    keep = torch.zeros_like(counts)
    for some in (result.evaluated & counts, counts if counts.any() else is_eligible):
        if some.any():
            own = values[some]
            keep[some] = greedy_cover(own, own + hole, keep[some], is_preferred[some])
    return keep
