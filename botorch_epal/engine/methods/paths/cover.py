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
    gaps,
    pareto_front,
    pareto_mask,
    useful_mask,
)
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.paths.designs import returnable
from botorch_epal.engine.methods.phases import largest
from botorch_epal.engine.methods.problem import Goal, PosedProblem
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.utils.tensors import arange, distances, like, random_indices

MAX_ROUNDS, LEAST_CHILDREN, LEAST_KEPT, STEP = 20, 1024, 64, 0.03
# A round fills holes down to this share of its widest, so that the limit leaves them even.
ROUND_SHARE = 0.6
# A search ends once its new designs find no hole over this many times the size that is wanted.
SETTLED = 1.25
# So many designs are added between two looks from the host at the hole that is left.
BLOCK = 64
# New designs push some old ones out, so a list counts as full at this share of its limit.
NEARLY_ALL = 0.97
# A front is flat along an axis if it spreads less than this share of the most that it does.
FLAT = 0.3
# So many holes are climbed, by so many tries in each of these shares of their own width.
NUM_CLIMBED, NUM_TRIES, CLIMBS = 96, 6, (0.5, 0.25, 0.1, 0.04)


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
        return max(largest(_holes(self._rivals(points)[1], self.values)), 0.0)

    def size_needed(self, points: Points, rng: np.random.Generator) -> float:
        """About how many designs would leave no hole that is too wide for a stop.

        On a front of p dimensions, holes shrink as the p-th root of the number of designs.
        """
        m, space, widest = self.goal.m, self.problem.space, self.widest_hole(points)
        if len(space.axes) and m > 2:  # few points hide most of the holes of a surface
            widest = max(widest, self.widest_hole(self._children(rng)))
        if widest <= EFFORT.widest_hole:
            return len(self.X)
        dimensions = min(_dimensions(self.values), m - 1, len(space.axes) or m)
        size = len(self.X) * (widest / EFFORT.widest_hole) ** dimensions
        return min(size, space.size or math.inf)

    def filled(self, size: float, points: Points, rng: np.random.Generator) -> Cover:
        """With holes of this size, by `points` and then by designs between its own."""
        cover, is_finite = self, not len(self.problem.space.axes)
        for i in range(MAX_ROUNDS):
            cover, widest = cover._with(
                points if is_finite or not i else cover._children(rng), size
            )
            if cover.is_full or (i and widest <= SETTLED * size):
                break
        return cover._only(useful_mask(cover.values))

    def _with(self, points: Points, size: float) -> tuple[Cover, float]:
        """Each new design goes where the widest hole is left. Also returns the first such hole."""
        X, values = self._rivals(points)
        hole = _holes(values, self.values)
        size = max(size, ROUND_SHARE * largest(hole))
        rows = (hole > size).nonzero()[:, 0]
        if not len(rows := rows[pareto_mask(values[rows])]):
            return self, 0.0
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
        """Only those whose estimates lie furthest out, since deviations cost more than means."""
        problem, goal = self.problem, self.goal
        X = _between(problem.space, self.X, self.values, rng)
        values = problem.expected(X) / goal.unit
        hole = _holes(values[:, : goal.m], self.values).masked_fill(goal.is_excluded(values), 0.0)
        hole, rows = hole.topk(min(len(self.X) + LEAST_KEPT, len(X)))
        return Points.at(problem, X[rows[(hole > EFFORT.filled_hole) | (hole == hole[:1])]])


def deepest_holes(problem: PosedProblem, goal: Goal, X: Tensor, rng: np.random.Generator) -> Tensor:
    """The designs whose estimates `X` covers worst.

    Between many designs, holes are too narrow for the search of a path to find their depth.
    """
    space = problem.space

    def depth_at(Z: Tensor) -> Tensor:
        values = problem.expected(Z) / goal.unit
        is_out = goal.is_excluded(values) | problem.region.leaves_out(Z)
        return gaps(values[:, : goal.m], front)[0].masked_fill(is_out, -math.inf)

    front = pareto_front(listed := (problem.expected(X) / goal.unit)[:, : goal.m])
    Z = torch.cat([_between(space, X, listed, rng), space.random(LEAST_CHILDREN, rng)])
    if not len(Z):
        return Z
    depth, rows = depth_at(Z).topk(min(NUM_CLIMBED, len(Z)))
    Z, own = Z[rows], arange(len(rows), Z)
    width = distances(Z / space.scale, X / space.scale).amin(-1, keepdim=True) * space.scale
    for share in CLIMBS:
        steps = like(rng.normal(size=(NUM_TRIES, *Z.shape)) * share / space.d**0.5, Z)
        tried, is_legal = space.project((Z + steps * width).flatten(0, 1), space.low, space.high)
        found, best = depth_at(tried).masked_fill(~is_legal, -math.inf).view(NUM_TRIES, -1).max(0)
        Z = tried[best * len(Z) + own].where((found > depth).unsqueeze(-1), Z)
        depth = depth.maximum(found)
    return Z


def _between(space: Box, X: Tensor, values: Tensor, rng: np.random.Generator) -> Tensor:
    """Designs between neighbours on the front, which stay near it in any number of inputs."""
    count, values = max(3 * len(X), LEAST_CHILDREN), (values - values[:1]).float()
    apart = torch.cdist(values, values, compute_mode="use_mm_for_euclid_dist")
    nearest = apart.topk(min(6 * values.shape[-1], len(X)), largest=False).indices
    first = arange(count, X) % len(X)
    second = nearest[first, random_indices(rng, nearest.shape[-1], count, X)]
    between = X[first].lerp(X[second], like(rng.uniform(-0.3, 0.8, size=(count, 1)), X))
    kept, moved = between.tensor_split(2)
    return torch.cat([space.neighbours(kept, 0.0, rng), space.neighbours(moved, STEP, rng)])


def _dimensions(values: Tensor) -> float:
    """Of a front near its designs: the axes along which each one's neighbours are spread."""
    count = min(2 * values.shape[-1] + 2, len(values))
    near = values[distances(values, values).topk(count, largest=False).indices]
    centred = near - near.mean(1, keepdim=True)
    spread = torch.linalg.eigvalsh(centred.mT @ centred)
    return max(float((spread > FLAT**2 * spread[:, -1:]).sum(-1).double().mean()), 1.0)


def _holes(values: Tensor, among: Tensor) -> Tensor:
    return gaps(values, pareto_front(among))[0]
