"""A step's returned designs, and a quick certificate of them that steers the run."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from botorch_epal.engine.constants import EFFORT, TRUST
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.paths.closed_form import ClosedForm, closed_form_of
from botorch_epal.engine.methods.paths.cover import Cover
from botorch_epal.engine.methods.paths.designs import choose_designs
from botorch_epal.engine.methods.paths.sampling import PathSample, PathSampler
from botorch_epal.engine.methods.paths.screening import rank_challengers
from botorch_epal.engine.methods.phases import largest
from botorch_epal.engine.methods.problem import Goal, PosedProblem

QuickCertificate = PathSample | ClosedForm
# A list is filled and judged at most so many times, each to holes that are so many times narrower.
MAX_FILLINGS, NARROWING, FILLING_STAGE = 6, 4, 20


class Listed(NamedTuple):
    X: Tensor
    quick: QuickCertificate
    has_holes: bool = False  # whether that is kept above 1 by holes that can't be filled


@dataclass(frozen=True)
class Listing:
    problem: PosedProblem
    goal: Goal
    points: Points  # along the cautious and the optimistic front

    @cached_property
    def listed(self) -> Listed:
        """The first designs, and more of them if their holes are what keeps a stop away."""
        quick = self.judged(X := self._first_designs)
        if (cover := self._first_cover) is None or quick.gap <= EFFORT.ample_gap:
            return Listed(X, quick)
        for filling in itertools.count():
            hole = cover.widest_hole(points := self.with_challengers(quick))
            if hole <= EFFORT.filled_hole or quick.gap - hole > 1:  # there is more to learn first
                break
            if cover.is_full or self._is_too_large or filling == MAX_FILLINGS:
                return Listed(cover.X, quick, has_holes=hole > EFFORT.widest_hole and quick.gap > 1)
            # Wide holes may hide a doubt that would make narrow ones pointless.
            size = max(EFFORT.filled_hole, hole / NARROWING)
            cover = cover.filled(size, points, self.rng(FILLING_STAGE + filling))
            quick = self.judged(cover.X)
            if size == EFFORT.filled_hole and quick.gap <= 1 - TRUST.shortlist_room:
                break
        return Listed(cover.X, quick)

    @property
    def designs_needed(self) -> float | None:
        """About how many designs would cover the front, if that is more than may be returned."""
        if self.listed.quick.gap > 1 and self._is_too_large:
            return self._size_needed
        return EFFORT.max_designs if self.listed.has_holes else None

    def judged(self, X: Tensor, under: PosedProblem | None = None) -> QuickCertificate:
        """The quick certificate of these designs, under today's posterior or another."""
        problem = under or self.problem
        # The closed form leaves holes of its own in a long list.
        is_short = len(X) <= max(len(self._first_designs), EFFORT.chance_boxes)
        if len(X) and is_short and (form := closed_form_of(problem)):
            return form(problem, self.goal, self._points_under(under), X, self.rng(2))
        ranked, needed = self.challengers
        starts = ranked[: EFFORT.path_starts if len(problem.space.axes) else needed]
        return PathSampler(problem, self.goal, starts).quick(X)

    def gap_without_holes(self, under: PosedProblem | None = None) -> float:
        """By a band, with every point as a possible witness."""
        problem, goal, points = under or self.problem, self.goal, self._points_under(under)
        lower, upper = points.box(problem, goal, EFFORT.paths_band)
        witnesses = lower[points.witnesses(problem, goal, lower)]
        return largest(points.gaps(problem, goal, upper, witnesses)[0])

    def with_challengers(self, quick: QuickCertificate) -> Points:
        if not len(self.problem.space.axes):
            return self.points
        return Points.cat([self.points, Points.at(self.problem, quick.challenges.X)])

    @cached_property
    def challengers(self) -> tuple[Tensor, int]:
        return rank_challengers(self.problem, self.goal, self.points, EFFORT.optimism + 1)

    def rng(self, stage: int) -> np.random.Generator:
        return np.random.default_rng([self.problem.seed, stage])

    @property
    def _limit(self) -> int:
        return max(EFFORT.quick_designs * min(self.goal.m - 1, 4), 1)

    @cached_property
    def _first_designs(self) -> Tensor:
        members = EFFORT.quick_members
        return choose_designs(self.problem, self.goal, self.points, self._limit, members)

    @cached_property
    def _first_cover(self) -> Cover | None:
        """Unless they are too few for their limit to have left a hole."""
        if len(X := self._first_designs) <= self._limit // 2 + 1:
            return None
        return Cover.of(self.problem, self.goal, X)

    @cached_property
    def _size_needed(self) -> float:
        cover = self._first_cover
        return 0.0 if cover is None else cover.size_needed(self.points, self.rng(8))

    @property
    def _is_too_large(self) -> bool:
        """The estimate is rough, so a front that is near the limit is filled to find out."""
        return self._size_needed > 1.5 * EFFORT.max_designs

    def _points_under(self, problem: PosedProblem | None) -> Points:
        return self.points if problem is None else Points.at(problem, self.points.X)
