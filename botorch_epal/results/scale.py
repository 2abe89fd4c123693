"""Between the objectives as the user sees them, and as the methods do."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_epal.engine.methods.criteria import Logarithms, nearness
from botorch_epal.engine.methods.problem import Boxes, Goal, PosedProblem
from botorch_epal.results.requirements import Requirements


@dataclass(frozen=True)
class Scale:
    signs: Tensor  # m: 1 to maximise, −1 to minimise
    unit: Tensor  # m: ε, or its logarithm where it is relative
    targets: Tensor  # m: NaN where there is none
    logarithms: Logarithms | None = None

    def in_units(self, Y: Tensor) -> Tensor:
        """`n x m` objectives as values to maximise, in units of ε."""
        values = nearness(self.signs * Y, self.targets)
        return (values if self.logarithms is None else self.logarithms(values)) / self.unit

    def epsilon(self, gap: float) -> Tensor:
        """`m`: this multiple of ε."""
        return self.as_shares(gap * self.unit)

    def as_shares(self, differences: Tensor) -> Tensor:
        return differences if self.logarithms is None else self.logarithms.as_share(differences)


def in_own_units(
    problem: PosedProblem,
    goal: Goal,
    scale: Scale,
    requirements: Requirements,
    boxes: Boxes,
    estimate: Tensor,
) -> Tensor:
    """`n x 3 x quantities`: the estimates and the ranges of the objectives, then of outputs."""
    values = torch.stack([estimate.clamp(boxes.lower, boxes.upper), boxes.lower, boxes.upper])
    objectives, slacks = (values * goal.unit).tensor_split([goal.m], dim=-1)
    Y, *ends = signed(scale.signs, problem.criteria.unlogged(objectives))
    ordered = torch.stack([Y, torch.minimum(*ends), torch.maximum(*ends)])
    outputs = requirements.output_values(problem, boxes.X, slacks)
    return torch.cat([ordered, outputs], dim=-1).transpose(0, 1)


def signed(signs: Tensor, Y: Tensor) -> Tensor:
    """In the user's directions. Adding 0 keeps a minimised 0 from being printed as -0."""
    return signs * Y + 0.0
