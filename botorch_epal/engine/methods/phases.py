"""The phases that the methods share. Boxes are `n x c`, in units in which ε is 1."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.engine.methods.dominance import gaps, is_covered, pareto_mask
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.utils.caveat import Caveat, Kind

NOTHING_BEATS_REF_POINT = Caveat(
    Kind.ref_point, "No feasible design beats the reference point, so the promise covers none."
)


def pessimistic_set(goal: Goal, lower: Tensor, admitted: Tensor) -> Tensor:
    """Indices of the confidently feasible boxes whose lower corners no other such box beats."""
    eligible = (goal.is_feasible(lower) & admitted).nonzero()[:, 0]
    return eligible[pareto_mask(lower[eligible, : goal.m])]


def is_discardable(goal: Goal, upper: Tensor, pessimistic_lower: Tensor) -> Tensor:
    """Boxes that are of no interest, or that a pessimistic box ε-dominates."""
    dominated = is_covered(upper[:, : goal.m], by=pessimistic_lower[:, : goal.m] + 1)
    return dominated | (goal if len(pessimistic_lower) else goal.without_margins()).is_excluded(
        upper
    )


def is_epsilon_pareto(goal: Goal, lower: Tensor, rival_upper: Tensor) -> Tensor:
    """Confidently feasible boxes that no rival can beat by ε in every objective."""
    beaten = is_covered(lower[:, : goal.m] + 1, by=rival_upper[:, : goal.m])
    return goal.is_feasible(lower) & ~beaten


def remaining_gaps(
    goal: Goal, upper: Tensor, left_out: Tensor, pessimistic_lower: Tensor
) -> tuple[Tensor, Tensor]:
    """The smallest multiple of ε by which a pessimistic box dominates each box, and which one.

    It is −∞ for boxes that the promise leaves out.
    """
    gap, witness = gaps(upper[:, : goal.m], pessimistic_lower[:, : goal.m])
    return torch.where(goal.is_excluded(upper) | left_out, -math.inf, gap), witness


def box_caveats(problem: PosedProblem) -> list[Caveat]:
    """Where bounds on boxes and cells are estimates."""
    caveats = problem.surrogate.caveats if len(problem.space.axes) else []
    if problem.space.is_estimated:
        text = (
            "Cells were dropped where no probe met nonlinear_inequality_constraints, so a thin "
            "part of the legal space may not be covered."
        )
        caveats = [*caveats, Caveat(Kind.estimated_bound, text)]
    if not problem.surrogate.is_gaussian:
        text = (
            "The model's posterior is not Gaussian, but these bounds take it for one. "
            "method='paths' uses it as it is."
        )
        caveats = [*caveats, Caveat(Kind.not_gaussian, text)]
    if problem.criteria.function is None:
        return caveats
    text = (
        "The objective or a constraint is not affine in the model's outputs. Its bounds come from "
        "the corners and centre of each box, which is exact only if it is monotone in each output."
    )
    return [Caveat(Kind.not_affine, text), *caveats]


def largest(gap: Tensor) -> float:
    return float(gap.max()) if len(gap) else -math.inf
