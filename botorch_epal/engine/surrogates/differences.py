"""Estimates over cells, for a process that has no derived bounds."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from botorch_epal.engine.surrogates.process import CellBounds, Smoothness

CHUNK = 256


def estimate_caveat(name: str) -> str:
    return (
        f"No bound is derived for this {name}: its variation inside a cell is estimated from "
        "finite differences, so a narrow feature can be missed."
    )


class FiniteDifferences(ABC):
    """The methods of `Process` that concern cells, from those that concern points."""

    @abstractmethod
    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def covariance(self, X: Tensor) -> Tensor: ...

    def bound_cells(self, centre: Tensor, radius: Tensor, axes: Tensor, b: float) -> CellBounds:
        mean, std = self.predict(centre)
        steps = radius.diag_embed()[:, axes]
        faces = torch.stack([centre.unsqueeze(1) - steps, centre.unsqueeze(1) + steps])
        face_mean, face_std = (
            part.unflatten(0, faces.shape[:3]).mT for part in self.predict(faces.flatten(0, 2))
        )
        mean_change = face_mean - mean.unsqueeze(-1)
        band_change = b * (face_std - std.unsqueeze(-1))
        # The bend along the axes stands in for the cross terms, which no face shows.
        bend = (mean_change.sum(0).abs() + band_change.sum(0).abs()) / 2
        down = (band_change - mean_change).amax(0).clamp_min(0) + bend
        up = (band_change + mean_change).amax(0).clamp_min(0) + bend
        return CellBounds(
            lower=mean - b * std - down.sum(-1),
            upper=mean + b * std + up.sum(-1),
            mean_slope=mean_change.diff(dim=0)[0] / 2,
            band_slope=band_change.diff(dim=0)[0] / 2,
            slack=(down + up) / 2,
        )

    def peak_rate(self, X: Tensor, axes: Tensor, scale: Tensor) -> tuple[Tensor, int]:
        pairs, step = self._neighbours(X, axes, scale)
        covariance = torch.cat([self.covariance(chunk) for chunk in pairs.split(CHUNK)])
        scales = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-150).prod(-1).sqrt()
        angle = (covariance[..., 0, 1] / scales).clamp(-1, 1).arccos()
        return angle.unflatten(0, (len(X), -1)).mT / step / math.sqrt(2 * math.pi), 1

    def smoothness(self, X: Tensor, axes: Tensor, scale: Tensor) -> Smoothness:
        mean, std = self.predict(X)
        spread = mean.std(0, correction=0) + std.amax(0)
        constant = spread
        if len(axes):
            pairs, step = self._neighbours(X, axes, scale)
            change = self.predict(pairs[:, 1])[0] - self.predict(pairs[:, 0])[0]
            slope = change.unflatten(0, (len(X), -1)).norm(dim=1).amax(0) / step
            rate = self.peak_rate(X, axes, scale)[0] * math.sqrt(2 * math.pi)
            constant = slope + (std * rate.amax(-1)).amax(0)
        return Smoothness(constant, torch.ones_like(spread), spread)

    @staticmethod
    def _neighbours(X: Tensor, axes: Tensor, scale: Tensor) -> tuple[Tensor, float]:
        """Each point paired with one a small step inwards along each axis: `(n a) x 2 x d`."""
        step = 0.005
        inwards = torch.where(X.mean(0) < X, -step, step) * scale
        moved = X.unsqueeze(1) + inwards.diag_embed()[:, axes]
        return torch.stack([X.unsqueeze(1).expand_as(moved), moved], dim=2).flatten(0, 1), step
