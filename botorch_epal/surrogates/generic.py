"""Any BoTorch model, through `posterior` alone. Cell bounds are estimates."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import numpy as np
import torch
from botorch.models.deterministic import AffineDeterministicModel, DeterministicModel
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor

from botorch_epal.surrogates.differences import CHUNK, FiniteDifferences, estimate_caveat
from botorch_epal.tensors import seeded


class GenericProcess(FiniteDifferences):
    """Reads a float64 copy of the model, as it is in `paths`, and as Gaussian elsewhere."""

    log_sign: Tensor | None = None

    def __init__(self, model: Model, reference: Tensor, data: list[tuple[Tensor, Tensor]]) -> None:
        self._model = copy.deepcopy(model).to(reference).eval().requires_grad_(False)
        self._data = data
        self._is_formula = isinstance(model, DeterministicModel)
        self.has_paths = self._is_formula
        self._pending = reference.new_empty(0, reference.shape[-1])
        self.num_outputs = model.num_outputs
        self.noise = reference.new_zeros(self.num_outputs)
        if not self._is_formula:
            noisy = self._moments(reference[:1], observation_noise=True)[1]
            self.noise = (noisy - self._moments(reference[:1])[1])[0].clamp_min(0)
        self.caveat: str | None = None
        if not isinstance(model, AffineDeterministicModel):
            self.caveat = estimate_caveat(type(model).__name__)

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = [X.new_empty(0, self.num_outputs)], [X.new_empty(0, self.num_outputs)]
        for chunk in X.split(CHUNK * (64 if self._is_formula else 1)) if len(X) else ():
            mean, variance = self._moments(chunk)
            if len(self._pending):
                variance = self.covariance(chunk.unsqueeze(-2))[..., 0, 0]
            means.append(mean)
            variances.append(variance)
        return torch.cat(means), torch.cat(variances).clamp_min(1e-300).sqrt()

    def covariance(self, X: Tensor) -> Tensor:
        batch, q, p = len(X), X.shape[-2], len(self._pending)
        if self._is_formula:
            return X.new_zeros(batch, self.num_outputs, q, q)
        joint = self._joint_covariance(torch.cat([X, self._pending.expand(batch, -1, -1)], dim=-2))
        if not p:
            return joint
        among_pending = joint[..., q:, q:]
        noise = self.noise[:, None] + 1e-8 * among_pending.diagonal(dim1=-2, dim2=-1) + 1e-300
        explained = torch.linalg.solve(among_pending + noise.diag_embed(), joint[..., q:, :q])
        return joint[..., :q, :q] - joint[..., :q, q:] @ explained

    def given(self, X_pending: Tensor) -> GenericProcess:
        process = copy.copy(self)
        process._pending = torch.cat([self._pending, X_pending])
        return process

    def paths(
        self, count: int, num_frequencies: int, probes: Tensor, rng: np.random.Generator
    ) -> Callable[[Tensor], Tensor]:
        def draw(X: Tensor) -> Tensor:
            if self._is_formula:
                return self.predict(X)[0].T.unsqueeze(-1).expand(-1, -1, count)
            with torch.device(X.device), seeded(int(rng.integers(2**31)), X.device):
                posterior = self._model.posterior(X)
                # A fully Bayesian model gives a sample from each of its members.
                members = math.prod(posterior._extended_shape()[:-2])
                samples = posterior.rsample(torch.Size([-(-count // members)]))
            samples = samples.reshape(-1, len(X), self.num_outputs)
            chosen = torch.as_tensor(rng.permutation(len(samples))[:count], device=X.device)
            return samples[chosen].permute(2, 1, 0)

        return draw

    def without(self, X: Tensor, measured: Tensor) -> GenericProcess:
        return self

    def forecast_errors(self, count: int) -> Tensor:
        return self.noise[:0]

    def peak_rate(self, X: Tensor, axes: Tensor, scale: Tensor) -> tuple[Tensor, int]:
        if self._is_formula:
            return X.new_zeros(len(X), self.num_outputs, len(axes)), 1
        return super().peak_rate(X, axes, scale)

    def observations(self) -> list[tuple[Tensor, Tensor]]:
        return self._data

    def residuals(self) -> Tensor:
        return self.noise[:0]

    def fingerprint(self) -> Tensor:
        return torch.cat([self.noise[:0], *(p.flatten() for p in self._model.parameters())])

    def cell_cost(self, num_axes: int) -> int:
        per_point = 1_000 if self._is_formula else 20 * (len(self._data[0][0]) + 100) ** 2
        return self.num_outputs * (2 * num_axes + 1) * per_point

    def _moments(self, X: Tensor, observation_noise: bool = False) -> tuple[Tensor, Tensor]:
        if self._is_formula:
            mean = self._model.posterior(X.unsqueeze(-2)).mean.reshape(len(X), -1)
            return mean, torch.zeros_like(mean)
        posterior = self._model.posterior(X.unsqueeze(-2), observation_noise=observation_noise)
        if hasattr(posterior, "mixture_mean"):
            mean, variance = posterior.mixture_mean, posterior.mixture_variance
        else:
            mean, variance = posterior.mean, posterior.variance
        return mean.reshape(len(X), -1), variance.reshape(len(X), -1)

    def _joint_covariance(self, X: Tensor) -> Tensor:
        """`b x q x d` to `b x k x q x q`. Where correlations are unknown they are left at 0."""
        posterior = self._model.posterior(X)
        if not isinstance(posterior, GPyTorchPosterior):
            return self._moments(X.flatten(0, 1))[1].unflatten(0, X.shape[:2]).mT.diag_embed()
        distribution, q, k = posterior.distribution, X.shape[-2], self.num_outputs
        # Members of an ensemble add a dimension, which is averaged.
        covariance = distribution.covariance_matrix.reshape(len(X), -1, q * k, q * k).mean(1)
        if isinstance(distribution, MultitaskMultivariateNormal) and distribution._interleaved:
            return covariance.view(-1, q, k, q, k).diagonal(dim1=2, dim2=4).movedim(-1, 1)
        return covariance.view(-1, k, q, k, q).diagonal(dim1=1, dim2=3).movedim(-1, 1)
