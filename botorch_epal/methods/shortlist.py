"""A small subset of the returned rows that covers what all of them cover."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_epal.methods.dominance import at_least, is_covered

# How many targets vote on each choice. Every target is still checked.
NUM_VOTERS = 2048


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
