"""Sample paths of an exact process: a prior draw from random features, moved onto the data."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from botorch_epal.utils.tensors import RowIndex, cholesky, chunk_rows, like

if TYPE_CHECKING:
    from botorch_epal.surrogates.conditioned import ConditionedProcess

# Frequencies drawn for each one that is kept.
OVERSAMPLING = 3
# The share of those kept that go by prior weight, for places unlike any probe.
DEFENSIVE_SHARE = 0.15


class MatheronPaths:
    """f(x) = g(x) + k(x, X) K⁻¹ (y − g(X) − noise), with g from the prior and the exact kernel k.

    A nugget is drawn afresh at each call, except at measured designs, so ask for a design once.
    A model has one only in a finite space, where unmeasured rows also get its residuals' tails.
    """

    def __init__(
        self,
        process: ConditionedProcess,
        count: int,
        num_frequencies: int,
        probes: Tensor,
        rng: np.random.Generator,
    ) -> None:
        self._process, self._rng, self._count = process, rng, count
        X, task, T = process.X, process.task, len(process.task_covariance)
        self._mixing = (cholesky if T > 1 else torch.sqrt)(process.task_covariance)
        frequencies, weights = process.kernel.spectrum(OVERSAMPLING * num_frequencies, rng)
        self._dtype, self._origin = _feature_dtype(process), process.kernel.position(probes).mean(0)
        self._frequencies = like(frequencies.T / math.tau, X)
        features = self._features(X)
        energy = self._energy(features, probes).cpu().numpy()
        kept, chance = _thin(weights, energy, num_frequencies, rng)
        index = like(kept, task)
        self._frequencies = self._frequencies[:, index]
        features = features[:, torch.cat([index, index + len(weights)])]

        amplitude = np.tile(np.sqrt(weights[kept] / chance), 2)[:, None]
        normals = like(amplitude * rng.standard_normal((T, 2 * len(kept), count)), X)
        coefficients = torch.tensordot(self._mixing, normals, dims=1).to(self._dtype)
        rows = torch.arange(len(X), device=X.device)
        drawn = (features @ coefficients)[task, rows].to(X)
        if process.nugget is not None and len(X):
            self._index, self._rows = RowIndex(X), self._nugget(len(X))
            drawn = drawn + self._rows[task, self._index.find(X)]
        noise = process.y_variance.sqrt()[:, None] * like(rng.standard_normal(drawn.shape), X)
        self._update = process.solve(
            (process.y - process.prior_mean[task])[:, None] - drawn - noise
        )
        self._outputs = process.selected
        self._coefficients = coefficients[self._outputs]

    def __call__(self, X: Tensor) -> Tensor:
        """`n x d` to `k x n x count`."""
        process = self._process
        # A nugget is drawn chunk by chunk, and a seed must mean the same on every device.
        device = X.device if process.nugget is None else None
        size = chunk_rows(4 * (self._coefficients.shape[1] + len(process.X)), device)
        paths = torch.cat([self._centred(chunk) for chunk in X.split(size)], dim=1)
        return paths + process.prior_mean[self._outputs, None, None]

    def _centred(self, X: Tensor) -> Tensor:
        process = self._process
        cross = process.cross_covariance(X)
        paths = self._features(X) @ self._coefficients + cross @ self._update
        if process.nugget is None:
            return paths
        own = self._nugget(len(X))
        if not len(process.X):
            return paths + own[self._outputs]
        row = self._index.find(X).unsqueeze(-1)
        paths = paths + torch.where(row >= 0, self._rows[:, row[:, 0]], own)[self._outputs]
        mean = (cross @ process.weights).unsqueeze(-1)
        return torch.where(row >= 0, paths, mean + self._stretch(len(X)) * (paths - mean))

    def _stretch(self, n: int) -> Tensor:
        """`k x n x count` factors of mean square 1 that turn a normal law into Student's t."""
        half = self._process.tail_freedom[:, None, None] / 2
        gamma = self._rng.standard_gamma(half, (len(half), n, self._count))
        return like((half - 1) / gamma, self._update).sqrt()

    def _nugget(self, n: int) -> Tensor:
        nugget = self._process.nugget
        assert nugget is not None
        normals = self._rng.standard_normal((len(nugget), n, self._count), dtype=np.float32)
        return nugget.sqrt()[:, None, None] * like(normals, nugget)

    def _features(self, X: Tensor) -> Tensor:
        turns = (self._process.kernel.position(X) - self._origin) @ self._frequencies
        phase = turns.frac_().to(self._dtype).mul_(math.tau)
        return torch.cat([phase.cos(), phase.sin()], dim=-1)

    def _energy(self, features: Tensor, probes: Tensor) -> Tensor:
        """What the data leave of each frequency at the probes, in posterior variances."""
        process, mixing = self._process, self._mixing
        cross, std = process.cross_covariance(probes), process.predict(probes)[1].T
        weights = process.solve(cross.flatten(0, 1).T).T.reshape(cross.shape)
        at_probes, energy = self._features(probes), 0.0
        for column in mixing.T:
            own = column[process.selected, None, None] * at_probes
            explained = (weights * column[process.task]).to(features) @ features
            left = (own - explained) / std.unsqueeze(-1)
            energy = left.square().sum((0, 1)) + energy
        return like(energy, probes).view(2, -1).sum(0)


def _feature_dtype(process: ConditionedProcess) -> torch.dtype:
    """Single precision adds white noise of about 10⁻¹³ of the prior variance to a prior draw.

    It is twice as fast, and is used where every observation has a thousand times that noise.
    """
    prior = process.task_covariance.diag()[process.task] * process.kernel.variance(process.X)
    try:
        is_full = torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # the precision was set for one backend
        is_full = False
    is_masked = is_full and (process.has_noise_floor or (process.y_variance > 1e-10 * prior).all())
    return torch.float32 if is_masked else torch.float64


def _thin(
    weights: np.ndarray, energy: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """About `count` indices, and the chance of each. Dividing by it keeps the estimate unbiased."""
    carried = np.nan_to_num(weights * energy, posinf=0.0)
    need = (1 - DEFENSIVE_SHARE) * carried / (carried.sum() + 1e-300)
    chance = need + DEFENSIVE_SHARE * weights / weights.sum()
    for _ in range(6):
        chance = np.minimum(chance * count / chance.sum(), 1.0)
    steps = np.floor(np.cumsum(chance) + rng.random())
    kept = np.flatnonzero(np.diff(steps, prepend=0.0) > 0)
    return kept, chance[kept]
