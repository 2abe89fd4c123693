"""What every method knows of a posterior: which designs to return, and how good they are."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from torch import Tensor

from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.problem import Goal, Outcome, Problem, Status


class Certificate(Protocol):
    """Each part is computed when first needed."""

    problem: Problem
    goal: Goal

    @property
    def memory(self) -> Any:
        """What the next step's certifier is given, or None."""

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

    def outcome(self) -> Outcome:
        """The designs to return, and what is proved about them."""


Certifier: TypeAlias = Callable[[Problem, Any], Certificate]
