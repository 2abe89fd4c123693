"""A small subset of the returned rows that covers what all of them cover."""

from __future__ import annotations

from dataclasses import dataclass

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
from botorch_epal.engine.methods.problem import Boxes, Judged
from botorch_epal.engine.utils.tensors import arange, rows_in

# How many targets vote on each choice. Every target is still checked.
NUM_VOTERS = 2048
# In units of ε, what a row must gain to be chosen over a preferred one.
PREFERENCE = 0.03
# Swaps take time as the square of a list's length, so a long list has none.
SWAP_ROUNDS, LONGEST_SWAPPED = 8, 48
# Once so many rows are chosen, the next is among so many that suit the neediest target best.
FIRST_ROWS, NUM_TRIED = 4, 96


@dataclass(frozen=True)
class BoxShortlist:
    """Certifies rows by their lower bounds, against the upper bounds of cells."""

    targets: Tensor  # n x m
    X_required: Tensor  # rows that every shorter list keeps

    def certify(self, rows: Boxes) -> float:
        lower = rows.lower[:, : self.targets.shape[-1]]
        return max(largest(gaps(self.targets, pareto_front(lower))[0]), 0.0)

    def judge(self, rows: Boxes) -> Judged:
        return Judged(self.certify(rows))

    def shortlist(
        self, rows: Boxes, gap: float, penalty: Tensor, n: int | None
    ) -> tuple[Tensor, Judged]:
        lower = rows.lower[:, : self.targets.shape[-1]]
        if n is None:
            required = rows_in(rows.X, self.X_required)
            keep = greedy_cover(
                self.targets, lower + max(gap, 1.0) * (1 + 1e-12), required, penalty == 0
            )
            return keep, Judged(max(gap, min(self.certify(rows[keep]), 1.0)))
        targets = self.targets[thin(self.targets, NUM_VOTERS)]
        keep = best_rows(excess(targets, lower), n, PREFERENCE * penalty)
        return keep, Judged(max(gap, self.certify(rows[keep])))


def best_rows(cost: Tensor, n: int, penalty: Tensor) -> Tensor:
    """A mask of `n` rows that keeps the largest costs low, where each target takes its cheapest.

    `cost` is `targets x rows`, in units of ε, and so is each row's `penalty`. Rows are added, and
    then swapped, one at a time.
    """
    rows = arange(len(penalty), penalty)
    if n >= len(penalty) or not len(cost):
        return rows < n
    cost = (cost + penalty).T.nan_to_num(0.0).clamp(0, 1e6).float().contiguous()
    chosen, least, cheapest = rows[:0], cost.amax(0), cost.amin(0)
    for _ in range(n):
        chosen = _with_best(cost, least, cheapest, chosen)
        least = least.minimum(cost[chosen[-1:]][0])
    for _ in range(SWAP_ROUNDS if n <= LONGEST_SWAPPED else 0):
        before = chosen
        for _ in range(n):
            least = cost[chosen[1:]].amin(0) if n > 1 else cost.amax(0)
            chosen = _with_best(cost, least, cheapest, chosen[1:], chosen[:1])
        if torch.equal(chosen, before):
            break
    return torch.zeros_like(rows, dtype=torch.bool).index_fill_(0, chosen, True)


def _with_best(
    cost: Tensor, least: Tensor, cheapest: Tensor, taken: Tensor, removed: Tensor | None = None
) -> Tensor:
    """One more row, by the sum of eighth powers, which follows the largest costs but sees them all.

    Each target costs `least` so far, and `cheapest` at best. A `removed` row is always tried.
    """
    rows = arange(len(cost), cost)
    if len(taken) >= FIRST_ROWS and len(cost) > 2 * NUM_TRIED:
        neediest = (least**8 - cheapest**8).nan_to_num(torch.inf).argmax(0, keepdim=True)
        own = cost[:, neediest][:, 0].index_fill(0, taken, torch.inf)
        rows = own.topk(NUM_TRIED, largest=False).indices
        cost = cost[rows := rows if removed is None else torch.cat([removed, rows])]
    left = cost.minimum(least)
    left.div_(left.amax(1).min() + 1e-9).clamp_(1e-3, 1e3).square_().square_().square_()
    total = left.sum(1).masked_fill((rows.unsqueeze(-1) == taken).any(-1), torch.inf)
    return torch.cat([taken, rows[total.argmin(0, keepdim=True)]])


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
