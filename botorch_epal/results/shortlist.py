"""Cut a result down to a few designs, which get a certificate of their own."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from botorch_epal.engine.methods.problem import Judged, Outcome
from botorch_epal.engine.methods.shortlist import greedy_cover
from botorch_epal.engine.utils.tensors import exact_arithmetic, median
from botorch_epal.results.findings import Findings
from botorch_epal.results.scale import Scale

Result = TypeVar("Result", bound=Findings)
# In units of ε, an interval so wide that a shortlist avoids its design as much as any.
WIDE = 4.0


@exact_arithmetic()
def shortened(result: Result, n: int | None) -> Result:
    outcome, scale = result._outcome, result._context.scale
    if outcome is None or scale is None or len(result.X) <= (n or 1):
        return replace(result, _is_shortlist=True) if n else result
    penalty = _penalty(result, outcome)
    if n is None and outcome.gap > 1:
        keep = _cover_of_estimates(result, scale, penalty == 0)
        own = outcome.shortlister.judge(outcome.boxes[keep]) if not keep.all() else Judged(0.0)
    else:
        keep, own = outcome.shortlister.shortlist(outcome.boxes, outcome.gap, penalty, n)
    gap = max(outcome.gap, own.gap)
    if not keep.all():
        outcome = replace(outcome, boxes=outcome.boxes[keep], gap=gap, errors=own.errors)
    rows = ("X", "Y", "lower", "upper", "evaluated", "feasible")
    return replace(
        result,
        **{name: getattr(result, name)[keep] for name in rows},
        indices=None if result.indices is None else result.indices[keep],
        certified_epsilon=scale.epsilon(gap).to(result.epsilon),
        _outcome=outcome,
        _is_shortlist=True,
    )


def _penalty(result: Findings, outcome: Outcome) -> Tensor:
    """From 0 to 1. Measured designs come first, unless surely feasible ones are scarcer."""
    is_preferred = result.evaluated if result.feasible.all() else result.feasible
    width = (outcome.boxes.upper - outcome.boxes.lower)[:, : outcome.goal.m].amax(-1).clamp(0, WIDE)
    return (~is_preferred * (1 + width / WIDE) / 2).where(result._beats_ref_point, 1.0)


def _cover_of_estimates(result: Findings, scale: Scale, is_preferred: Tensor) -> Tensor:
    """Measured designs are covered by measured ones, so that no estimate hides them."""
    values, counts = scale.in_units(result.Y), result._beats_ref_point
    # A list that is all but done must leave room for what the estimates still miss.
    likely = math.inf if result._errors is None else float(median(result._errors))
    reach = values + min(max(abs(likely - 1) / 2, 0.35), 1.0)
    keep = torch.zeros_like(counts)
    for some in (result.evaluated & counts, counts | ~counts.any()):
        if some.any():
            keep[some] = greedy_cover(values[some], reach[some], keep[some], is_preferred[some])
    return keep
