"""The tree of cells: refined where paths challenge the returned designs, and along the front."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.methods.dominance import excess, gaps, pareto_front
from botorch_epal.engine.methods.front_search import Points
from botorch_epal.engine.methods.paths.sampling import PathSample
from botorch_epal.engine.methods.problem import CellStatus, Goal, PosedProblem, Tiling
from botorch_epal.engine.utils.tensors import chunk_rows, exact_arithmetic, like, random_indices

# A cell is judged by the designs seen in it, so it splits for their gaps only while it has so many.
MIN_SEEN = 24
MAX_DEPTH, FINEST = 40, 1 / 128
# In units of ε, a difference between two estimates that is taken for none.
TIE = 0.005
# How many more designs are predicted to find the edge of the Pareto cells, in each of these steps.
NUM_AROUND, AROUND_STEPS = 1024, (0.3, 0.1, 0.03)


@dataclass(frozen=True)
class PathTree:
    low: Tensor  # n x d
    high: Tensor  # n x d
    is_live: Tensor  # n: whether some path has a design there that nearly escapes the cover

    @staticmethod
    def grow(problem: PosedProblem, sample: PathSample) -> PathTree:
        X, max_gap = _seen(sample)
        is_open = max_gap > -TRUST.searched_margin
        low, high, cell = _refine(
            problem, X, lambda count: (count(is_open) > 0) & (count(None) >= MIN_SEEN)
        )
        is_live = (_count(cell, is_open, len(low)) > 0) | (_count(cell, None, len(low)) == 0)
        return PathTree(low, high, is_live & ~problem.region.leaves_out(low, high))

    def sample(self, problem: PosedProblem, n: int, rng: np.random.Generator) -> Tensor:
        """Designs in the live cells."""
        if not len(live := self.is_live.nonzero()[:, 0]):
            return self.low[:0]
        cells = live[random_indices(rng, len(live), n, live)]
        low, high = self.low[cells], self.high[cells]
        X, found = problem.space.project(
            low.lerp(high, like(rng.random(low.shape), low)), low, high
        )
        return X[found]


@exact_arithmetic()
def classify_cells(
    problem: PosedProblem, goal: Goal, X_open: Tensor, X_returned: Tensor, seed: list[int]
) -> Tiling:
    """`X_open` holds the designs at which a path beats the returned ones by ε.

    A Pareto cell holds a design that is estimated to be within ε of a returned one in every
    objective, and that none improves on by ε at no cost. A cell that holds one of `X_open` is
    undecided.
    """
    space, region, X, rng = problem.space, problem.region, X_open, np.random.default_rng(seed)
    more = [X_returned, space.candidates(4096 if region.has_holes else NUM_AROUND, seed=0)]
    for step in AROUND_STEPS if len(X_returned) else ():
        parents = X_returned[random_indices(rng, len(X_returned), NUM_AROUND, X)]
        more.append(space.neighbours(parents, step, rng))
    returned = Points.at(problem, X_returned).box(problem, goal, 0.0)[0][:, : goal.m]

    def shortfall_at(X: Tensor) -> Tensor:
        """How far each estimate is behind the returned design that it is least behind, or behind
        one that is as good in every objective."""
        values = Points.at(problem, X).box(problem, goal, 0.0)[0]
        shortfall = gaps(-values[:, : goal.m], pareto_front(-returned))[0]
        if len(returned):
            chunks = values[:, : goal.m].split(chunk_rows(8 * len(returned), X.device))
            shortfall = shortfall.maximum(torch.cat([_free_gain(Y, returned) for Y in chunks]))
        return shortfall.masked_fill(goal.is_excluded(values + 1) | region.leaves_out(X), math.inf)

    shortfall, is_left_out = shortfall_at(torch.cat(more)), region.leaves_out(torch.cat(more))
    shortfall[: len(X_returned)] = 0
    none = X.new_zeros(len(X), dtype=torch.bool)
    is_near, is_far, is_left_out, is_open = (
        torch.cat(pair)
        for pair in (
            (none, shortfall <= 1),
            (none, shortfall > 2),
            (none, is_left_out),
            (~none, torch.zeros_like(is_left_out)),
        )
    )

    def splits(count: Callable[[Tensor | None], Tensor]) -> Tensor:
        is_mixed = (count(is_near) > 0) & (count(is_far) > 0)
        return (
            is_mixed | (count(is_left_out) > 1) | ((count(is_open) > 0) & (count(None) >= MIN_SEEN))
        )

    low, high, cell = _refine(problem, torch.cat([X, torch.cat(more)]), splits)
    status = torch.full_like(low[:, 0], CellStatus.discarded, dtype=torch.long)
    status = status.masked_fill(_count(cell, is_open, len(low)) > 0, CellStatus.undecided)
    is_pareto = _count(cell, is_near, len(low)) > 0
    if len(space.axes):  # a small cell may hold none of those designs
        centres, found = space.project((low + high) / 2, low, high)
        is_pareto |= found & (shortfall_at(centres) <= 1)
    status = status.masked_fill(is_pareto, CellStatus.pareto)
    return Tiling(low, high, status.masked_fill(region.leaves_out(low, high), CellStatus.failed))


def open_designs(sample: PathSample) -> Tensor:
    """While no stop is certified, those at which a path may beat the returned designs by ε."""
    X, max_gap = _seen(sample)
    return X[max_gap > 1] if sample.gap > 1 else X[:0]


def _free_gain(Y: Tensor, returned: Tensor) -> Tensor:
    """The most that a returned design adds to one objective of each row, while it loses in none."""
    return excess(-Y, -returned).masked_fill(excess(Y, returned) > TIE, 0).amax(-1)


def _seen(sample: PathSample) -> tuple[Tensor, Tensor]:
    batches = sample.batches
    return torch.cat([b.X_seen for b in batches]), torch.cat([b.max_gap for b in batches])


def _count(cell: Tensor, mask: Tensor | None, size: int) -> Tensor:
    """How many designs, or how many of the marked ones, each cell holds."""
    weights = torch.ones_like(cell) if mask is None else mask.long()
    return cell.new_zeros(size).index_add_(0, cell, weights)


def _refine(
    problem: PosedProblem,
    X: Tensor,
    should_split: Callable[[Callable[[Tensor | None], Tensor]], Tensor],
) -> tuple[Tensor, Tensor, Tensor]:
    """Halve cells by what they hold of the designs `X`. Returns them, and each design's cell."""
    space = problem.space.by_decades()
    (low, high), cell = space.root(), space.rows_of(X)
    depth = MAX_DEPTH if problem.max_depth is None else min(MAX_DEPTH, problem.max_depth)
    for _ in range(depth if len(space.axes) else 0):
        size, axis = space.extent(low, high).max(-1)
        splits = should_split(partial(_count, cell, size=len(low))) & (size > FINEST)
        splits &= ~problem.region.leaves_out(low, high)
        splits &= splits.cumsum(0) <= problem.max_cells - len(low)
        if not splits.any():
            break
        new_low, new_high, parent = space.split(low[splits], high[splits], axis[splits])
        # Each design goes to its cell's first child, or else to the next.
        first = torch.searchsorted(parent, splits.cumsum(0) - 1).clamp_max(len(parent) - 1)[cell]
        along = axis[cell, None]
        is_beyond = (X.gather(1, along) > new_high[first].gather(1, along))[:, 0]
        child = (first + is_beyond).clamp_max(len(parent) - 1)
        kept = (~splits).cumsum(0)
        cell = torch.where(splits[cell], kept[-1] + child, kept[cell] - 1)
        low, high = torch.cat([low[~splits], new_low]), torch.cat([high[~splits], new_high])
    return low, high, cell
