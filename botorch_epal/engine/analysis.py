"""From a model and its data to a verdict and the next designs, in the same way for every way in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.one_design import in_all_objectives, only_design
from botorch_epal.engine.methods.paths.certificate import errors_on_paths
from botorch_epal.engine.methods.preference import Focus, Preference
from botorch_epal.engine.methods.prices import Measurements
from botorch_epal.engine.methods.problem import Boxes, Outcome, PosedProblem, Status
from botorch_epal.engine.methods.ranges import Ranges
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.policies.appraisal import Appraisal
from botorch_epal.engine.policies.budgeted import WidestHole
from botorch_epal.engine.policies.policy import Policy
from botorch_epal.engine.registry import METHODS, Method
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.surrogates.risk import Risk
from botorch_epal.engine.verdict.guards import Evidence, Guard
from botorch_epal.engine.verdict.stopping import decide

# While a stop waits for a check, what a score loses at the far end of a fidelity's range.
TO_TARGET = 100.0
MAX_WISHED = 16


@dataclass(frozen=True)
class Analysis:
    """One step of a method. Each part is computed when first needed."""

    method: Method
    problem: PosedProblem
    data: Observations
    num_initial: int
    policy_type: type[Policy]
    memory: Any = None  # what the last step's certificate left
    preference: Preference | None = None  # without one, the whole front is wanted
    seeks_proof: bool = True  # otherwise no guard and no failed check has a say in the proposals

    @cached_property
    def focus(self) -> Focus | None:
        return None if self.preference is None else Focus.of(self.problem, self.preference)

    @property
    def limited(self) -> PosedProblem:
        """The problem in all its objectives, with any limits of the preference as constraints."""
        return self.focus.limited if self.focus else self.problem

    @cached_property
    def certificate(self) -> Certificate:
        return self.method.certifier((self.focus or self).problem, self.memory)

    @property
    def epsilon(self) -> Tensor:
        """`m`: with its default filled in, and as a logarithm where it is a share."""
        goal = self.certificate.goal
        return goal.unit[: goal.m] if self.focus is None else self.focus.worth.epsilon

    @cached_property
    def guards(self) -> list[Guard]:
        return [guard(own) for guard in self.method.guards for own in self._evidence_by_group]

    @cached_property
    def status(self) -> Status:
        return decide(self._evidence, self.guards)

    @cached_property
    def outcome(self) -> Outcome:
        """In all the objectives, whatever the preference."""
        if self.focus is None:
            return self._own_outcome
        return in_all_objectives(self._own_outcome, self.focus, self.certificate)

    @cached_property
    def nearest(self) -> tuple[Boxes, Tensor] | None:
        """If no design can be returned, the measured one that is nearest to being feasible."""
        goal, problem = self.outcome.goal, self.limited
        if len(self.outcome.boxes) or len(goal.unit) == goal.m or not len(problem.X_measured):
            return None
        estimate = Points.at(problem, problem.X_measured).box(problem, goal, 0.0)[0]
        slack = (estimate[:, goal.m :] - goal.returnable).amin(-1)
        return self.certificate.intervals(problem, goal, problem.X_measured[slack.argmax(), None])

    @property
    def ranges(self) -> Ranges:
        return Ranges(self.limited, self.outcome.goal, self.certificate.intervals)

    def as_measured(self, boxes: Boxes, estimate: Tensor) -> tuple[Boxes, Tensor]:
        """Rows of the outcome, with each objective that has a target as its own value."""
        problem = self.limited
        if (targets := problem.criteria.targets) is None:
            return boxes, estimate
        problem = replace(problem, criteria=problem.criteria.as_measured)
        widening = 1.0 if self.focus else TRUST.interval_factor
        own, middle = self.certificate.intervals(problem, self.outcome.goal, boxes.X, widening)
        pairs = ((boxes.lower, own.lower), (boxes.upper, own.upper), (estimate, middle))
        lower, upper, estimate = (old.where(targets.isnan(), new) for old, new in pairs)
        return Boxes(boxes.X, lower, upper), estimate

    @property
    def too_large(self) -> str | None:
        """What to tell a user whose front would take more designs than may be returned."""
        if (needed := self.certificate.designs_needed) is None:
            return None
        size = f"about {float(f'{needed:.1g}'):,.0f}" if needed > 2 * EFFORT.max_designs else "more"
        return (
            f"The front is too large to be proved at this ε. A result has at most "
            f"{EFFORT.max_designs:,} designs, and by the estimates so far it would take {size}. "
            "State prefer to search for one design, or take a larger epsilon."
        )

    @property
    def errors_of(self) -> Callable[[Outcome], Tensor]:
        """The errors on paths of `outcome` or of a part of it, which are worked out if needed."""
        problem = self.certificate.problem
        if self.focus is None:
            return partial(errors_on_paths, problem)
        return partial(_errors_of_only, problem, self._own_outcome)

    @cached_property
    def policy(self) -> Policy:
        return self.policy_type(self.certificate)

    @property
    def waiting(self) -> list[Guard]:
        """The guards that hold up a stop which the certificate would allow."""
        return (
            [guard for guard in self.guards if not guard.passes]
            if self.seeks_proof and self.certificate.is_near_stop
            else []
        )

    @property
    def _heard(self) -> list[Guard]:
        """Those of them that have a say in the next designs."""
        return [] if self.policy.comes_before_proof else self.waiting

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        """What a stop is waiting for, then the policy's designs, then the certificate's."""
        X = X_pending[:0]
        sources = [guard.designs for guard in self._heard]
        seeks_stop = self.policy.seeks_stop and not self.policy.comes_before_proof
        if seeks_stop and self.certificate.is_near_stop and not sources:
            sources.append(self.certificate.repairs)
        for source in (*sources, self.policy.propose, self.certificate.propose):
            if len(X) < q:
                X = torch.cat([X, source(q - len(X), torch.cat([X_pending, X]))])
        return X

    def measurements(self, q: int, pending: Measurements) -> Measurements:
        """Up to `q` designs, each with the source and the outputs that are the best value."""
        assert (priced := self.problem.measurements) is not None
        X_pending = priced.prices.at_target(pending.X)
        if self.waiting:
            return self._for_guards(q, X_pending)
        return self.measurements_at(self.propose(q, X_pending), pending)

    def measurements_at(self, X: Tensor, pending: Measurements) -> Measurements:
        """The best value at each of these designs, which are at the target."""
        if self.waiting or not len(X):
            return Measurements(X, self.outputs_at(X, pending))
        return self._appraisal(pending).best(X)

    def _for_guards(self, q: int, X_pending: Tensor) -> Measurements:
        """A check needs its own outputs at the target."""
        parts, taken = [], X_pending
        for guard in [*self.waiting, None]:
            if left := q + len(X_pending) - len(taken):
                X = self.propose(left, taken) if guard is None else guard.designs(left, taken)
                parts.append(Measurements(X, self._wished_outputs(X, guard or self.waiting[0])))
                taken = torch.cat([taken, X])
        return Measurements.cat(parts)

    def _wished_outputs(self, X: Tensor, guard: Guard) -> Tensor:
        assert (priced := self.problem.measurements) is not None
        lacking = priced.to_complete(X)
        if (group := guard.evidence.group) is None:
            return priced.prices.outputs(lacking)
        own = priced.prices.touched(group[: self.data.Y.shape[-1]]) & ~priced.exhausted(X)
        return priced.prices.outputs(own.where(own.any(-1, keepdim=True), lacking))

    def outputs_at(self, X: Tensor, pending: Measurements) -> Tensor:
        """`n x k`: the outputs to measure at designs whose sources are settled."""
        if not len(X):
            return pending.mask[:0]
        if self.waiting:
            return self._wished_outputs(X, self.waiting[0])
        return self._appraisal(pending).outputs(X)

    def priced_score(
        self, pending: Measurements, X_first: Tensor, outputs: Tensor | None
    ) -> Callable[..., Tensor]:
        """`score` for each unit of cost, of the outputs in a `q x k` mask or else the best ones.

        If only some `outputs` are in question, pending measurements of others are no rivals.
        """
        assert (priced := self.problem.measurements) is not None
        prices, appraisal = priced.prices, self._appraisal(pending)
        scale = (prices.fidelities or self.problem).space.scale
        rivals = pending.X if outputs is None else pending.X[(pending.mask & outputs).any(-1)]
        score = self.score(*map(prices.at_target, (rivals, X_first)))
        is_waiting = bool(self.waiting)

        def per_cost(X: Tensor, mask: Tensor | None = None) -> Tensor:
            designs, own = prices.at_target(X), None if mask is None else mask.repeat(len(X), 1)
            if not is_waiting:
                return score(designs) + appraisal(X.flatten(0, 1), own).view(X.shape[:2]).sum(-1)
            # A check needs the target, and the outputs that a design still lacks there.
            value = score(designs) - TO_TARGET * ((X - designs) / scale).square().sum((1, 2))
            if own is None:
                return value
            lacking = self._wished_outputs(designs.flatten(0, 1), self.waiting[0]) & own
            return value - TO_TARGET * (~lacking.any(-1)).view(X.shape[:2]).sum(-1)

        return per_cost

    def score(self, X_pending: Tensor, X_first: Tensor) -> Callable[[Tensor], Tensor]:
        """The same choice as a smooth function from `b x q x d` to `b`.

        `X_first` holds an optimiser's first designs, which show the inputs that it keeps fixed.
        """
        for guard in self._heard:
            if (wish := guard.score(X_pending)) is not None:
                return wish
        # A perturbed design's risk is settled by measuring elsewhere, which no score of it shows.
        is_robust = isinstance(self.problem.criteria.derived, Risk) and self.policy.seeks_stop
        if (
            is_robust
            and self.certificate.gap <= EFFORT.closing_gap
            and self.status == Status.running
        ):
            return partial(_nearness, self.problem.space.scale, self.propose(MAX_WISHED, X_pending))
        score, space = self.policy.score.given(X_pending), self.problem.space
        is_held = (X_first == X_first[0]).all(0)
        if not is_held.all() and (is_held & (space.high > space.low)).any():
            return score.in_slice(self.certificate.candidates, is_held, X_first[0]).ready()
        return score.ready()

    def for_picks(self) -> Analysis:
        """The same ε with nothing worked out, under a method that can answer any preference."""
        problem = replace(self.problem, epsilon=self.epsilon)
        method = METHODS[self.method.picks_by] if self.method.picks_by else self.method
        return replace(self, method=method, problem=problem, memory=None)

    def without_proof(self, policy_type: type[Policy] = WidestHole) -> Analysis:
        """The same step, for spending evaluations on the designs that will be returned."""
        other = replace(self, policy_type=policy_type, seeks_proof=False)
        vars(other).update(focus=self.focus, certificate=self.certificate)
        return other

    def within(self, space: Box) -> Analysis:
        """The same model and goal in a part of the space, for choosing designs there."""
        problem = self.certificate.problem.with_units(self.certificate.goal)
        X_measured = problem.X_measured[space.contains(problem.X_measured)]
        part = replace(problem, space=space, X_measured=X_measured)
        return replace(self, problem=part, memory=None, preference=None)

    def _appraisal(self, pending: Measurements) -> Appraisal:
        certificate, is_measured = self.certificate, not self.policy.seeks_stop
        return Appraisal(
            certificate.problem, certificate.goal, certificate.candidates, pending, is_measured
        )

    @cached_property
    def _own_outcome(self) -> Outcome:
        if self.focus is not None:
            return only_design(self.certificate.outcome(), self.problem)
        return self.certificate.early_outcome() if self.waiting else self.certificate.outcome()

    @cached_property
    def _evidence(self) -> Evidence:
        """The results that have all their outputs at the target."""
        return self._evidence_from(
            self.data if (priced := self.problem.measurements) is None else priced.complete[0]
        )

    @cached_property
    def _evidence_by_group(self) -> list[Evidence]:
        """The same for each group of outputs, the cheapest first."""
        if (priced := self.problem.measurements) is None or len(priced.prices.groups) == 1:
            return [self._evidence]
        order, found = priced.prices.costs.argsort(stable=True), []
        for group in priced.prices.groups[order][priced.is_needed[order]]:
            evidence = self._evidence_from(priced.of_group(group))
            found.append(
                replace(evidence, group=pad(group, (0, evidence.Y.shape[-1] - len(group))))
            )
        return found

    def _evidence_from(self, data: Observations) -> Evidence:
        usable = data.successes
        Y = self.problem.criteria.outputs(usable.X, usable.Y)
        noise = pad(usable.Yvar.nanmean(0).nan_to_num(0.0), (0, Y.shape[-1] - usable.Y.shape[-1]))
        return Evidence(self.certificate, usable.X, Y, noise, self.num_initial)


def _errors_of_only(problem: PosedProblem, outcome: Outcome, _: Outcome) -> Tensor:
    return errors_on_paths(problem, outcome)


def _nearness(scale: Tensor, targets: Tensor, X: Tensor) -> Tensor:
    """`b x q x d` to `b`: highest where the designs are the targets in turn, and else far apart."""
    squared = ((X[:, : len(targets)] - targets[: X.shape[1]]) / scale).square().sum((1, 2))
    apart = ((X.unsqueeze(1) - X.unsqueeze(2)) / scale).square().sum(-1) + 1e-4
    return apart.log()[:, len(targets) :].sum((1, 2)) / X.shape[1] - 100 * squared
