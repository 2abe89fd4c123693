"""From a model and its data to a verdict and the next designs, in the same way for every way in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.methods.problem import Outcome, Problem, Status
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.policies.policy import Policy
from botorch_epal.engine.registry import Method
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.surrogates.risk import Risk
from botorch_epal.engine.verdict.guards import MAX_WISHED, Evidence, Guard, nearness
from botorch_epal.engine.verdict.stopping import decide


@dataclass(frozen=True)
class Analysis:
    """One step of a method. Each part is computed when first needed."""

    method: Method
    problem: Problem
    data: Observations
    num_initial: int
    policy_type: type[Policy]
    memory: Any = None  # what the last step's certificate left

    @cached_property
    def certificate(self) -> Certificate:
        return self.method.certifier(self.problem, self.memory)

    @cached_property
    def guards(self) -> list[Guard]:
        return [guard(self._evidence) for guard in self.method.guards]

    @cached_property
    def status(self) -> Status:
        return decide(self._evidence, self.guards)

    @cached_property
    def outcome(self) -> Outcome:
        return self.certificate.outcome()

    @cached_property
    def policy(self) -> Policy:
        return self.policy_type(self.certificate)

    @property
    def waiting(self) -> list[Guard]:
        """The guards that hold up a stop which the certificate would allow."""
        return (
            [guard for guard in self.guards if not guard.passes]
            if self.certificate.is_near_stop
            else []
        )

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        """What a stop is waiting for, then the policy's designs, then the certificate's."""
        X = X_pending[:0]
        sources = [guard.designs for guard in self.waiting]
        if self.certificate.is_near_stop and not sources and self.policy.seeks_stop:
            sources.append(self.certificate.repairs)
        for source in (*sources, self.policy.propose, self.certificate.propose):
            if len(X) < q:
                X = torch.cat([X, source(q - len(X), torch.cat([X_pending, X]))])
        return X

    def score(self, X_pending: Tensor, X_first: Tensor) -> Callable[[Tensor], Tensor]:
        """The same choice as a smooth function from `b x q x d` to `b`.

        `X_first` holds an optimiser's first designs, which show the inputs that it keeps fixed.
        """
        for guard in self.waiting:
            if (wish := guard.score(X_pending)) is not None:
                return wish
        # A perturbed design's risk is settled by measuring elsewhere, which no score of it shows.
        is_robust = isinstance(self.problem.criteria.derived, Risk) and self.policy.seeks_stop
        if (
            is_robust
            and self.certificate.gap <= EFFORT.closing_gap
            and self.status == Status.running
        ):
            return partial(nearness, self.problem.space.scale, self.propose(MAX_WISHED, X_pending))
        score, space = self.policy.score.given(X_pending), self.problem.space
        is_held = (X_first == X_first[0]).all(0)
        if not is_held.all() and (is_held & (space.high > space.low)).any():
            return score.in_slice(self.certificate.candidates, is_held, X_first[0]).ready()
        return score.ready()

    def within(self, space: Box) -> Analysis:
        """The same model and goal in a part of the space, for choosing designs there."""
        problem, goal = self.problem, self.certificate.goal
        part = replace(
            problem,
            space=space,
            X_measured=problem.X_measured[space.contains(problem.X_measured)],
            epsilon=goal.unit[: goal.m],
            tolerance=goal.unit[goal.m :],
        )
        return replace(self, problem=part, memory=None)

    @cached_property
    def _evidence(self) -> Evidence:
        usable = self.data.successes
        Y = self.problem.criteria.outputs(usable.X, usable.Y)
        noise = pad(usable.Yvar.nanmean(0).nan_to_num(0.0), (0, Y.shape[-1] - usable.Y.shape[-1]))
        return Evidence(self.certificate, usable.X, Y, noise, self.num_initial)
