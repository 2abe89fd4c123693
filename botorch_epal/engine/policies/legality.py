"""Keep an optimiser within constraints on inputs that it was not told."""

from __future__ import annotations

import torch
from botorch.exceptions import OptimizationWarning
from torch import Tensor
from torch.nn.functional import huber_loss

from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.utils.tensors import exact_arithmetic
from botorch_epal.exceptions import EpalWarning, warn

# In input ranges, how far inside a constraint the penalty starts. At the constraint it has reached
# the slope, which no score has, so the best design is inside.
MARGIN, SLOPE = 2e-3, 2e3
STEPS_BACK = 20
# The first so many designs show whether an optimiser knows the constraints on inputs.
NUM_CHECKED = 128
CANNOT_LEAD = (
    "The optimiser is trying designs that break this qEpsilonPAL's equality constraints, levels, "
    "choices or constraints without a gradient. A score can't lead it back to those, so its "
    "proposals may be illegal. Tell the optimiser the same constraints, or use propose()."
)


class IllegalDesignWarning(EpalWarning, OptimizationWarning):
    """`optimize_acqf` hides every other kind, and quotes this one in a `RuntimeWarning`."""


class OptimiserWatch:
    """Warns if an optimiser starts from illegal designs that `penalty` can't mend."""

    def __init__(self, space: Box) -> None:
        self._space, self._is_lost = space, False
        self._unchecked = 0 if type(space) is Box else NUM_CHECKED

    def see(self, X: Tensor, is_climbing: bool) -> None:
        if self._unchecked <= 0:
            return
        if not self._is_lost:
            with exact_arithmetic():
                self._is_lost = not _leads_inside(self._space, X[:NUM_CHECKED])
            self._unchecked = 1 if self._is_lost else self._unchecked - len(X)
        elif not is_climbing:
            return
        if self._is_lost:  # again at the first gradient, since a warning at raw samples is hidden
            warn(CANNOT_LEAD, IllegalDesignWarning)
        if is_climbing:  # later steps may pass through illegal designs, even if it knows
            self._unchecked = 0


def penalty(space: Box, X: Tensor) -> Tensor:
    """What each of `n x d` designs loses from its score."""
    outside = (X - X.detach().clamp(space.low, space.high)).abs() / space.scale
    shortfall = torch.cat([(MARGIN - space.slacks(X)).clamp_min(0), outside], dim=-1)
    losses = huber_loss(shortfall, torch.zeros_like(shortfall), reduction="none", delta=MARGIN)
    return SLOPE / MARGIN * losses.sum(-1)


def _leads_inside(space: Box, X: Tensor) -> bool:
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
