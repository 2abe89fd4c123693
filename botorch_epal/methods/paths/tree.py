"""The tree of cells: refined where paths challenge the rows, and discarded where none does."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_epal.methods.problem import CellStatus, Problem
from botorch_epal.utils.tensors import like, random_indices

# A cell is judged by the designs seen in it, so it splits only while it has this many.
MIN_SEEN = 24
MAX_DEPTH = 40
# A design this close behind the rows on some path, in units of ε, keeps its cell.
MARGIN = 0.5


@dataclass(frozen=True)
class Tree:
    low: Tensor  # n x d
    high: Tensor  # n x d
    threat: Tensor  # n: the largest gap seen in the cell
    left_out: Tensor  # n

    @staticmethod
    def grow(problem: Problem, X: Tensor, threat: Tensor) -> Tree:
        """From designs, and each one's largest gap on any path."""
        space, region = problem.space, problem.region
        low, high = space.root()
        if space.size is not None:
            cell = space.rows_of(X)
        else:
            # Designs that are left out show where the edge of a failing region runs.
            outside = space.sample(4096 * region.has_holes + 1, seed=0)
            outside = outside[region.leaves_out(outside)]
            X = torch.cat([X, outside])
            threat = torch.cat([threat, torch.full_like(outside[:, 0], -math.inf)])
            low, high, cell = _refine(problem, low, high, X, threat)
        # A cell in which nothing was seen can't be discarded.
        largest = torch.zeros_like(low[:, 0])
        largest.scatter_reduce_(0, cell, threat, "amax", include_self=False)
        return Tree(low, high, largest, region.leaves_out(low, high))

    def sample(self, problem: Problem, n: int, rng: np.random.Generator) -> Tensor:
        """Designs in the cells that are not discarded."""
        live = ((self.threat > -MARGIN) & ~self.left_out).nonzero()[:, 0]
        if not len(live) or not len(problem.space.axes):
            return self.low[:0]
        cells = live[random_indices(rng, len(live), n, live)]
        low, high = self.low[cells], self.high[cells]
        X, found = problem.space.project(
            low.lerp(high, like(rng.random(low.shape), low)), low, high
        )
        return X[found]

    def status(self, is_certified: bool) -> Tensor:
        status = torch.full_like(self.threat, CellStatus.discarded, dtype=torch.long)
        status[self.threat > -MARGIN] = CellStatus.pareto
        if not is_certified:
            status[self.threat > 1] = CellStatus.undecided
        return status.masked_fill(self.left_out, CellStatus.failed)


def _refine(
    problem: Problem, low: Tensor, high: Tensor, X: Tensor, threat: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Halve cells that hold a threat or the edge of a failing region. And each design's cell."""
    space, cell = problem.space.by_decades(), torch.zeros_like(threat, dtype=torch.long)
    for _ in range(MAX_DEPTH if problem.max_depth is None else min(MAX_DEPTH, problem.max_depth)):
        size, axis = space.extent(low, high).max(-1)
        seen, opened, outside = (
            torch.bincount(c, minlength=len(low))
            for c in (cell, cell[threat > -MARGIN], cell[threat == -math.inf])
        )
        splits = ((opened > 0) & (seen >= MIN_SEEN) | (outside > 1)) & (size > 1 / 128)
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
