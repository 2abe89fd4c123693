"""From a model and its data to a verdict and the next designs, in the same way for every way in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_epal.campaign.names.names import Labels
from botorch_epal.campaign.options.settings import Settings
from botorch_epal.campaign.record.observations import Observations
from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.methods.criteria import Criteria
from botorch_epal.engine.methods.problem import Outcome, Problem, Status
from botorch_epal.engine.policies.policy import Policy
from botorch_epal.engine.registry import METHODS, POLICIES
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.spaces.failures import Failures
from botorch_epal.engine.spaces.region import Region
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.tensors import is_first, rows_in
from botorch_epal.engine.verdict.guards import Evidence, Guard
from botorch_epal.engine.verdict.missing import failing_outputs
from botorch_epal.engine.verdict.stopping import decide


def pose(
    settings: Settings,
    surrogate: Surrogate,
    criteria: Criteria,
    data: Observations,
    X_failed: Tensor | None = None,
    steps: Sequence[int] = (),
    numbers: list[int] | None = None,
) -> Problem:
    """The question under this model.

    `X_failed` holds failures besides those in `data`, `steps` the number of results at each earlier
    step, and `numbers` the trial behind each result.
    """
    space, method = settings.space, METHODS[settings.method]
    surrogate = replace(surrogate, limits=settings.output_limits(surrogate.num_outputs))
    if criteria.source is not None:
        mean, std = surrogate.predict(torch.cat([data.X[-256:], space.spread(128, seed=0)]))
        criteria = criteria.checked(*(surrogate.observed(mean + z * std) for z in (-6, 6)))
    epsilon, tolerance, ref_point = settings.targets(criteria)
    seed = np.random.default_rng([settings.seed * method.follows_seed, len(data)]).integers(2**31)
    X_failed = data.X[:0] if X_failed is None else X_failed

    def given(has_failed: Tensor) -> Problem:
        X_measured, failed = data.X[~has_failed], data.X[has_failed]
        failed = torch.cat([failed, X_failed[~rows_in(X_failed, failed)]])
        failures = Failures(space, X_measured, failed, method.seeks_edge)
        return Problem(
            space=space,
            surrogate=surrogate,
            criteria=criteria,
            region=Region(failures, ref_point, X_measured if settings.confirm else None),
            X_measured=X_measured[space.contains(X_measured) & is_first(X_measured)],
            X_exhausted=data.X[data.exact],
            epsilon=epsilon,
            tolerance=tolerance,
            delta=settings.delta,
            max_depth=settings.max_depth,
            max_cells=settings.max_cells,
            seed=int(seed),
            num_results=len(data),
            num_successes=int((~data.failed).sum()),
            dtype=settings.dtype,
            labels=Labels(settings.names, numbers),
        )

    has_failed = data.failed | (rows_in(data.X, X_failed) & data.Y.isnan().any(-1))
    problem = given(has_failed)
    if steps and (outputs := failing_outputs(problem, data, list(steps))):
        return given(has_failed | data.Y[:, outputs].isnan().any(-1))
    return problem


@dataclass(frozen=True)
class Analysis:
    """One step of a method. Each part is computed when first needed."""

    settings: Settings
    problem: Problem
    data: Observations
    num_initial: int
    default_policy: type[Policy]
    memory: Any = None  # what the last step's certificate left

    @cached_property
    def certificate(self) -> Certificate:
        return METHODS[self.settings.method].certifier(self.problem, self.memory)

    @cached_property
    def guards(self) -> list[Guard]:
        return [guard(self._evidence) for guard in METHODS[self.settings.method].guards]

    @cached_property
    def status(self) -> Status:
        return decide(self._evidence, self.guards)

    @cached_property
    def outcome(self) -> Outcome:
        return self.certificate.outcome()

    @cached_property
    def policy(self) -> Policy:
        name = self.settings.policy
        return (self.default_policy if name is None else POLICIES[name])(self.certificate)

    @property
    def waiting(self) -> list[Guard]:
        """The guards that hold up a stop which the certificate would allow."""
        return (
            [guard for guard in self.guards if not guard.passes]
            if self.certificate.is_near_stop
            else []
        )

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        """What waiting guards want measured, then the policy's designs, then the certificate's."""
        X = X_pending[:0]
        for source in (
            *(guard.designs for guard in self.waiting),
            self.policy.propose,
            self.certificate.propose,
        ):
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
        score, space = self.policy.score.given(X_pending), self.problem.space
        is_held = (X_first == X_first[0]).all(0)
        if not is_held.all() and (is_held & (space.high > space.low)).any():
            return score.in_slice(self.certificate.candidates, is_held, X_first[0])
        return score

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
        usable, certifier = self.data[~self.data.failed], METHODS[self.settings.method].certifier
        noise = usable.Yvar.nanmean(0).nan_to_num(0.0)
        return Evidence(self.certificate, certifier, usable.X, usable.Y, noise, self.num_initial)
