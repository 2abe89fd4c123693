"""The default model's posterior, as BoTorch's acquisition functions and transforms expect it."""

from __future__ import annotations

import torch
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_epal.engine.utils.output_scale import OutputScale
from botorch_epal.engine.utils.tensors import arange


def mixture_posterior(
    mean: Tensor, covariance: Tensor, scale: OutputScale | None
) -> GaussianMixturePosterior:
    """From the moments of the outputs' latent values."""
    if scale is None:
        return GaussianMixturePosterior(_normal(mean, covariance))
    return ScaledMixturePosterior(mean, covariance, scale.to(mean))


class ScaledMixturePosterior(GaussianMixturePosterior):
    """A mixture in which some outputs are Gaussian on another scale.

    Its samples and quantiles are exact. Its `distribution`, which linear transforms and analytic
    acquisition functions read, is the normal law with the same mean and covariance.
    """

    def __init__(self, mean: Tensor, covariance: Tensor, scale: OutputScale) -> None:
        self._latent, self._scale = GaussianMixturePosterior(_normal(mean, covariance)), scale
        q, k = mean.shape[-2:]
        variance = covariance.diagonal(dim1=-2, dim2=-1).unflatten(-1, (k, q)).mT
        of_values = scale[arange(k * q, mean) // q]
        covariance = of_values.covariance(mean.mT.flatten(-2), covariance)
        super().__init__(_normal(scale.mean(mean, variance), covariance))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        latent = self._latent.rsample_from_base_samples(sample_shape, base_samples)
        return self._scale.observed(latent)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return self._scale.observed(self._latent.rsample(sample_shape))

    def quantile(self, value: Tensor) -> Tensor:
        return self._scale.observed(self._latent.quantile(value))

    def density(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack(list(map(self.density, value)))
        latent, z = self._latent, self._scale.latent(value)
        law = torch.distributions.Normal(latent.mean, latent.variance.sqrt(), validate_args=False)
        return (law.log_prob(z).exp() / self._scale.slope(z)).nan_to_num(0.0)


def _normal(mean: Tensor, covariance: Tensor) -> MultivariateNormal:
    operator = to_linear_operator(covariance)
    if mean.shape[-1] == 1:
        return MultivariateNormal(mean[..., 0], operator)
    return MultitaskMultivariateNormal(mean, operator, interleaved=False)
