"""Add returned designs until the holes between them are small beside ε.

A *hole* is how far a design's cautious estimate lies beyond those of all the returned ones. It is
in the list and not in what is known, so no measurement would close it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import EFFORT
from botorch_epal.engine.methods.dominance import (
    excess,
    gaps,
    pareto_front,
    pareto_mask,
    useful_mask,
)
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.paths.designs import returnable
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.utils.tensors import arange, like, random_indices

MAX_ROUNDS, LEAST_CHILDREN, STEP = 12, 1024, 0.03
# A search ends once its new designs find no hole over this many times the size that is wanted.
SETTLED = 1.25
# So many designs are added between two looks from the host at the hole that is left.
BLOCK = 64
# New designs push some old ones out, so a list counts as full at this share of its limit.
NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Cover:
    problem: PosedProblem
    goal: Goal
    X: Tensor  # in the order in which they were chosen
    values: Tensor  # their cautious objectives

    @staticmethod
    def of(problem: PosedProblem, goal: Goal, X: Tensor) -> Cover:
        lower = Points.at(problem, X).box(problem, goal, EFFORT.caution)[0]
        return Cover(problem, goal, X, lower[:, : goal.m])

    @property
    def is_full(self) -> bool:
        return len(self.X) >= NEARLY_ALL * EFFORT.max_designs

    def widest_hole(self, points: Points) -> float:
        return _widest(self._rivals(points)[1], self.values)

    def size_needed(self, points: Points, rng: np.random.Generator) -> float:
        """About how many designs would leave no hole that is too wide for a stop."""
        size = self._size_among(points)
        # Few points hide most of the holes of a front of many dimensions.
        if len(self.problem.space.axes) and size > EFFORT.max_designs / 8:
            size = max(size, self._size_among(Points.cat([points, self._children(rng)])))
        return min(size, self.problem.space.size or math.inf)

    def filled(self, size: float, points: Points, rng: np.random.Generator) -> Cover:
        """With holes of this size, by `points` and then by designs between its own."""
        cover = self._with(points, size)[0]
        for _ in range(MAX_ROUNDS if len(self.problem.space.axes) else 0):
            if cover.is_full:
                break
            cover, widest = cover._with(cover._children(rng), size)
            if widest <= SETTLED * size:
                break
        return cover._only(useful_mask(cover.values))

    def _size_among(self, points: Points) -> float:
        """On a front of p dimensions, holes shrink as the p-th root of the number of designs."""
        values, count = self._rivals(points)[1], len(self.X)
        coarse, fine = (_widest(values, self.values[:n]) for n in (max(count // 4, 1), count))
        if fine <= EFFORT.widest_hole:
            return count
        most = min(self.goal.m - 1, len(self.problem.space.axes) or self.goal.m)
        dimensions = math.log(4) / math.log(coarse / fine + 1e-9)
        return count * (fine / EFFORT.widest_hole) ** min(max(dimensions, 1), most)

    def _with(self, points: Points, size: float) -> tuple[Cover, float]:
        """Each new design goes where the widest hole is left. Also returns the first such hole."""
        X, values = self._rivals(points)
        hole = gaps(values, pareto_front(self.values))[0]
        rows = (hole > size).nonzero()[:, 0]
        if not len(rows := rows[pareto_mask(values[rows])]):
            return self, size
        X, values, hole = X[rows], values[rows], hole[rows]
        columns, chosen, sizes = values.T.contiguous(), [], []
        for i in range(min(len(X), EFFORT.max_designs - len(self.X))):
            left, worst = hole.max(0, keepdim=True)
            if i % BLOCK == 0 and left <= size:
                break
            hole = hole.minimum((columns - columns[:, worst]).amax(0))
            chosen.append(worst)
            sizes.append(left)
        new = torch.cat(chosen)[torch.cat(sizes) > size]
        values = torch.cat([self.values, values[new]])
        longer = replace(self, X=torch.cat([self.X, X[new]]), values=values)
        return longer._only(pareto_mask(values)), float(sizes[0])

    def _only(self, is_kept: Tensor) -> Cover:
        return replace(self, X=self.X[is_kept], values=self.values[is_kept])

    def _rivals(self, points: Points) -> tuple[Tensor, Tensor]:
        return returnable(self.problem, self.goal, points, EFFORT.quick_members)

    def _children(self, rng: np.random.Generator) -> Points:
        """Designs between neighbours on the front stay near it, in any number of inputs."""
        X, space, count = self.X, self.problem.space, max(3 * len(self.X), LEAST_CHILDREN)
        apart = excess(self.values.float(), self.values.float())
        nearest = apart.maximum(apart.T).topk(min(3 * self.goal.m, len(X)), largest=False).indices
        first = arange(count, X) % len(X)
        second = nearest[first, random_indices(rng, nearest.shape[-1], count, X)]
        between = X[first].lerp(X[second], like(rng.uniform(-0.3, 0.8, size=(count, 1)), X))
        kept, moved = between.tensor_split(2)
        children = (space.neighbours(kept, 0.0, rng), space.neighbours(moved, STEP, rng))
        return Points.at(self.problem, torch.cat(children))


def _widest(values: Tensor, among: Tensor) -> float:
    return float(gaps(values, pareto_front(among))[0].max()) if len(values) else 0.0
