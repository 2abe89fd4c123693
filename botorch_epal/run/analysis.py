"""From a model and its data to a verdict, in the same way for all four ways in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_epal.methods.band.step import PosteriorStep
from botorch_epal.methods.criteria import Criteria
from botorch_epal.methods.paper.step import PaperState, PaperStep
from botorch_epal.methods.paths.step import PathsStep
from botorch_epal.methods.problem import Outcome, Problem, Status, Step
from botorch_epal.options.settings import Settings
from botorch_epal.record.observations import Observations
from botorch_epal.spaces.box import Box
from botorch_epal.spaces.failures import Failures
from botorch_epal.spaces.names import Labels
from botorch_epal.spaces.region import Region
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.utils.tensors import is_first
from botorch_epal.verdict.stopping import Verdict


def pose(
    settings: Settings,
    surrogate: Surrogate,
    criteria: Criteria,
    data: Observations,
    X_failed: Tensor,
    has_failed: Tensor,
    seed: int,
    numbers: list[int] | None = None,
) -> Problem:
    """`has_failed` marks the rows of `data` that count as failures, whatever they hold."""
    space = settings.space
    X_measured = data.X[~has_failed] if len(X_failed) else data.X
    if criteria.source is not None:
        mean, std = surrogate.predict(torch.cat([data.X[-256:], space.spread(128, seed=0)]))
        criteria = criteria.checked(*(surrogate.observed(mean + z * std) for z in (-6, 6)))
    epsilon, tolerance, ref_point = settings.targets(criteria)
    # The paper's method drops a cell for good, and an edge moves with every result.
    failures = Failures(space, X_measured, X_failed, seeks_edge=settings.method != "paper")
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
        seed=int(np.random.default_rng([seed, len(data)]).integers(2**31)),
        num_results=len(data),
        dtype=settings.dtype,
        labels=Labels(settings.names, numbers),
    )


@dataclass(frozen=True)
class Analysis:
    """Each part is computed when first needed."""

    settings: Settings
    problem: Problem
    data: Observations
    num_initial: int
    paper: PaperState | None = None
    rebuild: Callable[[int], Surrogate] | None = None

    @cached_property
    def step(self) -> Step:
        return self._run_method(self.problem, self.paper)

    @cached_property
    def verdict(self) -> Verdict:
        usable = self.data[~self.data.failed]
        return Verdict(
            self.problem,
            self.step,
            usable.X,
            usable.Y,
            usable.Yvar.nanmean(0).nan_to_num(0.0),
            self.num_initial,
            self._run_method,
            self.rebuild,
        )

    @cached_property
    def outcome(self) -> Outcome:
        return self.step.outcome()

    @property
    def final_status(self) -> Status:
        """An outcome searches harder than a step, and may finish the proof."""
        claimed = self.outcome.status
        return claimed if claimed == Status.running or self.verdict.allows_stop else Status.running

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        return self.verdict.propose(q, X_pending)

    def within(self, space: Box) -> Analysis:
        """The same model and goal in a part of the space, for choosing designs there."""
        problem, goal = self.problem, self.step.goal
        part = replace(
            problem,
            space=space,
            X_measured=problem.X_measured[space.contains(problem.X_measured)],
            epsilon=goal.unit[: goal.m],
            tolerance=goal.unit[goal.m :],
        )
        return replace(self, problem=part, paper=None)

    def _run_method(self, problem: Problem, paper: PaperState | None = None) -> Step:
        if self.settings.method == "paper":
            return PaperStep(problem, int((~self.data.failed).sum()), paper)
        return (PathsStep if self.settings.method == "paths" else PosteriorStep)(problem)
