"""The designs of a result, and the paths that certify them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.front_search import Points, evolve
from botorch_epal.engine.methods.paths.closed_form import ClosedForm
from botorch_epal.engine.methods.paths.designs import (
    choose_designs,
    safe_under,
    simultaneous_intervals,
    with_measured,
)
from botorch_epal.engine.methods.paths.listing import Listing
from botorch_epal.engine.methods.paths.sampling import PathSample, PathSampler
from botorch_epal.engine.methods.paths.shortlist import PathShortlist
from botorch_epal.engine.methods.paths.tree import PathTree, classify_cells, open_designs
from botorch_epal.engine.methods.phases import NOTHING_BEATS_REF_POINT
from botorch_epal.engine.methods.problem import Outcome

RETURNED_LEVELS = (-EFFORT.caution, -1.2 * EFFORT.caution)
# For a light result, the most places at which the front is polished. That takes their square.
LIGHT_DIRECTIONS = 256


@dataclass(frozen=True)
class FinalCheck:
    listing: Listing
    is_light: bool  # with fewer paths, if no stop depends on it

    @cached_property
    def sampler(self) -> PathSampler:
        """Refining: a search starts from the cells that the quick certificate's paths challenge."""
        listing, problem, starts = self.listing, self.listing.problem, self.listing.challengers[0]
        if not isinstance(quick := listing.listed.quick, ClosedForm) and len(problem.space.axes):
            parts = [starts[: EFFORT.path_starts * (1 if self.is_light else 2)], quick.challenges.X]
            if not self.is_light:
                parts.append(PathTree.grow(problem, quick).sample(problem, 256, listing.rng(4)))
            starts = torch.cat(parts)
        return PathSampler(problem, listing.goal, starts, is_light=self.is_light)

    @cached_property
    def X(self) -> Tensor:
        return self._with_measured(self.listing.listed.quick.gap)

    @cached_property
    def sample(self) -> PathSample:
        return self.sampler.full(self.X)

    def outcome(self) -> Outcome:
        full, X, goal, problem = self.sample, self.X, self.listing.goal, self.listing.problem
        if self.listing.listed.quick.gap <= 1 < full.gap:  # it ruled measured designs out too soon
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

    def _with_measured(self, gap: float) -> Tensor:
        """With the measured designs that are nearly as good, for a shortlist to choose from."""
        listing, members = self.listing, self.sampler.members
        measured = listing.points[listing.points.measured]
        return with_measured(listing.problem, listing.goal, self._dense, measured, gap, members)

    @cached_property
    def _dense(self) -> Tensor:
        """A denser front than a quick certificate needs."""
        listing, members = self.listing, self.sampler.members
        problem, goal, (X, quick, *_) = listing.problem, listing.goal, listing.listed
        limit = max(EFFORT.final_designs * min(goal.m - 1, 6), 1)
        if len(X) > limit:
            return safe_under(problem, goal, X, members)
        points = listing.with_challengers(quick)
        if a := len(problem.space.axes):
            points = Points.cat([points, Points.at(problem, X)])
            steps = np.geomspace(0.15, 0.005, min(4 + 3 * a, 24))
            count = max(min(limit, LIGHT_DIRECTIONS) if self.is_light else limit, 32)
            levels, b = [*RETURNED_LEVELS], TRUST.feasible_deviations
            points = evolve(problem, goal, points, levels, b, steps, count, listing.rng(1))
        X = choose_designs(problem, goal, points, limit, members)
        if quick.gap > EFFORT.ample_gap:
            return X
        strict = choose_designs(problem, goal, points, limit, members, strict=True)
        if not len(strict) or torch.equal(strict, X):
            return X
        return strict if listing.judged(strict).holds(EFFORT.ample_gap) else X
