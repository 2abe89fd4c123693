"""The default model's posterior, as BoTorch's acquisition functions and transforms expect it."""

from __future__ import annotations

import torch
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_epal.engine.surrogates.transforms import log_normal_maps
from botorch_epal.engine.utils.warp import signed_exp, signed_log


def mixture_posterior(
    mean: Tensor, covariance: Tensor, sign: Tensor | None
) -> GaussianMixturePosterior:
    """From the moments of the outputs' `signed_log`."""
    if sign is None:
        return GaussianMixturePosterior(_normal(mean, covariance))
    return LogMixturePosterior(mean, covariance, sign.to(mean))


class LogMixturePosterior(GaussianMixturePosterior):
    """A mixture in which some outputs are Gaussian in their logarithm.

    Its samples and quantiles are exact. Its `distribution`, which linear transforms and analytic
    acquisition functions read, is the normal law with the same mean and covariance.
    """

    def __init__(self, mean: Tensor, covariance: Tensor, sign: Tensor) -> None:
        self._latent, self._sign = GaussianMixturePosterior(_normal(mean, covariance)), sign
        variance = covariance.diagonal(dim1=-2, dim2=-1).unflatten(-1, (len(sign), -1)).mT
        observed = log_normal_maps(sign)[1](mean, variance)
        slope = torch.where(sign == 0, 1.0, observed.abs()).mT.flatten(-2)
        signs = sign.repeat_interleave(mean.shape[-2])
        both = signs.outer(signs)
        relative = torch.where(both == 0, covariance, both * (both * covariance).expm1())
        super().__init__(_normal(observed, relative * slope.unsqueeze(-1) * slope.unsqueeze(-2)))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        return signed_exp(
            self._latent.rsample_from_base_samples(sample_shape, base_samples), self._sign
        )

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return signed_exp(self._latent.rsample(sample_shape), self._sign)

    def quantile(self, value: Tensor) -> Tensor:
        return signed_exp(self._latent.quantile(value), self._sign)

    def density(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack(list(map(self.density, value)))
        sign, latent = self._sign, self._latent
        law = torch.distributions.Normal(latent.mean, latent.variance.sqrt(), validate_args=False)
        density = law.log_prob(signed_log(value, sign)).exp() / torch.where(
            sign == 0, 1, value.abs()
        )
        return density.nan_to_num(0.0)


def _normal(mean: Tensor, covariance: Tensor) -> MultivariateNormal:
    operator = to_linear_operator(covariance)
    if mean.shape[-1] == 1:
        return MultivariateNormal(mean[..., 0], operator)
    return MultitaskMultivariateNormal(mean, operator, interleaved=False)
