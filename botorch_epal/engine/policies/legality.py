"""Keep an optimiser within constraints on inputs that it was not told."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from botorch_epal.engine.spaces.box import Box

# In input ranges, how far inside a constraint the penalty starts. At the constraint it has reached
# the slope, which no score has, so the best design is inside.
MARGIN, SLOPE = 2e-3, 2e3
STEPS_BACK = 20


def penalty(space: Box, X: Tensor) -> Tensor:
    """What each of `n x d` designs loses from its score."""
    outside = (X - X.detach().clamp(space.low, space.high)).abs() / space.scale
    shortfall = torch.cat([(MARGIN - space.slacks(X)).clamp_min(0), outside], dim=-1)
    losses = huber_loss(shortfall, torch.zeros_like(shortfall), reduction="none", delta=MARGIN)
    return SLOPE / MARGIN * losses.sum(-1)


def leads_inside(space: Box, X: Tensor) -> bool:
    """Whether following the slacks makes these designs legal. Levels and equalities defeat that."""
    X = X.detach().clamp(space.low, space.high)
    for _ in range(STEPS_BACK):
        if space.contains(X).all():
            return True
        with torch.enable_grad():
            shortfall = (MARGIN - space.slacks(X := X.requires_grad_())).clamp_min(0)
            if not shortfall.numel():
                return False
            loss = shortfall.square().sum(-1, keepdim=True)
            slope = torch.autograd.grad(loss.sum(), X)[0].nan_to_num(0.0) * space.scale
        step = 2 * loss.detach() * slope / slope.square().sum(-1, keepdim=True).clamp_min(1e-300)
        X = (X.detach() - step * space.scale).clamp(space.low, space.high)
    # A few starts may be stranded where a curved constraint has no slope.
    return bool(space.contains(X).double().mean() > 0.5)
