"""The figures that a result holds, and those that follow from its sample paths."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.problem import CellStatus, Outcome, Status, Tiling
from botorch_epal.engine.methods.ranges import Ranges
from botorch_epal.engine.utils.tensors import exact_arithmetic, median
from botorch_epal.engine.verdict.forecast import Forecast
from botorch_epal.results.context import Context
from botorch_epal.results.explanation import Explanation


@dataclass(frozen=True, eq=False)
class Cells:
    """The n boxes into which the method has cut the space. Each is in one of the four masks.

    Attributes:
        lower: `n x d` lower corners. A choice of a pool is a cell whose corners are equal.
        upper: `n x d` upper corners.
    """

    lower: Tensor
    upper: Tensor
    _status: Tensor

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def pareto(self) -> Tensor:
        """Holds designs that are within ε of a returned one, and that none beats by ε for free."""
        return self._status == CellStatus.pareto

    @property
    def undecided(self) -> Tensor:
        """May still hold a design that beats the returned ones by more than ε."""
        return self._status == CellStatus.undecided

    @property
    def discarded(self) -> Tensor:
        """Holds nothing that would be missed: designs that are infeasible, or gain under ε."""
        return self._status == CellStatus.discarded

    @property
    def failed(self) -> Tensor:
        """Left out of the promise, because evaluations fail there."""
        return self._status == CellStatus.failed


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """`ParetoResult` explains these, and adds what users do with them."""

    X: Tensor
    Y: Tensor
    lower: Tensor
    upper: Tensor
    evaluated: Tensor
    feasible: Tensor
    indices: Tensor | None
    epsilon: Tensor
    certified_epsilon: Tensor
    is_relative: Tensor
    constraint_tolerance: Tensor
    constraint_margin: Tensor
    delta: float
    status: Status
    forecast: Forecast
    caveats: tuple[str, ...]
    train_X: Tensor
    train_Y: Tensor
    history: Tensor
    history_evals: Tensor
    history_cost: Tensor
    cost: float
    forecast_cost: Forecast
    trust: pd.DataFrame
    _outputs: Tensor  # k x 3 x outputs: those that must meet something, with their ranges
    _context: Context
    _tiling: Callable[[], Tiling]
    _outcome: Outcome | None = None
    _errors_of: Callable[[Outcome], Tensor] | None = None
    _explanation: Explanation | None = None
    _ranges: Ranges | None = None
    _nearest: dict[str, Any] | None = None  # the fields of a design, if none is surely feasible
    _pick: Callable[..., Any] | None = None
    _is_shortlist: bool = False
    _advice: Callable[[], str] = str  # worked out only for the printout

    @property
    def converged(self) -> bool:
        """Whether the run stopped because the promise holds at ε."""
        return self.status == Status.converged

    @property
    def num_evals(self) -> int:
        """The number of results, failures included."""
        return len(self.train_X)

    @cached_property
    def cells(self) -> Cells:
        """How the method has cut up the space."""
        low, high, status = self._tiling()
        return Cells(low.to(self.X.dtype, copy=True), high.to(self.X.dtype, copy=True), status)

    @cached_property
    def chance(self) -> float:
        """The probability, under the model, that these designs keep the promise at ε already."""
        if (errors := self._errors) is None:
            return 0.0
        return (float((errors <= 1).sum()) + 0.5) / (len(errors) + 1)  # no sample makes it certain

    @cached_property
    def likely_epsilon(self) -> Tensor:
        """`m`: the median, under the model, of what these designs still miss.

        It is what a perfect answer would probably gain.
        """
        if (scale := self._context.scale) is None:
            return torch.full_like(self.certified_epsilon, math.inf)
        likely = scale.epsilon(self._likely_gap).to(self.certified_epsilon)
        return likely.minimum(self.certified_epsilon)

    @property
    def _likely_gap(self) -> float:
        return math.inf if self._errors is None else float(median(self._errors)) + 0.0

    @cached_property
    @exact_arithmetic()
    def _errors(self) -> Tensor | None:
        if self._outcome is None or self._errors_of is None:
            return None
        if not len(self.X) and self.status != Status.infeasible:
            return None
        return self._errors_of(self._outcome)

    @cached_property
    def _model_advice(self) -> str:
        return self._advice()

    @property
    def _labels(self) -> list[Hashable]:
        return self._context.names.objective_labels(self.Y.shape[-1])

    @property
    def _is_established(self) -> Tensor:
        """Which designs may be printed: before a stop, the measured and the narrowly known."""
        outcome, scale = self._outcome, self._context.scale
        if self.converged or self._context.wish is not None or outcome is None or scale is None:
            return torch.ones_like(self.evaluated)
        estimate, m = scale.in_units(self.Y), self.Y.shape[-1]
        reach = (outcome.boxes.upper[:, :m] - estimate).maximum(
            estimate - outcome.boxes.lower[:, :m]
        )
        is_known = self.evaluated | (reach <= TRUST.narrow_interval).all(-1)
        return is_known & (self.feasible | self.constraint_tolerance.any())

    @property
    def _beats_ref_point(self) -> Tensor:
        """By its estimates."""
        if self._outcome is None or (scale := self._context.scale) is None:
            return torch.ones_like(self.evaluated)
        return (scale.in_units(self.Y) >= self._outcome.goal.floor[: self.Y.shape[-1]]).all(-1)
