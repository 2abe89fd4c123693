"""The one stopping rule. It reads a model and the ordered data, and keeps nothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_epal.caveat import Caveat, Kind
from botorch_epal.methods.problem import Problem, Status, Step
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.verdict import checks

# A surprise delays a stop, but not for ever: once the certificate has held for this many rows, the
# run ends with a caveat.
PATIENCE = 10


@dataclass(frozen=True)
class Verdict:
    """Whether a model has earned the trust that a stop puts in it."""

    problem: Problem
    step: Step
    X: Tensor  # the rows that have a result, in order
    Y: Tensor
    num_initial: int
    method: Callable[[Problem], Step]
    # The model of the first so many rows, where it can be built again.
    rebuild: Callable[[int], Surrogate] | None = None

    @cached_property
    def allows_stop(self) -> bool:
        """If the method asks for one."""
        if self.problem.space.is_exhausted_by(torch.cat([self.X, self.problem.region.failures.X])):
            return True
        if self._is_tested and (self._is_calm or self._has_long_held):
            return True
        # Exact results can leave nothing to measure, and so nothing to test the model with.
        return len(self.problem.X_exhausted) > 0 and not len(self.step.propose(1, self.X[:0]))

    @cached_property
    def status(self) -> Status:
        may_end = self.step.is_near_stop and self.allows_stop
        return self.step.status if may_end else Status.running

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        return self.step.propose(q, X_pending)

    def caveats(self) -> list[Caveat]:
        found = []
        if not self._is_tested:
            text = "The model has not been tested by enough data, so its certificate can't be"
            found.append(Caveat(Kind.untested, f"{text} trusted yet."))
        if self._is_tested and not self._is_calm:
            found.append(_failed_check("its latest predictions", self._latest_errors))
        elif checks.has_outlier(left_out := self.problem.surrogate.residuals()):
            found.append(_failed_check("leave-one-out predictions", left_out))
        return found

    @cached_property
    def _is_tested(self) -> bool:
        space = self.problem.space
        if not len(self.X):
            # Formulas need no data. Any other model without data is only a prior.
            return bool((self.problem.surrogate.predict(space.sample(8, 0))[1] < 1e-100).all())
        is_enough = len(self.X) >= self.num_initial + checks.MIN_CHECKS
        return is_enough or space.is_exhausted_by(self.X)

    @property
    def _is_calm(self) -> bool:
        return not checks.is_surprising(self._latest_errors)

    @cached_property
    def _latest_errors(self) -> Tensor:
        surrogate, start = self.problem.surrogate, len(self.X) - checks.MIN_CHECKS
        if surrogate.is_exact or self.rebuild is None or start < 2:
            return surrogate.forecast_errors(checks.MIN_CHECKS)
        return checks.errors_of(self.rebuild(start), self.X[start:], self.Y[start:])

    @property
    def _has_long_held(self) -> bool:
        start = len(self.X) - PATIENCE
        return start >= self.num_initial and self.method(self._before(start)).is_near_stop

    def _before(self, start: int) -> Problem:
        """The problem as it stood before that row, under today's hyperparameters."""
        earlier = self.problem.surrogate.without(self.X[start:], ~self.Y[start:].isnan())
        return replace(self.problem, surrogate=earlier)


def _failed_check(predictions: str, z: Tensor) -> Caveat:
    return Caveat(
        Kind.failed_check,
        f"The model fails its checks: {predictions} were off by up to {float(z.abs().max()):.1f} "
        "standard deviations, so the promise may not hold. Check noise_std, transform a skewed "
        "objective, or use a rougher kernel.",
    )
