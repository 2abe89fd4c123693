"""The one stopping rule. It reads a model and the ordered data, and keeps nothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy import stats
from torch import Tensor

from botorch_epal.methods.band.step import PosteriorStep
from botorch_epal.methods.paths.step import PathsStep
from botorch_epal.methods.problem import Problem, Status, Step
from botorch_epal.methods.score import Score
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.utils.caveat import Caveat, Kind
from botorch_epal.utils.tensors import like
from botorch_epal.verdict import checks
from botorch_epal.verdict.audit import Audit, farthest

# A surprise delays a stop, but not for ever: once the certificate has held for this many rows, the
# run ends with a caveat.
PATIENCE = 10
# Where the audit began, the certificate must have been within this multiple of ε.
AUDIT_SLACK = 1.5
# An output that has never varied is taken for constant after this many results for each input.
RESULTS_TO_CONSTANT = 10
# The band, in deviations, whose gaps stand in for those of paths in a smooth score.
PATHS_REACH = 3.0


@dataclass(frozen=True)
class Verdict:
    """Whether a model has earned the trust that a stop puts in it."""

    problem: Problem
    step: Step
    X: Tensor  # the rows that have a result, in order
    Y: Tensor
    noise: Tensor  # k: the outputs' typical noise variances where they are known, else 0
    num_initial: int
    method: Callable[[Problem], Step]
    # The model of the first so many rows, where it can be built again.
    rebuild: Callable[[int], Surrogate] | None = None

    @cached_property
    def allows_stop(self) -> bool:
        """If the method asks for one."""
        if self._has_tried_all:
            return True
        is_trusted = self._is_tested and not self._must_explore and self._is_audited
        if is_trusted and (self._is_calm or self._has_long_held):
            return True
        # Exact results can leave nothing to measure, and so nothing to test the model with.
        return len(self.problem.X_exhausted) > 0 and not len(self.step.propose(1, self.X[:0]))

    @cached_property
    def status(self) -> Status:
        may_end = self.step.is_near_stop and self.allows_stop
        return self.step.status if may_end else Status.running

    def propose(self, q: int, X_pending: Tensor, by_score: bool = False) -> Tensor:
        """The method's designs, unless it would stop and the model has yet to earn that.

        Once the certificate holds, or throughout if `by_score`, they also serve the measured front.
        """
        X = X_pending[:0]
        if self._must_explore and self.step.is_near_stop:
            X = farthest(self.problem, self.X, q, X_pending)
        elif self.audit_due is not None:
            X = self.audit_due.probes(q, X_pending)
        elif by_score or (isinstance(self.step, PathsStep) and self.status == Status.converged):
            X = self._score.best(self._search.candidates, q, X_pending)
        if len(X) == q:
            return X
        return torch.cat([X, self.step.propose(q - len(X), torch.cat([X_pending, X]))])

    def batch_score(self, X_pending: Tensor) -> Callable[[Tensor], Tensor]:
        """The same choice as a smooth function from `b x q x d` to `b`."""
        audit = self.audit_due
        return self._score.given(X_pending) if audit is None else audit.batch_score(X_pending)

    @cached_property
    def _score(self) -> Score:
        step, b = self._search, None
        if isinstance(step, PosteriorStep):
            b = step.b
        elif self.status != Status.converged:
            b = PATHS_REACH
        return Score.of(self.problem, step.goal, step.candidates, b)

    @cached_property
    def _search(self) -> PathsStep | PosteriorStep:
        """The paper's method keeps no points, so it borrows the band's."""
        if isinstance(self.step, PathsStep | PosteriorStep):
            return self.step
        return PosteriorStep(self.problem)

    @property
    def audit_due(self) -> Audit | None:
        is_due = (
            isinstance(self.step, PathsStep) and self.step.is_near_stop and not self._is_audited
        )
        return self._audit if is_due else None

    def caveats(self) -> list[Caveat]:
        found = []
        if not self._is_tested:
            text = "The model has not been tested by enough data, so its certificate can't be"
            found.append(Caveat(Kind.untested, f"{text} trusted yet."))
        elif not self._is_audited:
            text = "The certificate is unaudited: no recent results probe where the model only"
            found.append(Caveat(Kind.unaudited, f"{text} extrapolates, so it may be too small."))
        if self._constant_outputs and not self._has_tried_all:
            names = [
                self.problem.labels.output(j, self.Y.shape[-1]) for j in self._constant_outputs
            ]
            text = (
                f"Outputs {names} have not varied in {len(self.X)} results. The "
                "promise takes them for constant, and is void if they vary anywhere else."
            )
            found.append(Caveat(Kind.constant_output, text))
        if self._is_tested and not self._is_calm:
            found.append(_failed_check("its latest predictions", self._latest_errors))
        elif checks.has_outlier(left_out := torch.cat(self.problem.surrogate.residuals())):
            found.append(_failed_check("leave-one-out predictions", left_out))
        return found

    @cached_property
    def _has_tried_all(self) -> bool:
        problem = self.problem
        return problem.space.is_exhausted_by(torch.cat([self.X, problem.region.failures.X]))

    @cached_property
    def _constant_outputs(self) -> list[int]:
        """Those that the goal may need, and that have varied by no more than their noise."""
        Y, criteria = self.Y, self.problem.criteria
        count = (~Y.isnan()).sum(0)
        scatter = (Y - Y.nanmean(0)).square().nansum(0)
        allowed = like(stats.chi2.isf(checks.FALSE_ALARM, (count - 1).clamp_min(1).tolist()), Y)
        is_flat = scatter <= allowed * self.noise + count * (1e-12 * Y.nanmean(0)).square()
        is_needed = criteria.weight.any(-1) | (criteria.function is not None)
        return (is_flat & is_needed & (count > 1)).nonzero()[:, 0].tolist()

    @property
    def _must_explore(self) -> bool:
        enough = RESULTS_TO_CONSTANT * (self.problem.space.d + 1)
        return len(self.X) < enough and bool(self._constant_outputs)

    @cached_property
    def _audit(self) -> Audit | None:
        """The slack of the other methods' boxes does the work of an audit."""
        if not isinstance(self.step, PathsStep) or len(self.X) < 2 or self._has_tried_all:
            return None
        return Audit(self.problem, self.step.goal, self.X, self.Y, self.step.known_designs)

    @cached_property
    def _is_audited(self) -> bool:
        if self._audit is None or not isinstance(self.step, PathsStep):
            return True
        if not self.step.is_near_stop or (back := self._audit.start) is None:
            return False
        return not back or self.step.held_under(self._before(len(self.X) - back), AUDIT_SLACK)

    @cached_property
    def _is_tested(self) -> bool:
        space = self.problem.space
        if not len(self.X):
            # Formulas need no data. Any other model without data is only a prior.
            return bool((self.problem.surrogate.predict(space.sample(8, 0))[1] < 1e-100).all())
        is_enough = len(self.X) >= self.num_initial + checks.MIN_CHECKS
        return is_enough or self._has_tried_all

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
        return (
            start >= self.num_initial
            and self.method(replace(self.problem, surrogate=self._before(start))).is_near_stop
        )

    def _before(self, start: int) -> Surrogate:
        """The model as it stood before that row, under today's hyperparameters."""
        return self.problem.surrogate.without(self.X[start:], ~self.Y[start:].isnan())


def _failed_check(predictions: str, z: Tensor) -> Caveat:
    return Caveat(
        Kind.failed_check,
        f"The model fails its checks: {predictions} were off by up to {float(z.abs().max()):.1f} "
        "standard deviations, so the promise may not hold. Check noise_std, transform a skewed "
        "objective, or use a rougher kernel.",
    )
