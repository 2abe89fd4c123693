"""The selection rule as a differentiable function of a batch, for BoTorch's optimisers."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from botorch_epal.methods.band.selection import doubt, find_focus
from botorch_epal.methods.band.step import PosteriorStep
from botorch_epal.methods.dominance import gaps
from botorch_epal.methods.scout import PENALTY

# Within this fraction of the range, a design counts as a repeat of a pending one.
REPEAT_DISTANCE = 0.003


class BatchScore:
    def __init__(self, step: PosteriorStep, X_pending: Tensor) -> None:
        self._problem, self._goal, self._X_pending = step.problem, step.goal, X_pending
        self._surrogate = step.problem.surrogate.given(X_pending)
        points = step.candidates
        if len(X_pending):
            points = points.given(self._surrogate, X_pending)
        pending = replace(step.problem, region=step.problem.region.given(X_pending))
        self._focus = find_focus(pending, step.goal, points, step.b)

    def __call__(self, X: Tensor) -> Tensor:
        """`b x q x d` to `b`."""
        problem, goal, designs = self._problem, self._goal, X.flatten(0, 1)
        mean, std = self._surrogate.predict(designs)
        if X.shape[1] > 1:
            std = self._std_in_turn(X).flatten(0, 1)
        lower, upper = (end / goal.unit for end in problem.box(mean, self._focus.b * std))
        gap = gaps(upper[:, : goal.m], self._focus.witness_lower[:, : goal.m])[0]
        # A design is its own witness, so its gap is no more than its width.
        admitted = problem.region.admits(designs)
        gap = torch.where(admitted | gap.isinf(), gap.minimum(doubt(goal, lower, upper)), gap)
        outside = (goal.floor - upper).clamp_min(0).sum(-1) + problem.region.leaves_out(designs)
        repeats = self._repeats(X).flatten() * (1 + gap.abs())
        return (gap - PENALTY * outside - repeats).view(X.shape[:2]).sum(-1)

    def _std_in_turn(self, X: Tensor) -> Tensor:
        """Each design's deviation once the ones before it in its batch are measured."""
        covariance, variances = self._surrogate.covariance(X), []
        for _ in range(X.shape[1]):
            variance = covariance[..., 0, 0].clamp_min(1e-200)
            variances.append(variance)
            column = (
                covariance[..., 1:, :1] / (variance + self._surrogate.noise).sqrt()[..., None, None]
            )
            covariance = covariance[..., 1:, 1:] - column * column.mT
        return torch.stack(variances, dim=1).sqrt()

    def _repeats(self, X: Tensor) -> Tensor:
        """`b x q`: near 1 at a pending design or an earlier one of the batch, else near 0."""
        others = torch.cat([self._X_pending.expand(len(X), -1, -1), X], dim=1)
        offsets = (X.unsqueeze(2) - others.unsqueeze(1)) / self._problem.space.scale
        closeness = (-offsets.square().sum(-1) / REPEAT_DISTANCE**2).exp()
        return closeness.tril(len(self._X_pending) - 1).sum(-1)
