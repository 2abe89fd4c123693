"""Modes of many independent densities at once, by BFGS within the parameters' limits.

SciPy's optimisers take one problem at a time, and can't start from a known curvature.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.models.likelihood import MarginalLikelihood
from botorch_epal.engine.utils.progress import advance
from botorch_epal.engine.utils.tensors import TensorTable, arange

MAX_STEPS = 80
# The most that a logarithm or a logit moves in one step.
LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Modes(TensorTable):
    theta: Tensor  # B x P
    energy: Tensor  # B
    inverse_hessian: Tensor  # B x P x P, as the search came to estimate it


def find_modes(
    likelihood: MarginalLikelihood,
    start: Tensor,
    groups: Tensor,
    inverse_hessian: Tensor | None = None,
) -> Modes:
    """The mode near each row of `start`. Each step evaluates all unfinished rows as one batch."""
    hyperprior = likelihood.hyperprior
    (low, high), identity = hyperprior.table[3:], torch.ones_like(start[0]).diag()
    if inverse_hessian is None:
        inverse_hessian = (hyperprior.precision + identity).inverse().expand(len(start), -1, -1)
    theta, H = start.clamp(low, high), inverse_hessian
    energy, gradient = likelihood.with_gradient(theta, groups)
    found = Modes(theta.clone(), energy.clone(), H.clone())
    rows, length, progress = arange(len(start), start), torch.ones_like(energy), energy.abs() + 1
    for step in range(MAX_STEPS + 1):
        is_free = (theta - 1e-9 * gradient.sign()).clamp(low, high) != theta
        direction = (H @ (gradient * is_free).unsqueeze(-1)).squeeze(-1).mul_(is_free).neg_()
        length = length.minimum(LONGEST_STEP / direction.abs().amax(-1))
        promised = -length * torch.linalg.vecdot(direction, gradient)
        goes_on = (promised.maximum(progress) > TRUST.fit_tolerance) & (step < MAX_STEPS)
        if not goes_on.all():
            found.theta[rows], found.energy[rows], found.inverse_hessian[rows] = theta, energy, H
            if not len(kept := goes_on.nonzero()[:, 0]):
                break
            rows, theta, energy, gradient, H = (x[kept] for x in (rows, theta, energy, gradient, H))
            is_free, direction, length, progress = (
                x[kept] for x in (is_free, direction, length, progress)
            )
        advance("Fitting the model")
        tried = theta.addcmul(length.unsqueeze(-1), direction).clamp_(low, high)
        new_energy, new_gradient = likelihood.with_gradient(tried, groups[rows])
        H = _updated(H, tried - theta, (new_gradient - gradient) * is_free, identity)
        is_better = new_energy < energy
        progress = torch.where(is_better, energy - new_energy, progress / 4).nan_to_num_(0.0, 0.0)
        length = torch.where(is_better, 1.0, length / 3)
        theta = tried.where(is_better.unsqueeze(-1), theta)
        gradient = new_gradient.where(is_better.unsqueeze(-1), gradient)
        energy = energy.minimum(new_energy)
    return found


def _updated(H: Tensor, step: Tensor, change: Tensor, identity: Tensor) -> Tensor:
    """BFGS, which skips a step along which the density does not curve the right way."""
    curvature = torch.linalg.vecdot(step, change)[:, None, None]
    scaled = step.unsqueeze(-1) * torch.where(curvature > 1e-10, 1 / curvature, 0.0)
    projection = identity - scaled * change.unsqueeze(-2)
    return (projection @ H @ projection.mT).addcmul_(scaled, step.unsqueeze(-2))
