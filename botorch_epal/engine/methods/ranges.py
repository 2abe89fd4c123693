"""What a method says of any designs, each by itself, as it would of a pick."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

from torch import Tensor

from botorch_epal.engine.methods.problem import Boxes, Goal, PosedProblem


class Intervals(Protocol):
    def __call__(
        self,
        problem: PosedProblem,
        goal: Goal,
        X: Tensor,
        widening: float = 1.0,
        each_alone: bool = False,
    ) -> tuple[Boxes, Tensor]:
        """The criteria's intervals at the designs `X`, and their estimates, in the goal's units."""


@dataclass(frozen=True)
class Ranges:
    problem: PosedProblem
    goal: Goal
    intervals: Intervals

    def at(self, X: Tensor) -> tuple[Boxes, Tensor]:
        """An objective that has a target comes as its own value."""
        surrogate, criteria = self.problem.surrogate, self.problem.criteria
        own = replace(
            self.problem, surrogate=surrogate.for_one_design(), criteria=criteria.as_measured
        )
        return self.intervals(own, self.goal, X, each_alone=True)
