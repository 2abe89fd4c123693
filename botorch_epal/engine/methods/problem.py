"""What the methods are given, and what they give back."""

from __future__ import annotations

import math
from collections.abc import Callable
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
    max_designs = "max_designs"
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
    # For each constraint: the slack between designs that may be returned and those that the
    # promise is about, or NaN for its default. Then, in those units, the least slack of the latter.
    leeway: Tensor
    least_slack: Tensor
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

    def as_proposed(self, X: Tensor) -> Tensor:
        """With the digits that designs leave with. A measured one stays as it was told."""
        rounded = self.space.weighable(X := X.to(self.dtype).double())
        return X if rounded is X else X.where(self.is_measured(X).unsqueeze(-1), rounded)

    def expected(self, X: Tensor) -> Tensor:
        """`n x c`: the criteria at the posterior mean."""
        return self.criteria.of_paths(self.surrogate.observed(self.surrogate.expected(X)))

    def may_evaluate(self, X: Tensor, X_pending: Tensor) -> Tensor:
        taken = rows_in(X, torch.cat([self.X_exhausted, X_pending]))
        return ~(taken | self.region.leaves_out(X))

    def with_units(self, goal: Goal) -> PosedProblem:
        """With no default left open."""
        return replace(self, epsilon=goal.unit[: goal.m], leeway=goal.unit[goal.m :])

    def with_margin(self) -> PosedProblem:
        """The problem without the designs that are likelier to fail than to work."""
        return replace(self, region=self.region.with_margin())

    def box(self, mean: Tensor, half_width: Tensor) -> tuple[Tensor, Tensor]:
        """The range of the criteria where the outputs are within `mean ± half_width`."""
        observed = self.surrogate.observed
        return self.criteria.box(observed(mean - half_width), observed(mean + half_width))


@dataclass(frozen=True)
class Goal:
    """The methods divide criteria by `unit`, so that ε and each constraint's leeway are all 1.

    The promise is about designs whose slacks reach `floor`, and a returned design's slacks reach 1
    less. So a floor of 1 makes the leeway a *margin*, and a floor of 0 makes it a *tolerance*. A
    *flag* is never above 0, so it has a floor below that.
    """

    m: int
    unit: Tensor  # c: ε, then the constraints' leeways
    floor: Tensor  # c, in those units: a design below it anywhere is of no interest
    slopes: Tensor  # k x c, in those units

    @staticmethod
    def of(problem: PosedProblem, mean: Tensor, std: Tensor, spanning: int | None = None) -> Goal:
        """Fill in defaults from the posterior at designs, of which the first span the space."""
        m, Y = problem.criteria.num_objectives, problem.surrogate.observed(mean)
        values = problem.criteria(Y).nan_to_num(0.0)
        floor = torch.zeros_like(values[0])
        floor[:m] = -math.inf if problem.region.ref_point is None else problem.region.ref_point
        spread = values.amax(0) - values.amin(0)
        lower, upper = problem.box(mean, std)
        # A criterion that the model takes for constant has no range, so its size stands in.
        is_constant = spread <= 1e-6 * (upper - lower).amax(0)
        spread = torch.where(is_constant, values.abs().amax(0).clamp_min(1), spread)
        if (epsilon := problem.epsilon) is None:
            wanted = (values >= floor).all(-1)
            front = pareto_front((values[wanted] if wanted.any() else values)[:, :m])
            # A front that is nearly one point would give an ε of nearly 0. With one objective it
            # always is, and ε is 1% of the range over the space.
            least = spread[:m] * (0.02 if m > 1 else 0.2)
            epsilon = TRUST.default_epsilon * (front.amax(0) - front.amin(0)).maximum(least)
        leeway = problem.leeway
        if len(leeway):
            default = _default_leeway(values[:, m:], spread[m:], spanning)
            leeway = default.where(leeway.isnan(), leeway)
        unit = torch.cat([epsilon, leeway])
        floor = torch.cat([floor[:m] / epsilon, problem.least_slack])
        return Goal(m, unit, floor, problem.criteria.slopes(Y) / unit)

    @cached_property
    def returnable(self) -> Tensor:
        """The least slacks of a returned design. A known one may be at its limit, to rounding."""
        return self.floor[self.m :] - 1 - 1e-9

    @cached_property
    def met(self) -> Tensor:
        """The least slacks of a returned design that needs no tolerance."""
        return self.returnable + (self.floor[self.m :] == 0)

    def without_margins(self) -> Goal:
        """Until a design can be returned, every feasible one is of interest."""
        objectives, constraints = self.floor.tensor_split([self.m])
        return replace(self, floor=torch.cat([objectives, constraints.clamp_max(0)]))

    def is_feasible(self, lower: Tensor) -> Tensor:
        """Confidently feasible, within any tolerance."""
        return (lower[..., self.m :] >= self.returnable).all(-1)

    def needs_no_tolerance(self, lower: Tensor) -> Tensor:
        return (lower[..., self.m :] >= self.met).all(-1)

    def is_excluded(self, upper: Tensor) -> Tensor:
        """Confidently short of a constraint with its margin, or of the reference point."""
        return (upper < self.floor).any(-1)

    def is_infeasible(self, upper: Tensor) -> Tensor:
        return (upper[..., self.m :] < self.floor[self.m :].clamp_max(0)).any(-1)

    def open_sides(self, lower: Tensor, upper: Tensor) -> Tensor:
        """The sides of boxes. A constraint's counts only while its feasibility is in doubt."""
        sides, m = upper - lower, self.m
        is_open = lower[..., m:] < self.returnable
        return torch.cat([sides[..., :m], sides[..., m:] * is_open], dim=-1)


def _default_leeway(slacks: Tensor, spread: Tensor, spanning: int | None) -> Tensor:
    """Small beside a constraint's values near its boundary, and beside the slack that it allows."""
    # For a linear constraint the two ranges agree. A steep one is flatter at its boundary.
    near = (8 * slacks[:spanning].abs().quantile(0.25, dim=0)).minimum(spread)
    deepest = (slacks * (slacks >= 0).all(-1, keepdim=True)).amax(0)
    inside = (TRUST.margin_of_slack * deepest).where(deepest > 0, math.inf)
    return (TRUST.default_margin * near).minimum(inside).maximum(1e-7 * spread)


@dataclass(frozen=True)
class Boxes(TensorTable):
    """Designs with the range of their criteria, in the goal's units."""

    X: Tensor
    lower: Tensor
    upper: Tensor


class Tiling(NamedTuple):
    """The cells' corners, and each one's `CellStatus`."""

    low: Tensor
    high: Tensor
    status: Tensor


@dataclass(frozen=True)
class Outcome:
    boxes: Boxes  # of the designs to return
    gap: float  # the certificate, in units of ε
    goal: Goal
    tiling: Callable[[], Tiling]  # few users look at it, so it is worked out when they do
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
