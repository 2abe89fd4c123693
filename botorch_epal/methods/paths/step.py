"""One step of the method, under the current posterior alone."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_epal.methods.paths.certifier import (
    FULL_BLOCKS,
    GLANCE_BLOCKS,
    PathCertifier,
    Trial,
)
from botorch_epal.methods.paths.rows import CAUTION, SAFETY, choose_rows, describe_rows
from botorch_epal.methods.paths.selection import select
from botorch_epal.methods.paths.shortlist import PathShortlist
from botorch_epal.methods.paths.tree import Tree
from botorch_epal.methods.phases import NOTHING_BEATS_REF_POINT
from botorch_epal.methods.problem import Outcome, Problem, Status
from botorch_epal.methods.scout import Points, evolve, scout
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.utils.tensors import distinct_rows

# Paths seldom beat the rows except near the front of μ + OPTIMISM · σ.
OPTIMISM = 2.5
ROW_LEVELS = (-CAUTION, -1.2 * CAUTION)
# Of the scouts' points, how many start a search. A stop still draws at every row of a pool.
NUM_STARTS, NUM_POOL_STARTS = 192, 768
# In units of ε, what a stop leaves over for the holes between a shortlist's rows.
SHORTLIST_ROOM = 0.1
# Rows are chosen more strictly if a glance still finds them within this.
PICKY_GAP = 0.55


class PathsStep:
    """Each stage is computed when first needed, and depends only on the problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # Modeling: points along the cautious and the optimistic front.
        levels = [*ROW_LEVELS, OPTIMISM]
        self.points, self.goal = scout(problem, levels, SAFETY, self._rng(0))

    @cached_property
    def glance(self) -> Trial:
        """Discarding and covering, by a few paths: which designs still beat the rows?"""
        return self._glancing(self.problem).glance(self.X_rows)

    @cached_property
    def X_rows(self) -> Tensor:
        limit = max(48 * min(self.goal.m - 1, 4), 1)
        return choose_rows(self.problem, self.goal, self.points, limit, GLANCE_BLOCKS)

    @cached_property
    def certifier(self) -> PathCertifier:
        """Refining: a full search starts from the cells that those paths challenge."""
        problem = self.problem
        if not len(problem.space.axes):
            return PathCertifier(problem, self.goal, self._ranked)
        inside = self._tree(self.glance).sample(problem, 256, self._rng(4))
        starts = [self._ranked[: 2 * NUM_STARTS], self.glance.challenges.X, inside]
        return PathCertifier(problem, self.goal, torch.cat(starts))

    @cached_property
    def trial(self) -> Trial:
        """Covering, by enough paths for a stop."""
        return self.certifier.certify(self._final_rows)

    def propose(self, q: int, X_pending: Tensor) -> Tensor:
        """Evaluating."""
        blocks = [block.challenges for block in self.glance.blocks]
        spare, wanted = self._ranked, 2 * (q + len(X_pending))
        if len(self.problem.space.axes) and wanted > len(spare):
            more = self.problem.space.spread(wanted, self.problem.seed + 1)
            spare = distinct_rows(torch.cat([spare, more.to(self.problem.dtype).double()]))
        return select(self.problem, self.goal, blocks, spare, q, X_pending)

    @property
    def gap(self) -> float:
        return self.glance.gap

    @property
    def is_near_stop(self) -> bool:
        return self.gap <= 1

    @cached_property
    def status(self) -> Status:
        return self._status_if(self.is_near_stop and self.trial.holds(1 - SHORTLIST_ROOM))

    def _status_if(self, is_certified: bool) -> Status:
        if not is_certified:
            return Status.running
        return Status.converged if len(self._final_rows) else Status.infeasible

    @property
    def candidates(self) -> Points:
        return self.points

    @property
    def known_designs(self) -> Tensor:
        return torch.cat([self.X_rows, self._ranked])

    def held_under(self, earlier: Surrogate, limit: float) -> bool:
        """Whether a glance under an earlier posterior finds today's rows within `limit`."""
        certifier = self._glancing(replace(self.problem, surrogate=earlier))
        return certifier.glance(self.X_rows).holds(limit)

    def outcome(self) -> Outcome:
        trial, goal, problem = self.trial, self.goal, self.problem
        values = torch.cat([block.rows for block in trial.blocks], dim=-1)
        rows, estimate = describe_rows(self._final_rows, values, problem.delta)
        tree = self._tree(trial)
        is_excluded = goal.is_excluded(worst := trial.challenges.values)
        worst = worst.T[: goal.m].masked_fill(is_excluded, -torch.inf)
        is_out = is_excluded.double().mean() > 1 - problem.delta
        beats_nothing = len(rows) and is_out and goal.is_excluded(estimate).all()
        caveats = [NOTHING_BEATS_REF_POINT] if beats_nothing else []
        status = tree.status(is_certified=trial.gap <= 1)
        return Outcome(
            rows,
            trial.gap,
            self._status_if(self.is_near_stop and trial.gap <= 1),
            goal,
            tree.low,
            tree.high,
            status,
            PathShortlist(self.certifier, rows.X, values[: goal.m], worst),
            caveats,
            estimate,
        )

    @cached_property
    def _final_rows(self) -> Tensor:
        """A denser front than a glance needs."""
        problem, points, a = self.problem, self.points, len(self.problem.space.axes)
        limit = max(128 * min(self.goal.m - 1, 6), 1)
        if a:
            points = Points.cat([points, Points.at(problem, self.glance.challenges.X)])
            steps = np.geomspace(0.15, 0.005, min(4 + 3 * a, 24))
            levels, rng = [*ROW_LEVELS], self._rng(1)
            points = evolve(problem, self.goal, points, levels, SAFETY, steps, max(limit, 32), rng)
        rows = choose_rows(problem, self.goal, points, limit, FULL_BLOCKS)
        if self.gap > PICKY_GAP:
            return rows
        picky = choose_rows(problem, self.goal, points, limit, FULL_BLOCKS, is_picky=True)
        if not len(picky) or torch.equal(picky, rows):
            return rows
        return picky if self._glancing(problem).glance(picky).holds(PICKY_GAP) else rows

    @cached_property
    def _ranked(self) -> Tensor:
        """The scouts' points, those that could lie furthest beyond the rows first."""
        problem, goal, points = self.problem, self.goal, self.points
        upper = points.box(problem, goal, OPTIMISM + 1)[1]
        lower = points.box(problem, goal, CAUTION)[0]
        gap = points.gaps(problem, goal, upper, lower[points.witnesses(problem, goal, lower)])[0]
        return points.X[gap.argsort(descending=True, stable=True)]

    def _glancing(self, problem: Problem) -> PathCertifier:
        limit = NUM_STARTS if len(problem.space.axes) else NUM_POOL_STARTS
        return PathCertifier(problem, self.goal, self._ranked[:limit])

    def _tree(self, trial: Trial) -> Tree:
        X, threat = (
            torch.cat([getattr(block, name) for block in trial.blocks])
            for name in ("X_seen", "threat")
        )
        return Tree.grow(self.problem, X, threat)

    def _rng(self, stage: int) -> np.random.Generator:
        return np.random.default_rng([self.problem.seed, stage])
