"""The checks that a model must pass before its certificate may end a run.

A guard reads the model and the ordered results, and keeps nothing. It passes, or it waits and may
name designs to measure, or it can't tell and passes with a caveat.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy import stats
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.surrogates import checks
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.caveat import Caveat, Kind
from botorch_epal.engine.utils.tensors import like
from botorch_epal.engine.verdict.audit import Audit, farthest


@dataclass(frozen=True)
class Evidence:
    """A certificate, and the results that it rests on."""

    certificate: Certificate
    X: Tensor  # the designs that have a result, in order
    Y: Tensor
    noise: Tensor  # k: the outputs' typical noise variances where they are known, else 0
    num_initial: int
    group: Tensor | None = None  # k: the outputs that are checked, if others are measured apart

    @cached_property
    def has_tried_all(self) -> bool:
        problem = self.certificate.problem
        return problem.space.is_exhausted_by(torch.cat([self.X, problem.region.failures.X]))

    def model_before(self, start: int) -> Surrogate:
        """The model as it stood before that result, under today's hyperparameters."""
        return self.certificate.problem.surrogate.without(self.X[start:], ~self.Y[start:].isnan())


class Guard:
    """One that always passes. Each of the others overrides what it needs to."""

    waits_for = ""  # what a run is doing while this guard holds up its stop

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.certificate = evidence, evidence.certificate
        self.problem, self.goal = self.certificate.problem, self.certificate.goal

    @cached_property
    def passes(self) -> bool:
        return True

    def designs(self, q: int, X_pending: Tensor) -> Tensor:
        """Up to `q` designs that it wants measured while it waits."""
        return X_pending[:0]

    def score(self, X_pending: Tensor) -> Callable[[Tensor], Tensor] | None:
        """The same wish as a smooth function, if it has one."""
        return None

    def caveats(self) -> list[Caveat]:
        return []


class EnoughResults(Guard):
    """A model must have predicted a few results that it did not start from."""

    waits_for = "testing the model on a few more results"

    @cached_property
    def passes(self) -> bool:
        evidence, problem = self.evidence, self.problem
        if not len(evidence.X):
            # Formulas need no data. Any other model without data is only a prior.
            return bool((problem.surrogate.predict(problem.space.sample(8, 0))[1] < 1e-100).all())
        return (
            len(evidence.X) >= evidence.num_initial + TRUST.checked_results
            or evidence.has_tried_all
        )

    def caveats(self) -> list[Caveat]:
        text = "The model has not been tested by enough data, so what it says can't be trusted yet."
        return [] if self.passes else [Caveat(Kind.untested, text)]


class OutputsVary(Guard):
    """An output that has not varied yet may vary elsewhere, so the space is explored first.

    One result that differs from all the others is too little to learn its shape from.
    """

    waits_for = "exploring, since an output has hardly varied yet"

    @cached_property
    def passes(self) -> bool:
        is_explored = len(self.evidence.X) >= TRUST.results_to_constant * (self.problem.space.d + 1)
        if is_explored or not len(Y := self.evidence.Y):
            return True
        distance = (Y - Y.nanmean(0)).abs().nan_to_num(0.0)
        return not self._flat_outputs(Y.scatter(0, distance.argmax(0, keepdim=True), torch.nan))

    def designs(self, q: int, X_pending: Tensor) -> Tensor:
        return farthest(self.problem, self.evidence.X, q, X_pending)

    def caveats(self) -> list[Caveat]:
        if not (constant := self._flat_outputs(self.evidence.Y)) or self.evidence.has_tried_all:
            return []
        text = (
            f"The results of {{outputs}} have not varied in {len(self.evidence.Y)} trials. The "
            "promise takes them for constant, and is void if they vary anywhere else."
        )
        return [Caveat(Kind.constant_output, text, tuple(constant))]

    def _flat_outputs(self, Y: Tensor) -> list[int]:
        """Those that the goal may need, and that have varied by no more than their noise."""
        criteria, count = self.problem.criteria, (~Y.isnan()).sum(0)
        scatter = (Y - Y.nanmean(0)).square().nansum(0)
        allowed = like(stats.chi2.isf(TRUST.false_alarm, (count - 1).clamp_min(1).tolist()), Y)
        is_flat = scatter <= allowed * self.evidence.noise + count * (1e-12 * Y.nanmean(0)).square()
        found = (is_flat & criteria.needed & (count > 1)).nonzero()[:, 0].tolist()
        return [j for j in found if not self.problem.surrogate.is_input[j]]


class Audited(Guard):
    """Sample paths have no slack, so results must probe where the model only extrapolates."""

    waits_for = "checking places where the model only extrapolates"

    @cached_property
    def passes(self) -> bool:
        evidence = self.evidence
        if len(evidence.X) < 2 or evidence.has_tried_all:
            return True
        if not self.certificate.is_near_stop or (back := self._audit.start) is None:
            return False
        return not back or self.certificate.held_under(
            evidence.model_before(len(evidence.X) - back), TRUST.audit_slack
        )

    def designs(self, q: int, X_pending: Tensor) -> Tensor:
        return self._audit.probes(q, X_pending)

    def score(self, X_pending: Tensor) -> Callable[[Tensor], Tensor]:
        return self._audit.batch_score(X_pending)

    def caveats(self) -> list[Caveat]:
        text = (
            "The model is unaudited: no recent trial has tested it where it only extrapolates, so "
            "it may be too sure of itself."
        )
        is_untested = not EnoughResults(self.evidence).passes  # which has a caveat of its own
        return [] if self.passes or is_untested else [Caveat(Kind.unaudited, text)]

    @cached_property
    def _audit(self) -> Audit:
        X, Y = self.evidence.X, self.evidence.Y
        return Audit(self.problem, self.goal, X, Y, self.certificate.known_designs)


class NoSurprise(Guard):
    """The latest results must agree with what the model predicted for them."""

    waits_for = "waiting for the model to predict well again after a surprise"

    @cached_property
    def passes(self) -> bool:
        return not checks.is_surprising(self._latest_errors) or self._has_long_held

    def caveats(self) -> list[Caveat]:
        surrogate = self.problem.surrogate
        is_tested = len(self.evidence.X) >= self.evidence.num_initial + TRUST.checked_results
        if is_tested and checks.is_surprising(self._latest_errors):
            return [self._failed_check()]
        if checks.has_outlier(left_out := torch.cat(surrogate.residuals())):
            text = (
                "The function is rougher in places than the model expects: one result is "
                f"{float(left_out.abs().max()):.1f} standard deviations from what the others "
                "predict. Designs that were not measured may hold such surprises too."
            )
            return [Caveat(Kind.rough_function, text)]
        text = (
            "The model was not checked against its data, since only an exact Gaussian process can "
            "be. The promise holds only if you have validated it yourself."
        )
        return [] if surrogate.is_checked else [Caveat(Kind.unchecked, text)]

    def _failed_check(self) -> Caveat:
        worst, place = self._latest_errors.abs().max(0)
        outputs = tuple((self._tested or [])[int(place) // TRUST.checked_results :][:1])
        what = "its latest predictions of {outputs}" if outputs else "its latest predictions"
        text = (
            f"The model fails its checks: {what} were off by up to {float(worst):.1f} standard "
            "deviations, so the promise may not hold."
        )
        return Caveat(Kind.failed_check, text, outputs)

    @cached_property
    def _latest_errors(self) -> Tensor:
        if (tested := self._tested) is None:
            return self._all_errors
        rows = like([self._modelled.index(j) for j in tested], self._all_errors).long()
        return self._all_errors.view(-1, TRUST.checked_results)[rows].flatten()

    @cached_property
    def _tested(self) -> list[int] | None:
        """Errors come output by output, so they can be told apart if every output has its share."""
        if len(self._all_errors) != TRUST.checked_results * len(self._modelled):
            return None
        is_own = None if self.evidence.group is None else self.evidence.group.tolist()
        return [j for j in self._modelled if is_own is None or is_own[j]]

    @cached_property
    def _all_errors(self) -> Tensor:
        return self.problem.surrogate.forecast_errors(TRUST.checked_results)

    @property
    def _modelled(self) -> list[int]:
        return [j for j, flag in enumerate(self.problem.surrogate.is_input) if not flag]

    @property
    def _has_long_held(self) -> bool:
        evidence, start = self.evidence, len(self.evidence.X) - TRUST.patience
        if start < evidence.num_initial or not self.problem.surrogate.has_prefix_posterior:
            return False
        return self.certificate.under(evidence.model_before(start)).is_near_stop


class Averaged(Guard):
    """Sample paths from one setting of the hyperparameters understate the doubt."""

    def caveats(self) -> list[Caveat]:
        if not self.problem.surrogate.is_single_fit or self.evidence.has_tried_all:
            return []
        text = (
            "The certificate rests on a single fit of the hyperparameters, which stops falsely "
            "more often than δ unless they are known. The default model averages over them up to "
            "2,000 results, or more on a GPU."
        )
        return [Caveat(Kind.single_fit, text)]
