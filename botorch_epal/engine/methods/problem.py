"""What the methods are given, and what they give back."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import IntEnum, StrEnum
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.criteria import Criteria
from botorch_epal.engine.methods.dominance import pareto_front
from botorch_epal.engine.methods.prices import MeasurementLog
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.region import Region
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.caveat import Caveat
from botorch_epal.engine.utils.tensors import RowIndex, TensorTable, rows_in


class Status(StrEnum):
    """Why a run ended, or that it has not."""

    running = "running"
    converged = "converged"
    max_evals = "max_evals"
    max_cells = "max_cells"
    infeasible = "infeasible"


class CellStatus(IntEnum):
    undecided = 0
    pareto = 1
    discarded = 2
    failed = 3


@dataclass(frozen=True)
class PosedProblem:
    space: Box
    surrogate: Surrogate
    criteria: Criteria
    region: Region
    X_measured: Tensor  # distinct legal designs that have a result, at the target and complete
    X_exhausted: Tensor  # those that another measurement would say nothing about
    epsilon: Tensor | None  # m
    tolerance: Tensor | None  # one for each constraint
    delta: float
    max_depth: int | None
    max_cells: int
    seed: int
    num_results: int
    num_successes: int  # those that did not fail
    dtype: torch.dtype  # in which designs leave
    # Only where outputs or fidelities have prices of their own.
    measurements: MeasurementLog | None = None

    def is_measured(self, X: Tensor) -> Tensor:
        return self._measured.holds(X)

    @cached_property
    def _measured(self) -> RowIndex:
        return RowIndex(self.X_measured)

    def may_evaluate(self, X: Tensor, X_pending: Tensor) -> Tensor:
        taken = rows_in(X, torch.cat([self.X_exhausted, X_pending]))
        return ~(taken | self.region.leaves_out(X))

    def with_margin(self) -> PosedProblem:
        """The problem without the designs that are likelier to fail than to work."""
        return replace(self, region=self.region.with_margin())

    def box(self, mean: Tensor, half_width: Tensor) -> tuple[Tensor, Tensor]:
        """The range of the criteria where the outputs are within `mean ± half_width`."""
        observed = self.surrogate.observed
        return self.criteria.box(observed(mean - half_width), observed(mean + half_width))


@dataclass(frozen=True)
class Goal:
    """The methods divide criteria by `unit`, so that ε and the tolerances are all 1."""

    m: int
    unit: Tensor  # c: ε, then the constraints' tolerances
    floor: Tensor  # c, in those units: a design below it anywhere is of no interest
    slopes: Tensor  # k x c, in those units

    @staticmethod
    def of(problem: PosedProblem, mean: Tensor, std: Tensor) -> Goal:
        """Fill in defaults from the posterior at designs that span the space."""
        m, Y = problem.criteria.num_objectives, problem.surrogate.observed(mean)
        values = problem.criteria(Y).nan_to_num(0.0)
        floor = torch.zeros_like(values[0])
        floor[:m] = -math.inf if problem.region.ref_point is None else problem.region.ref_point
        spread = values.amax(0) - values.amin(0)
        lower, upper = problem.box(mean, std)
        # A criterion that the model takes for constant has no range, so its size stands in.
        is_constant = spread <= 1e-6 * (upper - lower).amax(0)
        spread = torch.where(is_constant, values.abs().amax(0).clamp_min(1), spread)
        epsilon, tolerance = problem.epsilon, problem.tolerance
        if epsilon is None:
            wanted = (values >= floor).all(-1)
            front = pareto_front((values[wanted] if wanted.any() else values)[:, :m])
            # A front that is nearly one point would give an ε of nearly 0. With one objective it
            # always is, and ε is 1% of the range over the space.
            least = spread[:m] * (0.02 if m > 1 else 0.2)
            epsilon = TRUST.default_epsilon * (front.amax(0) - front.amin(0)).maximum(least)
        if tolerance is None:
            # For a linear constraint the two ranges agree. A steep one is flatter at its boundary.
            near = 8 * values[:, m:].abs().quantile(0.25, dim=0) if len(spread) > m else spread[m:]
            tolerance = TRUST.default_tolerance * near.clamp(1e-4 * spread[m:], spread[m:])
        unit = torch.cat([epsilon, tolerance])
        return Goal(m, unit, floor / unit, problem.criteria.slopes(Y) / unit)

    def is_feasible(self, lower: Tensor) -> Tensor:
        """Confidently feasible, within the tolerance."""
        return (lower[..., self.m :] >= -1).all(-1)

    def is_excluded(self, upper: Tensor) -> Tensor:
        """Confidently infeasible, or short of the reference point."""
        return (upper < self.floor).any(-1)

    def is_infeasible(self, upper: Tensor) -> Tensor:
        return (upper[..., self.m :] < 0).any(-1)

    def open_sides(self, lower: Tensor, upper: Tensor) -> Tensor:
        """The sides of boxes. A constraint's counts only while its feasibility is in doubt."""
        sides, m = upper - lower, self.m
        return torch.cat([sides[..., :m], sides[..., m:] * (lower[..., m:] < -1)], dim=-1)


@dataclass(frozen=True)
class Boxes(TensorTable):
    """Designs with the range of their criteria, in the goal's units."""

    X: Tensor
    lower: Tensor
    upper: Tensor


@dataclass(frozen=True)
class Outcome:
    boxes: Boxes  # of the designs to return
    gap: float  # the certificate, in units of ε
    goal: Goal
    cell_low: Tensor
    cell_high: Tensor
    cell_status: Tensor
    shortlister: Shortlister
    caveats: list[Caveat]
    estimate: Tensor | None = None  # of their criteria, if not those of the posterior mean
    errors: Tensor | None = None  # theirs on each sample path, if any were drawn


class Judged(NamedTuple):
    gap: float
    errors: Tensor | None = None  # on each sample path, if any were drawn


class Shortlister(Protocol):
    """Certifies subsets of the returned designs."""

    def judge(self, boxes: Boxes) -> Judged:
        """What is certified of these designs."""

    def shortlist(
        self, boxes: Boxes, gap: float, penalty: Tensor, n: int | None
    ) -> tuple[Tensor, Judged]:
        """A mask of a few of the designs, whose own gap is `gap`, and what is certified of those.

        `penalty` is from 0 to 1, and says which designs to avoid where there is room to.

        They are the best `n`, or else few that keep within the larger of that gap and 1.
        """
