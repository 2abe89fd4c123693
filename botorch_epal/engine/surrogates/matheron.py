"""Sample paths of an exact process: a prior draw from random features, moved onto the data."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from botorch_epal.engine.surrogates.process import PathDraw
from botorch_epal.engine.utils.tensors import RowIndex, arange, cholesky, chunk_rows, like

# Frequencies drawn for each one that is kept.
OVERSAMPLING = 3
# The share of those kept that go by prior weight, for places unlike any probe.
DEFENSIVE_SHARE = 0.15


class Conditioned(Protocol):
    """What paths need of a `ConditionedProcess`."""

    kernel: Any
    task_covariance: Tensor
    prior_mean: Tensor
    nugget: Tensor | None
    X: Tensor
    task: Tensor
    y_variance: Tensor
    centred: Tensor
    weights: Tensor
    selected: Any
    has_noise_floor: bool

    @property
    def tail_freedom(self) -> np.ndarray: ...

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]: ...

    def cross_covariance(self, X: Tensor) -> Tensor: ...

    def solve(self, columns: Tensor) -> Tensor: ...


class MatheronPaths:
    """f(x) = g(x) + k(x, X) K⁻¹ (y − g(X) − noise), with g from the prior and the exact kernel k.

    Each of the M blocks of S paths has features of its own, and in a batch its own member.
    A nugget is drawn afresh at each call, except at measured designs, so ask for a design once.
    A model has one only in a finite space, where unmeasured designs also get its residuals' tails.
    """

    def __init__(self, process: Conditioned, draw: PathDraw) -> None:
        self._process, self._draw = process, draw
        X, task, rng, T = process.X, process.task, draw.rng, process.task_covariance.shape[-1]
        self._mixing = (cholesky if T > 1 else torch.sqrt)(process.task_covariance)
        self._dtype = _feature_dtype(process)
        self._origin = process.kernel.position(draw.probes).mean(-2, keepdim=True)
        features, amplitude = self._choose_frequencies()

        shape = (draw.blocks, T, features.shape[-1], draw.count)
        normals = (
            like(rng.standard_normal(shape, dtype=np.float32), X) * amplitude[:, None, :, None]
        )
        coefficients = (self._mixing @ normals.flatten(2)).view(normals.shape).to(self._dtype)
        drawn = (features.unsqueeze(1) @ coefficients)[:, task, arange(len(X), X)].to(X)
        if process.nugget is not None and len(X):
            self._index, self._at_data = RowIndex(X), self._nugget(len(X))
            drawn = drawn + self._at_data[:, task, self._index.find(X)]
        noise = process.y_variance.sqrt().unsqueeze(-1) * like(rng.standard_normal(drawn.shape), X)
        self._update = process.solve(process.centred - drawn - noise).unsqueeze(1)
        self._coefficients = coefficients[:, process.selected]

    def __call__(self, X: Tensor) -> Tensor:
        """`n x d`, or `M x n x d` with designs for each block, to `M x k x n x S`."""
        process = self._process
        # A nugget is drawn chunk by chunk, and a seed must mean the same on every device.
        device = X.device if process.nugget is None else None
        size = chunk_rows(
            self._draw.blocks * (self._coefficients.shape[2] + len(process.X)), device
        )
        paths = torch.cat([self._centred(chunk) for chunk in X.split(size, dim=-2)], dim=2)
        return paths.add_(process.prior_mean[process.selected, None, None])

    def _centred(self, X: Tensor) -> Tensor:
        process, n = self._process, X.shape[-2]
        cross = process.cross_covariance(X)
        paths = (cross @ self._update).add_(self._features(X).unsqueeze(1) @ self._coefficients)
        if process.nugget is None:
            return paths
        own = self._nugget(n)
        if not len(process.X):
            return paths + own[:, process.selected]
        row = self._index.find(X).expand(self._draw.blocks, n)[:, None, :, None]
        known = self._at_data.gather(2, row.clamp_min(0).expand_as(own))
        paths += torch.where(row >= 0, known, own)[:, process.selected]
        mean = cross @ process.weights[..., None, :, None]
        return torch.where(row >= 0, paths, mean.lerp(paths, self._stretch(paths.shape)))

    def _stretch(self, shape: torch.Size) -> Tensor:
        """Factors of mean square 1 that turn a normal law into Student's t."""
        half = (self._process.tail_freedom[..., None, None] / 2).astype(np.float32)
        gamma = self._draw.rng.standard_gamma(half, shape, dtype=np.float32)
        return like(np.sqrt((half - 1) / gamma), self._update)

    def _nugget(self, n: int) -> Tensor:
        nugget, draw = self._process.nugget, self._draw
        assert nugget is not None
        shape = (draw.blocks, nugget.shape[-1], n, draw.count)
        normals = draw.rng.standard_normal(shape, dtype=np.float32)
        return nugget.sqrt()[..., None, None] * like(normals, nugget)

    def _features(self, X: Tensor) -> Tensor:
        turns = (self._process.kernel.position(X) - self._origin) @ self._frequencies
        phase = turns.frac_().to(self._dtype).mul_(math.tau)
        return torch.cat([phase.cos(), phase.sin()], dim=-1)

    def _choose_frequencies(self) -> tuple[Tensor, Tensor]:
        """Keep those that the data leave most of. Returns their features there, and amplitudes."""
        process, draw, X = self._process, self._draw, self._process.X
        count = OVERSAMPLING * draw.frequencies
        spectra = [process.kernel.spectrum(count, i, draw.rng) for i in range(draw.blocks)]
        frequencies, weights = (like(np.stack(part), X) for part in zip(*spectra, strict=True))
        self._frequencies = frequencies.mT / math.tau
        features = self._features(X)
        kept, inflation = _thin(weights, self._energy(features), draw.frequencies, draw.rng)
        self._frequencies = self._frequencies.take_along_dim(kept.unsqueeze(1), dim=-1)
        both = torch.cat([kept, kept + weights.shape[-1]], dim=-1).unsqueeze(1)
        amplitude = (weights.gather(1, kept) * inflation).sqrt().tile(2)
        return features.take_along_dim(both, dim=-1), amplitude

    def _energy(self, features: Tensor) -> Tensor:
        """What the data leave of each frequency at the probes, in posterior variances."""
        process, probes = self._process, self._draw.probes
        cross, std = process.cross_covariance(probes), process.predict(probes)[1].mT
        weights = process.solve(cross.flatten(-3, -2).mT).mT.reshape(cross.shape)
        at_probes, energy = self._features(probes).unsqueeze(1), probes.new_zeros(())
        for column in self._mixing.unbind(-1):
            own = column[..., process.selected, None, None] * at_probes
            loaded = (weights * column[..., None, None, process.task]).to(features)
            left = (own - loaded @ features.unsqueeze(1)) / std.unsqueeze(-1)
            energy = left.square().sum((1, 2)) + energy
        return like(energy, probes).unflatten(-1, (2, -1)).sum(-2)


def _feature_dtype(process: Conditioned) -> torch.dtype:
    """Single precision adds white noise of about 10⁻¹³ of the prior variance to a prior draw.

    It is twice as fast, and is used where every observation has a thousand times that noise.
    """
    try:
        is_full = torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # the precision was set for one backend
        is_full = False
    if not is_full or process.has_noise_floor:
        return torch.float32 if is_full else torch.float64
    prior = process.task_covariance.diag()[process.task] * process.kernel.variance(process.X)
    return torch.float32 if (process.y_variance > 1e-10 * prior).all() else torch.float64


def _thin(
    weights: Tensor, energy: Tensor, count: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """`count` indices for each block, and the inverse of the chance that each was kept.

    Multiplying by that keeps the estimate unbiased. It is 0 where there were too few to keep.
    """
    carried = (weights * energy).nan_to_num(0.0, 0.0)
    need = (1 - DEFENSIVE_SHARE) * carried / (carried.sum(-1, keepdim=True) + 1e-300)
    chance = need + DEFENSIVE_SHARE * weights / weights.sum(-1, keepdim=True)
    for _ in range(4):
        chance = (chance * (count / chance.sum(-1, keepdim=True))).clamp_max(1)
    # Whole numbers add up to the same in any order, as a deterministic run on CUDA needs.
    units = (chance * 2**30).long()
    marks = like((np.arange(count) + rng.random((len(units), 1))) * 2**30, units)
    kept = torch.searchsorted(units.cumsum(-1), marks, right=True)
    is_kept, kept = kept < units.shape[-1], kept.clamp_max(units.shape[-1] - 1)
    return kept, is_kept.to(chance) * 2**30 / units.gather(1, kept).clamp_min(1)
