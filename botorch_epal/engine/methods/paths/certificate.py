"""One step of the method, under the current posterior alone."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.methods.dominance import thin
from botorch_epal.engine.methods.front_search import Points, search_front
from botorch_epal.engine.methods.paths.challenge import Batch
from botorch_epal.engine.methods.paths.closed_form import ClosedForm
from botorch_epal.engine.methods.paths.designs import (
    simultaneous_intervals,
)
from botorch_epal.engine.methods.paths.final import RETURNED_LEVELS, FinalCheck
from botorch_epal.engine.methods.paths.listing import Listing, QuickCertificate
from botorch_epal.engine.methods.paths.sampling import PathSampler
from botorch_epal.engine.methods.paths.selection import Votes, select
from botorch_epal.engine.methods.problem import Boxes, Goal, Outcome, PosedProblem, Status
from botorch_epal.engine.methods.ranges import Intervals
from botorch_epal.engine.surrogates.risk import RiskProcess
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.tensors import distinct_rows


class PathCertificate(Certificate):
    """The paper's phases, with sample paths in place of confidence boxes."""

    def __init__(self, problem: PosedProblem, memory: None = None) -> None:
        """Modeling: points along the cautious and the optimistic front."""
        self.problem, levels = problem, [*RETURNED_LEVELS, EFFORT.optimism]
        rng = np.random.default_rng([problem.seed, 0])
        points, self.goal = search_front(problem, levels, TRUST.feasible_deviations, rng)
        self.listing = Listing(problem, self.goal, points)

    @property
    def candidates(self) -> Points:
        return self.listing.points

    @property
    def X_returned(self) -> Tensor:
        """The pessimistic Pareto set: the designs that would be returned now."""
        return self.listing.listed.X

    @property
    def quick_certificate(self) -> QuickCertificate:
        """Discarding and covering, by a few paths or by none: which designs still beat those?"""
        return self.listing.listed.quick

    @cached_property
    def final(self) -> FinalCheck:
        """Refining and covering, by enough paths for a stop if one is near."""
        size = (self.problem.space.size or math.inf) * max(self.problem.num_results, 1)
        return FinalCheck(self.listing, self.gap > TRUST.far_gap and size > TRUST.small_pool)

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        """Evaluating: the designs that would settle most of the quick certificate's challenges."""
        quick = self.quick_certificate
        if isinstance(quick, ClosedForm):
            return self._select(quick.votes, q, X_pending)
        return self._select(Votes.of_paths(self.problem, quick.batches[0]), q, X_pending)

    def repairs(self, q: int, X_pending: Tensor) -> Tensor:
        if not self._is_worth_checking or self._breaking is None:
            return X_pending[:0]
        return self._select(Votes.of_paths(self.problem, self._breaking), q, X_pending)

    @property
    def can_propose(self) -> bool:
        X = self.candidates.X
        return bool(len(self.problem.space.axes) or self.problem.may_evaluate(X, X[:0]).any())

    @property
    def gap(self) -> float:
        return self.quick_certificate.gap

    @property
    def is_near_stop(self) -> bool:
        return self.gap <= 1 or self._lacks_only_designs

    @property
    def designs_needed(self) -> float | None:
        return self.listing.designs_needed

    @cached_property
    def status(self) -> Status:
        if self._lacks_only_designs:
            return Status.max_designs
        if not self._is_worth_checking or self._breaking is not None:
            return Status.running
        return Status.converged if len(self.final.X) else Status.infeasible

    @property
    def is_closing(self) -> bool:
        if self.listing.listed.has_holes:  # its challengers are holes, so a band's gaps lead
            return False
        return not len(self.X_returned) or (
            self.gap > EFFORT.ample_gap and self.status == Status.running
        )

    @property
    def band(self) -> float | None:
        return EFFORT.paths_band if self.is_closing or self.listing.listed.has_holes else None

    @property
    def known_designs(self) -> Tensor:
        """Designs on and near the front, the likeliest first."""
        return torch.cat([self.X_returned, self.listing.challengers[0]])

    def held_under(self, earlier: Surrogate, limit: float) -> bool:
        """Whether a quick certificate under an earlier posterior has today's designs in `limit`."""
        problem = replace(self.problem, surrogate=earlier)
        if self._lacks_only_designs:
            return self.listing.gap_without_holes(problem) <= limit
        return self.listing.judged(self.X_returned, problem).holds(limit)

    def outcome(self) -> Outcome:
        return self.final.outcome()

    def early_outcome(self) -> Outcome:
        """Up to a few hundred results, all the paths take little time."""
        is_quick = self.problem.num_results <= TRUST.fitted_designs
        return (self.final if is_quick else FinalCheck(self.listing, is_light=True)).outcome()

    @property
    def intervals(self) -> Intervals:
        return partial(_on_paths, self.final.is_light)

    @cached_property
    def _lacks_only_designs(self) -> bool:
        """Whether the front is too large to be listed, and is known to within ε."""
        return self.listing.listed.has_holes and self.listing.gap_without_holes() <= 1

    @property
    def _is_worth_checking(self) -> bool:
        """A few paths may overstate the gap, but the closed form, of one fit, seldom does."""
        is_closed = isinstance(self.quick_certificate, ClosedForm)
        return self.gap <= 1 - TRUST.shortlist_room * is_closed

    @cached_property
    def _breaking(self) -> Batch | None:
        return self.final.sample.breaking(1 - TRUST.shortlist_room)

    def _select(self, votes: Votes, q: int, X_pending: Tensor) -> Tensor:
        problem, spare, wanted = self.problem, self.listing.challengers[0], 2 * (q + len(X_pending))
        if len(problem.space.axes) and wanted > len(spare):
            more = problem.space.spread(wanted, problem.seed + 1)
            spare = distinct_rows(torch.cat([spare, problem.as_proposed(more)]))
        X = select(problem, self.goal, votes, spare, q, X_pending)
        if isinstance(process := problem.surrogate.processes[0], RiskProcess):
            for i, x in enumerate(X.split(1)):
                taken = torch.cat([X_pending, X[:i]])
                site = (process.given(taken) if len(taken) else process).most_doubted(x)
                site, is_legal = problem.space.project(site, problem.space.low, problem.space.high)
                is_legal &= problem.space.contains(site) & problem.may_evaluate(
                    site, torch.cat([taken, X])
                )
                X[i] = site.where(is_legal, x)[0]
        return X


def _on_paths(
    is_light: bool,
    problem: PosedProblem,
    goal: Goal,
    X: Tensor,
    widening: float = 1.0,
    each_alone: bool = False,
) -> tuple[Boxes, Tensor]:
    sampler = PathSampler(problem, goal, X, is_light=is_light)
    values = sampler.values(X) if len(X) else X.new_empty(len(goal.unit), 0, 0)
    return simultaneous_intervals(problem, goal, X, values, widening, each_alone)


def errors_on_paths(problem: PosedProblem, outcome: Outcome) -> Tensor:
    """On each path, the multiple of ε at which any method's designs keep the promise."""
    if outcome.errors is not None:
        return outcome.errors
    m = outcome.goal.m
    same_goal = replace(problem.with_units(outcome.goal), delta=max(problem.delta, 0.05))
    # The cost is quadratic in the designs, so a dense front is judged by an even share of it.
    X = outcome.boxes.X[thin(outcome.boxes.lower[:, :m], EFFORT.max_judged)]
    return PathCertificate(same_goal).final.sampler.full(X).challenges.error
