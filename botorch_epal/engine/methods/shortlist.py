"""A small subset of the returned rows that covers what all of them cover."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.methods.dominance import (
    at_least,
    excess,
    gaps,
    is_covered,
    pareto_front,
    thin,
)
from botorch_epal.engine.methods.phases import largest
from botorch_epal.engine.methods.problem import Boxes
from botorch_epal.engine.utils.tensors import arange, like, rows_in

# How many targets vote on each choice. Every target is still checked.
NUM_VOTERS = 2048
# In units of ε, what a row must gain to be chosen over a preferred one.
PREFERENCE = 0.03
SWAP_ROUNDS = 8


@dataclass(frozen=True)
class BoxShortlist:
    """Certifies rows by their lower bounds, against the upper bounds of cells."""

    targets: Tensor  # n x m
    X_required: Tensor  # rows that every shorter list keeps

    def certify(self, rows: Boxes) -> float:
        lower = rows.lower[:, : self.targets.shape[-1]]
        return max(largest(gaps(self.targets, pareto_front(lower))[0]), 0.0)

    def shortlist(
        self, rows: Boxes, gap: float, preferred: Tensor, n: int | None
    ) -> tuple[Tensor, float]:
        lower = rows.lower[:, : self.targets.shape[-1]]
        if n is None:
            required = rows_in(rows.X, self.X_required)
            keep = greedy_cover(
                self.targets, lower + max(gap, 1.0) * (1 + 1e-12), required, preferred
            )
            return keep, max(gap, min(self.certify(rows[keep]), 1.0))
        targets = self.targets[thin(self.targets, NUM_VOTERS)]
        keep = best_rows(excess(targets, lower), n, preferred)
        return keep, max(gap, self.certify(rows[keep]))


def best_rows(cost: Tensor, n: int, preferred: Tensor) -> Tensor:
    """A mask of `n` rows that keeps the largest costs low, where each target takes its cheapest.

    `cost` is `targets x rows`, in units of ε. Boxes are added, then swapped, one at a time, so this
    runs on the host.
    """
    if n >= len(preferred) or not len(cost):
        return arange(len(preferred), preferred) < n
    cost = (cost + PREFERENCE * ~preferred).T.nan_to_num(0.0).clamp(0, 1e6)
    chosen = _add_and_swap(cost.float().cpu().numpy(), n)
    return like(np.isin(np.arange(len(cost)), chosen), preferred)


def _add_and_swap(cost: np.ndarray, n: int) -> list[int]:
    chosen: list[int] = []
    least = cost.max(0)
    for _ in range(n):
        chosen.append(_best_addition(cost, least, chosen))
        least = np.minimum(least, cost[chosen[-1]])
    for _ in range(SWAP_ROUNDS):
        before = list(chosen)
        for _ in range(n):
            others = chosen[1:]
            chosen = [*others, _best_addition(cost, cost[others].min(0, initial=1e6), others)]
        if chosen == before:
            break
    return chosen


def _best_addition(cost: np.ndarray, least: np.ndarray, taken: list[int]) -> int:
    """By the sum of eighth powers, which follows the largest costs but sees them all."""
    left = np.minimum(cost, least)
    left /= left.max(1).min() + 1e-9
    np.clip(left, 1e-3, 1e3, out=left)
    for _ in range(3):
        np.square(left, out=left)
    loss = left.sum(1)
    loss[taken] = np.inf
    return int(loss.argmin())


def greedy_cover(targets: Tensor, reach: Tensor, required: Tensor, preferred: Tensor) -> Tensor:
    """A mask over the rows of `reach` such that each target is below a chosen row."""
    chosen = required.clone()
    targets = targets[~is_covered(targets, by=reach[chosen])]
    while len(targets):
        # Starting from an end of the front makes the cover the smallest for two objectives.
        hardest = targets[targets[:, 0].argmax(), None]
        options = at_least(reach, hardest)[0].nonzero()[:, 0]
        if not len(options):
            return torch.ones_like(chosen)
        votes = at_least(reach[options], targets[:: 1 + len(targets) // NUM_VOTERS]).sum(0)
        best = options[(2 * votes + preferred[options]).argmax()]
        chosen[best] = True
        targets = targets[(targets > reach[best]).any(-1)]
    if not chosen.any():
        chosen[:1] = True
    return chosen
