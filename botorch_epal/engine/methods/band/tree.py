"""Branch and bound on the certificate: the largest gap between a cell and its witness."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_epal.engine.methods.dominance import gaps, pareto_mask, thin
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.phases import largest, remaining_gaps
from botorch_epal.engine.methods.problem import Boxes, Goal, PosedProblem
from botorch_epal.engine.utils.tensors import TensorTable, first_occurrences

FIRST_CELLS = 128
CELLS_A_CHUNK = 16_384
# Above two objectives a gap costs one comparison for each witness.
MAX_WITNESSES = 1024
NEW_POINTS_A_ROUND = 64


@dataclass(frozen=True)
class Leaves(TensorTable):
    low: Tensor  # n x d
    high: Tensor  # n x d
    depth: Tensor  # n
    upper: Tensor  # n x c: bounds the criteria over the whole cell
    left_out: Tensor  # n: as the region said when the cell was made
    gap: Tensor  # n: an upper bound, since witnesses only improve
    axis: Tensor  # n: where to split next, or −1
    leaning: Tensor  # n x d: signs of the corner that looks best


@dataclass(frozen=True)
class BandTree:
    """A partition of the space, and points. The certificate is valid for any of either."""

    problem: PosedProblem
    goal: Goal
    b: float
    leaves: Leaves
    points: Points
    witnesses: Boxes
    point_gap: float  # the largest gap seen at a point, which no refinement can remove

    @property
    def gap(self) -> float:
        return largest(self.leaves.gap)

    @staticmethod
    def plant(
        problem: PosedProblem,
        goal: Goal,
        b: float,
        points: Points,
        witnesses: Boxes,
        point_gap: float,
    ) -> BandTree:
        space = problem.space
        if not len(space.axes):
            return BandTree(
                problem,
                goal,
                b,
                _as_leaves(problem, goal, b, points, witnesses),
                points,
                witnesses,
                point_gap,
            )
        low, high = space.root()
        depth = torch.zeros_like(low[:, 0], dtype=torch.long)
        # Bounding cells this large would only say that they must be split.
        target = FIRST_CELLS * (2 if problem.surrogate.caveats else 1)
        for _ in range(16 if problem.max_depth is None else min(16, problem.max_depth)):
            size, axis = space.extent(low, high).max(-1)
            if 2 * len(low) > min(target, problem.max_cells) or not size.all():
                break
            low, high, parent = space.split(low, high, axis)
            depth = depth[parent] + 1
        leaves = bound_leaves(problem, goal, b, low, high, depth, witnesses)
        return BandTree(problem, goal, b, leaves, points, witnesses, point_gap)

    def refine(self, budget: Callable[[float], int], slack: float, enough: float) -> BandTree:
        """Split the cells with the largest gaps, until there are `budget(point_gap)` cells, or the
        certificate is `enough`, or it is within a factor `1 + slack` of `point_gap`."""
        problem, goal, tree = self.problem, self.goal, self
        closed, num_cells = [], len(self.leaves)
        while True:
            target = max(enough, (1 + slack) * tree.point_gap)
            if tree.point_gap < 1:
                target = min(target, 1.0)
            is_open = (tree.leaves.gap > target) & (tree.leaves.axis >= 0)
            closed.append(tree.leaves[~is_open])
            leaves = tree.leaves[is_open]
            room = min(budget(tree.point_gap), problem.max_cells) - num_cells
            count = min(len(leaves), max(len(leaves) // 3, 128), room)
            if count <= 0:
                break
            order = leaves.gap.argsort(descending=True, stable=True)
            parents, others = leaves[order[:count]], leaves[order[count:]]
            low, high, parent = problem.space.split(parents.low, parents.high, parents.axis)
            num_cells += len(low) - count
            if not len(low):  # the inequalities left nothing of these cells
                tree = replace(tree, leaves=others)
                continue
            depth = parents.depth[parent] + 1
            children = bound_leaves(problem, goal, self.b, low, high, depth, tree.witnesses)
            children = replace(children, upper=children.upper.minimum(parents.upper[parent]))
            tree = replace(tree, leaves=Leaves.cat([others, children]))
            if largest(children.gap) > target:
                tree = tree._probe(children)
        return replace(tree, leaves=Leaves.cat([*closed, leaves]))

    def with_points(self, new: Points) -> BandTree:
        """Take better witnesses from `new`, and lower the gaps accordingly."""
        problem, goal, m = self.problem, self.goal, self.goal.m
        lower, upper = new.box(problem, goal, self.b)
        witnesses = self.witnesses
        gain = gaps(lower[:, :m], witnesses.lower[:, :m])[0]
        useful = (
            goal.is_feasible(lower)
            & problem.region.admits(new.X)
            & (gain > (0 if m == 2 else 0.01))
        )
        if useful.any() and (m == 2 or len(witnesses) < 2 * MAX_WITNESSES):
            witnesses = Boxes.cat([witnesses, Boxes(new.X, lower, upper)[useful]])
            witnesses = witnesses[pareto_mask(witnesses.lower[:, :m])]
        points = Points.cat([self.points, new])
        leaves, point_gap, judged = self.leaves, self.point_gap, new
        if witnesses is not self.witnesses:
            judged, upper, point_gap = points, points.box(problem, goal, self.b)[1], -math.inf
        point_gap = max(point_gap, largest(judged.gaps(problem, goal, upper, witnesses.lower)[0]))
        gap = remaining_gaps(goal, leaves.upper, leaves.left_out, witnesses.lower)[0]
        return BandTree(
            problem, goal, self.b, replace(leaves, gap=gap), points, witnesses, point_gap
        )

    def _probe(self, cells: Leaves) -> BandTree:
        """Look at the centres and best corners of the cells with the largest gaps."""
        cells = cells[cells.gap.topk(min(len(cells), NEW_POINTS_A_ROUND // 2)).indices]
        centre = (cells.low + cells.high) / 2
        corner = torch.where(cells.leaning > 0, cells.high, cells.low)
        low, high = cells.low.repeat(2, 1), cells.high.repeat(2, 1)
        X, found = self.problem.space.project(torch.cat([centre, corner]), low, high)
        return self.with_points(Points.at(self.problem, X[found]))

    def distinct_points(self) -> Points:
        return self.points[first_occurrences(self.points.X)]


def judge_points(
    problem: PosedProblem, goal: Goal, b: float, points: Points
) -> tuple[Boxes, float]:
    """The witnesses among `points`, and the largest gap that they leave at a point."""
    lower, upper = points.box(problem, goal, b)
    witnesses = Boxes(points.X, lower, upper)[points.witnesses(problem, goal, lower)]
    if goal.m > 2 and problem.space.size is None:
        witnesses = witnesses[thin(witnesses.lower[:, : goal.m], MAX_WITNESSES)]
    return witnesses, largest(points.gaps(problem, goal, upper, witnesses.lower)[0])


def _as_leaves(
    problem: PosedProblem, goal: Goal, b: float, points: Points, witnesses: Boxes
) -> Leaves:
    """In a space with no extent, the points are all the designs, and each is its own cell."""
    X, upper = points.X, points.box(problem, goal, b)[1]
    gap = points.gaps(problem, goal, upper, witnesses.lower)[0]
    depth, leaning = torch.zeros_like(gap, dtype=torch.long), torch.zeros_like(X, dtype=torch.int8)
    return Leaves(X, X, depth, upper, problem.region.leaves_out(X), gap, depth - 1, leaning)


def bound_leaves(
    problem: PosedProblem,
    goal: Goal,
    b: float,
    low: Tensor,
    high: Tensor,
    depth: Tensor,
    witnesses: Boxes,
) -> Leaves:
    chunks = zip(*(column.split(CELLS_A_CHUNK) for column in (low, high, depth)), strict=True)
    return Leaves.cat(
        [_bound_chunk(problem, goal, b, lo, hi, h, witnesses) for lo, hi, h in chunks]
    )


def _bound_chunk(
    problem: PosedProblem,
    goal: Goal,
    b: float,
    low: Tensor,
    high: Tensor,
    depth: Tensor,
    witnesses: Boxes,
) -> Leaves:
    """Modeling: bound the criteria over each cell, and choose where to split it."""
    space, m = problem.space, goal.m
    left_out = problem.region.leaves_out(low, high)
    leaning = torch.zeros_like(low, dtype=torch.int8)
    bounds = problem.surrogate.bound_cells((low + high) / 2, (high - low) / 2, space.axes, b)
    lower, upper = (end / goal.unit for end in problem.criteria.box(bounds.lower, bounds.upper))
    extent = space.extent(low, high)[:, space.axes]
    # Finite differences say nothing about the categories between a cell's faces.
    unbounded = (extent > 0) & space.is_categorical[space.axes] & bool(problem.surrogate.caveats)
    upper = upper.masked_fill(unbounded.any(-1, keepdim=True), 1e100)
    gap, witness = remaining_gaps(goal, upper, left_out, witnesses.lower)

    # Only criteria that keep the cell open have a say in how it is split.
    matters = torch.ones_like(upper)
    matters[:, m:] = lower[:, m:] < 0
    if len(witnesses):
        shortfall = upper[:, :m] - witnesses.lower[witness, :m]
        matters[:, :m] = (shortfall >= gap.unsqueeze(-1) / 2).to(upper) + 0.02
    by_size, by_sign = matters @ goal.slopes.abs().T, matters @ goal.slopes.T
    score = (by_size.unsqueeze(-1) * bounds.slack).sum(1) + 1e-6 * extent
    score = score.masked_fill(unbounded, 1e100)
    if problem.region.has_holes:
        size = extent * problem.region.failures.input_weights[space.axes]
        score = score + 0.5 * score.amax(-1, keepdim=True) * size / size.amax(-1, keepdim=True)
    can_split = extent > 1e-12
    if problem.max_depth is not None:
        can_split &= (depth < problem.max_depth).unsqueeze(-1)
    best = score.nan_to_num(0.0).masked_fill(~can_split, -1).argmax(-1)
    axis = torch.where(can_split.any(-1), space.axes[best], -1)
    slope = by_sign.unsqueeze(-1) * bounds.mean_slope + by_size.unsqueeze(-1) * bounds.band_slope
    leaning[:, space.axes] = (slope.sum(1) > 0).to(leaning)
    return Leaves(low, high, depth, upper, left_out, gap, axis, leaning)
