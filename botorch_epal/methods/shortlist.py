"""A small subset of the returned rows that covers what all of them cover."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_epal.methods.dominance import at_least, gaps, is_covered, pareto_front
from botorch_epal.methods.phases import largest
from botorch_epal.methods.problem import Rows
from botorch_epal.tensors import rows_in

# How many targets vote on each choice. Every target is still checked.
NUM_VOTERS = 2048


@dataclass(frozen=True)
class BoxCertifier:
    """Certifies rows by their lower bounds, against the upper bounds of cells."""

    targets: Tensor  # n x m
    X_required: Tensor  # rows that every shorter list keeps

    def gap(self, rows: Rows) -> float:
        lower = rows.lower[:, : self.targets.shape[-1]]
        return max(largest(gaps(self.targets, pareto_front(lower))[0]), 0.0)

    def shortlist(self, rows: Rows, gap: float, preferred: Tensor) -> tuple[Tensor, float]:
        reach = rows.lower[:, : self.targets.shape[-1]] + max(gap, 1.0) * (1 + 1e-12)
        keep = greedy_cover(self.targets, reach, rows_in(rows.X, self.X_required), preferred)
        return keep, max(gap, min(self.gap(rows[keep]), 1.0))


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
