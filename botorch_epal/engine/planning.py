"""Choose measurements for the evaluations that a budget has left."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_epal.engine.analysis import Analysis
from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.prices import Measurements
from botorch_epal.engine.policies.budgeted import finalists
from botorch_epal.engine.policies.shared import num_wishes, with_one_value
from botorch_epal.engine.verdict.forecast import forecast


@dataclass(frozen=True)
class Plan:
    analysis: Analysis
    left: float  # evaluations, besides the pending ones; infinite without a budget
    gaps: Mapping[int, float]  # the certificate after each earlier number of results
    may_give_up: bool = True  # whether another policy may take over from one that seeks a stop

    def designs(self, q: int, X_pending: Tensor) -> Tensor:
        last = self._finalists(q, X_pending)
        others = self._others(len(X_pending)).propose(q - len(last), torch.cat([X_pending, last]))
        return torch.cat([others, last])

    def shared_designs(self, q: int, X_pending: Tensor, shared: Tensor) -> Tensor:
        """The same with one value of the inputs `shared`."""
        count = q if q >= self.left else num_wishes(q)
        # The further wishes must not count against the budget.
        wished = replace(self, left=self.left + count - q).designs(count, X_pending)
        if not len(wished):
            return wished
        return with_one_value(self.analysis.certificate, wished, q, shared, X_pending)

    def measurements(self, q: int, pending: Measurements) -> Measurements:
        """A finalist gets the outputs that it lacks at the target."""
        assert (priced := self.analysis.problem.measurements) is not None
        X = self._finalists(q, priced.prices.at_target(pending.X))
        last = Measurements(X, priced.prices.outputs(priced.to_complete(X)))
        if len(last) == q:
            return last
        others = self._others(len(pending))
        first = others.measurements(q - len(last), Measurements.cat([pending, last]))
        return Measurements.cat([first, last])

    def _finalists(self, q: int, X_pending: Tensor) -> Tensor:
        """The last few evaluations, or the whole of the last batch, unless a stop is at hand."""
        budget = self.analysis.problem.num_results + len(X_pending) + self.left
        last = min(EFFORT.finalists, budget // EFFORT.evaluations_per_finalist)
        count = q if q >= self.left else q - max(self.left - last, 0)
        if count <= 0 or self.analysis.certificate.is_near_stop and self._can_prove(len(X_pending)):
            return X_pending[:0]
        return finalists(self.analysis.certificate, int(count), X_pending)

    def _others(self, num_pending: int) -> Analysis:
        keeps_on = not self.may_give_up or self._can_prove(num_pending)
        return self.analysis if keeps_on else self.analysis.without_proof()

    def _can_prove(self, num_pending: int) -> bool:
        """Whether a stop has a fair chance of coming within the budget."""
        certificate, left = self.analysis.certificate, self.left + num_pending
        if left == float("inf") or not self.analysis.method.has_forecast:
            return True
        n = self.analysis.problem.num_results
        if not certificate.is_near_stop:
            return forecast(n, certificate.gap, self.gaps).median <= EFFORT.proof_reach * left
        # The checks of a stop take a few results, counted from when the certificate came near.
        latest = sorted(self.gaps, reverse=True)
        near = itertools.takewhile(lambda count: self.gaps[count] <= TRUST.audit_slack, latest)
        return n + left - min(near, default=n) >= TRUST.audit_probes
