"""What every method knows of a posterior: which designs to return, and how good they are."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.problem import Boxes, Goal, Outcome, PosedProblem, Status
from botorch_epal.engine.methods.ranges import Intervals
from botorch_epal.engine.surrogates.surrogate import Surrogate


class Certificate(Protocol):
    """Each part is computed when first needed. A method inherits those that have a body."""

    problem: PosedProblem
    goal: Goal

    def __init__(self, problem: PosedProblem, memory: Any = None) -> None: ...

    @property
    def memory(self) -> Any:
        """What the next step's certificate is given, or None."""
        return None

    @property
    def gap(self) -> float:
        """The multiple of ε that is certified, by a quick estimate."""

    @property
    def is_near_stop(self) -> bool:
        """False only if `status` is `running`, and cheaper to know."""

    @property
    def status(self) -> Status:
        """Whether the run can end, if the model is right."""

    @property
    def candidates(self) -> Points:
        """Designs on and near the front, from which a search may start."""

    @property
    def band(self) -> float | None:
        """The deviations at which boxes stand in for its gaps, or None if no gap needs closing."""

    @property
    def is_closing(self) -> bool:
        """Whether its own proposals would now reach a stop sooner than those of a smooth score."""

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        """Up to `q` distinct designs that would tighten it most, none of them pending."""

    def repairs(self, q: int, X_pending: Tensor) -> Tensor:
        """Designs for what a stop's full check has found, if it sees more than `propose` does."""
        return X_pending[:0]

    @property
    def designs_needed(self) -> float | None:
        """About how many designs would cover the front, if that is more than may be returned."""
        return None

    @property
    def can_propose(self) -> bool:
        return len(self.propose(1, self.problem.X_measured[:0])) > 0

    def outcome(self) -> Outcome:
        """The designs to return, and what is proved about them."""

    def early_outcome(self) -> Outcome:
        """The same, perhaps less sharp, where a guard would hold up a stop whatever it proves."""
        return self.outcome()

    @property
    def intervals(self) -> Intervals:
        """How it bounds some designs, under any criteria of the same model."""
        return partial(_in_band, self.band or 0.0)

    @property
    def X_returned(self) -> Tensor:
        """The designs that would be returned now."""
        return self.outcome().boxes.X

    @property
    def known_designs(self) -> Tensor:
        """Designs on and near the front, the likeliest first."""
        return torch.cat([self.X_returned, self.candidates.X])

    def under(self, earlier: Surrogate) -> Certificate:
        """The same method under an earlier posterior."""
        return type(self)(replace(self.problem, surrogate=earlier))

    def held_under(self, earlier: Surrogate, limit: float) -> bool:
        """Whether the gap was within `limit` under an earlier posterior."""
        return self.under(earlier).gap <= limit


def _in_band(
    b: float,
    problem: PosedProblem,
    goal: Goal,
    X: Tensor,
    widening: float = 1.0,
    each_alone: bool = False,
) -> tuple[Boxes, Tensor]:
    """A band holds for any choice of designs, and so needs no `widening`."""
    points = Points.at(problem, X)
    return Boxes(X, *points.box(problem, goal, b)), points.box(problem, goal, 0.0)[0]
