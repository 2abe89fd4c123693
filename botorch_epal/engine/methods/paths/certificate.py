"""One step of the method, under the current posterior alone."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.certificate import Certificate
from botorch_epal.engine.methods.dominance import thin
from botorch_epal.engine.methods.front_search import Points, evolve, search_front
from botorch_epal.engine.methods.paths.challenge import Batch
from botorch_epal.engine.methods.paths.closed_form import ClosedForm, closed_form_of
from botorch_epal.engine.methods.paths.cover import Cover
from botorch_epal.engine.methods.paths.designs import (
    choose_designs,
    safe_under,
    simultaneous_intervals,
    with_measured,
)
from botorch_epal.engine.methods.paths.sampling import PathSample, PathSampler
from botorch_epal.engine.methods.paths.screening import rank_challengers
from botorch_epal.engine.methods.paths.selection import Votes, select
from botorch_epal.engine.methods.paths.shortlist import PathShortlist
from botorch_epal.engine.methods.paths.tree import PathTree, classify_cells, open_designs
from botorch_epal.engine.methods.phases import NOTHING_BEATS_REF_POINT, largest
from botorch_epal.engine.methods.problem import Boxes, Goal, Outcome, PosedProblem, Status
from botorch_epal.engine.surrogates.risk import RiskProcess
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.tensors import distinct_rows

RETURNED_LEVELS = (-EFFORT.caution, -1.2 * EFFORT.caution)


class _Listing(NamedTuple):
    """A step's returned designs, with their quick certificate."""

    X: Tensor
    quick: PathSample | ClosedForm
    has_holes: bool = False  # whether holes between the designs are most of that
    is_full: bool = False  # whether there may be no more designs


class PathCertificate(Certificate):
    """The paper's phases, with sample paths in place of confidence boxes."""

    def __init__(self, problem: PosedProblem, memory: None = None) -> None:
        """Modeling: points along the cautious and the optimistic front."""
        self.problem, levels = problem, [*RETURNED_LEVELS, EFFORT.optimism]
        self._points, self.goal = search_front(
            problem, levels, TRUST.feasible_deviations, self._rng(0)
        )

    @property
    def candidates(self) -> Points:
        return self._points

    @property
    def X_returned(self) -> Tensor:
        """The pessimistic Pareto set: the designs that would be returned now."""
        return self._listing.X

    @property
    def quick_certificate(self) -> PathSample | ClosedForm:
        """Discarding and covering, by a few paths or by none: which designs still beat those?"""
        return self._listing.quick

    @cached_property
    def sampler(self) -> PathSampler:
        """Refining: a full search starts from the cells that those paths challenge."""
        problem, quick, ranked = self.problem, self.quick_certificate, self._challengers[0]
        if isinstance(quick, ClosedForm) or not len(problem.space.axes):
            return PathSampler(problem, self.goal, ranked, is_light=self._is_far)
        starts = [ranked[: EFFORT.path_starts * (1 if self._is_far else 2)], quick.challenges.X]
        if not self._is_far:  # far from a stop, nearly every cell is challenged
            starts.append(PathTree.grow(problem, quick).sample(problem, 256, self._rng(4)))
        return PathSampler(problem, self.goal, torch.cat(starts), is_light=self._is_far)

    @cached_property
    def full_certificate(self) -> PathSample:
        """Covering, by enough paths for a stop."""
        return self.sampler.full(self._final_designs)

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

    @cached_property
    def designs_needed(self) -> float | None:
        listing = self._listing
        if listing.is_full and listing.has_holes:
            return max(self._size_needed, EFFORT.max_designs)
        return (
            self._size_needed if self.gap > 1 and self._size_needed > EFFORT.max_designs else None
        )

    @cached_property
    def status(self) -> Status:
        if self._lacks_only_designs:
            return Status.max_designs
        if not self._is_worth_checking or self._breaking is not None:
            return Status.running
        return Status.converged if len(self._final_designs) else Status.infeasible

    @property
    def is_closing(self) -> bool:
        if self._listing.has_holes:  # its challengers are holes, so a band's gaps lead
            return False
        return not len(self.X_returned) or (
            self.gap > EFFORT.ample_gap and self.status == Status.running
        )

    @property
    def band(self) -> float | None:
        return EFFORT.paths_band if self.is_closing or self._listing.has_holes else None

    @property
    def known_designs(self) -> Tensor:
        """Designs on and near the front, the likeliest first."""
        return torch.cat([self.X_returned, self._challengers[0]])

    def held_under(self, earlier: Surrogate, limit: float) -> bool:
        """Whether a quick certificate under an earlier posterior has today's designs in `limit`."""
        problem = replace(self.problem, surrogate=earlier)
        if self._lacks_only_designs:
            return self._gap_without_holes(problem, Points.at(problem, self.candidates.X)) <= limit
        return self._quick(problem, self.X_returned).holds(limit)

    def outcome(self) -> Outcome:
        full, X, goal, problem = self.full_certificate, self._final_designs, self.goal, self.problem
        if self.gap <= 1 < full.gap:  # the quick certificate ruled measured designs out too soon
            more = self._with_measured(full.gap)
            full, X = (full, X) if torch.equal(more, X) else (self.sampler.full(more), more)
        values = torch.cat([batch.returned for batch in full.batches], dim=-1)
        boxes, estimate = simultaneous_intervals(problem, goal, X, values, TRUST.interval_factor)
        is_excluded = goal.is_excluded(worst := full.challenges.values)
        worst = worst.T[: goal.m].masked_fill(is_excluded, -torch.inf)
        is_out = is_excluded.double().mean() > 1 - problem.delta
        beats_nothing = len(boxes) and is_out and (estimate < goal.floor)[:, : goal.m].any(-1).all()
        return Outcome(
            boxes,
            full.gap,
            goal,
            partial(classify_cells, problem, goal, open_designs(full), X, [problem.seed, 6]),
            PathShortlist(self.sampler, boxes.X, values[: goal.m], worst),
            [NOTHING_BEATS_REF_POINT] if beats_nothing else [],
            estimate,
            full.challenges.error,
        )

    def intervals(self, problem: PosedProblem, goal: Goal, X: Tensor) -> tuple[Boxes, Tensor]:
        sampler = PathSampler(problem, goal, X, is_light=self._is_far)
        values = sampler.values(X) if len(X) else X.new_empty(len(goal.unit), 0, 0)
        return simultaneous_intervals(problem, goal, X, values)

    @cached_property
    def _first_designs(self) -> Tensor:
        limit = max(EFFORT.quick_designs * min(self.goal.m - 1, 4), 1)
        return choose_designs(self.problem, self.goal, self.candidates, limit, EFFORT.quick_members)

    @cached_property
    def _first_cover(self) -> Cover | None:
        """Unless they are too few for their limit to have left a hole."""
        if len(X := self._first_designs) <= EFFORT.quick_designs * min(self.goal.m - 1, 4) // 2 + 1:
            return None
        return Cover.of(self.problem, self.goal, X)

    @cached_property
    def _listing(self) -> _Listing:
        """The first designs, and more of them if their holes are most of what the paths find."""
        problem, X = self.problem, self._first_designs
        quick = self._quick(problem, X)
        if (cover := self._first_cover) is None or quick.gap <= EFFORT.ample_gap:
            return _Listing(X, quick)
        points = self._with_challengers(quick)
        hole = cover.widest_hole(points)
        if hole <= EFFORT.filled_hole or quick.gap - hole > max(hole, 1):
            return _Listing(X, quick)
        is_unknown = self._gap_without_holes(problem, self.candidates) > EFFORT.closing_gap
        if is_unknown or self._size_needed > EFFORT.max_designs:
            return _Listing(X, quick, has_holes=quick.gap > 1)
        cover = cover.filled(EFFORT.filled_hole, points, self._rng(7))
        quick = self._quick(problem, cover.X)
        if not cover.is_full or quick.gap <= 1:
            return _Listing(cover.X, quick)
        hole = cover.widest_hole(self._with_challengers(quick))
        return _Listing(cover.X, quick, has_holes=hole > EFFORT.widest_hole, is_full=True)

    @cached_property
    def _size_needed(self) -> float:
        cover = self._first_cover
        return 0.0 if cover is None else cover.size_needed(self.candidates, self._rng(8))

    def _with_challengers(self, quick: PathSample | ClosedForm) -> Points:
        if not len(self.problem.space.axes):
            return self.candidates
        return Points.cat([self.candidates, Points.at(self.problem, quick.challenges.X)])

    @cached_property
    def _lacks_only_designs(self) -> bool:
        """Whether the front is too large to be listed, and is known to within ε."""
        is_short = self._listing.has_holes
        return is_short and self._gap_without_holes(self.problem, self.candidates) <= 1

    def _gap_without_holes(self, problem: PosedProblem, points: Points) -> float:
        """Under a band, with every point as a possible witness."""
        lower, upper = points.box(problem, self.goal, EFFORT.paths_band)
        witnesses = lower[points.witnesses(problem, self.goal, lower)]
        return largest(points.gaps(problem, self.goal, upper, witnesses)[0])

    @property
    def _is_far(self) -> bool:
        return self.gap > TRUST.far_gap

    @property
    def _is_worth_checking(self) -> bool:
        """A few paths may overstate the gap, but the closed form, of one fit, seldom does."""
        is_closed = isinstance(self.quick_certificate, ClosedForm)
        return self.gap <= 1 - TRUST.shortlist_room * is_closed

    @cached_property
    def _breaking(self) -> Batch | None:
        return self.full_certificate.breaking(1 - TRUST.shortlist_room)

    @cached_property
    def _final_designs(self) -> Tensor:
        return self._with_measured(self.gap)

    def _with_measured(self, gap: float) -> Tensor:
        """With the measured designs that are nearly as good, for a shortlist to choose from."""
        problem, points, members = self.problem, self.candidates, self.sampler.members
        return with_measured(
            problem, self.goal, self._dense_front, points[points.measured], gap, members
        )

    @cached_property
    def _dense_front(self) -> Tensor:
        """A denser front than a quick certificate needs."""
        problem, members, a = self.problem, self.sampler.members, len(self.problem.space.axes)
        limit = max(EFFORT.final_designs * min(self.goal.m - 1, 6), 1)
        points = self._with_challengers(self.quick_certificate)
        if len(self.X_returned) > limit:
            return safe_under(problem, self.goal, self.X_returned, members)
        if a:
            points = Points.cat([points, Points.at(problem, self.X_returned)])
            steps = np.geomspace(0.15, 0.005, min(4 + 3 * a, 24))
            levels, rng = [*RETURNED_LEVELS], self._rng(1)
            points = evolve(
                problem,
                self.goal,
                points,
                levels,
                TRUST.feasible_deviations,
                steps,
                max(limit, 32),
                rng,
            )
        X = choose_designs(problem, self.goal, points, limit, members)
        if self.gap > EFFORT.ample_gap:
            return X
        strict = choose_designs(problem, self.goal, points, limit, members, strict=True)
        if not len(strict) or torch.equal(strict, X):
            return X
        return strict if self._quick(problem, strict).holds(EFFORT.ample_gap) else X

    @cached_property
    def _challengers(self) -> tuple[Tensor, int]:
        return rank_challengers(self.problem, self.goal, self.candidates, EFFORT.optimism + 1)

    def _select(self, votes: Votes, q: int, X_pending: Tensor) -> Tensor:
        problem, spare, wanted = self.problem, self._challengers[0], 2 * (q + len(X_pending))
        if len(problem.space.axes) and wanted > len(spare):
            more = problem.space.spread(wanted, problem.seed + 1)
            spare = distinct_rows(torch.cat([spare, more.to(problem.dtype).double()]))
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

    def _quick(self, problem: PosedProblem, X_returned: Tensor) -> PathSample | ClosedForm:
        # The closed form leaves holes of its own in a long list.
        if 0 < len(X_returned) <= max(len(self._first_designs), EFFORT.chance_boxes) and (
            form := closed_form_of(problem)
        ):
            is_today = problem is self.problem
            points = self.candidates if is_today else Points.at(problem, self.candidates.X)
            return form(problem, self.goal, points, X_returned, self._rng(2))
        ranked, needed = self._challengers
        starts = ranked[: EFFORT.path_starts if len(problem.space.axes) else needed]
        return PathSampler(problem, self.goal, starts).quick(X_returned)

    def _rng(self, stage: int) -> np.random.Generator:
        return np.random.default_rng([self.problem.seed, stage])


def errors_on_paths(problem: PosedProblem, outcome: Outcome) -> Tensor:
    """On each path, the multiple of ε at which any method's designs keep the promise."""
    if outcome.errors is not None:
        return outcome.errors
    m = outcome.goal.m
    same_goal = replace(problem.with_units(outcome.goal), delta=max(problem.delta, 0.05))
    # The cost is quadratic in the designs, so a dense front is judged by an even share of it.
    X = outcome.boxes.X[thin(outcome.boxes.lower[:, :m], EFFORT.max_judged)]
    return PathCertificate(same_goal).sampler.full(X).challenges.error
