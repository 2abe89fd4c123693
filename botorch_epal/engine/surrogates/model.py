"""The way between BoTorch's models and surrogates, in both directions."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import Posterior, TransformedPosterior
from botorch.posteriors.fully_bayesian import MCMC_DIM, GaussianMixturePosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor
from torch.nn.functional import pad

from botorch_epal.engine.surrogates.reader import read_processes
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.surrogates.transforms import log_normal_maps
from botorch_epal.exceptions import InputError


def read_model(model: Model, reference: Tensor) -> Surrogate:
    """Any model's posterior, in float64 on the device of the few designs in `reference`."""
    with torch.no_grad():
        if not isinstance(model, EnsembleModel):
            return Surrogate(read_processes(model, reference))
        if (d := model.train_X.shape[-1]) != reference.shape[-1]:
            raise InputError(
                f"model has {d} inputs, but the design space has {reference.shape[-1]}."
            )
        is_here = model.train_X.device == reference.device
        return model.surrogate if is_here else model.make_surrogate(reference.device)


def training_data(model: Model, surrogate: Surrogate, reference: Tensor) -> list[Tensor]:
    """X, Y and the variances of the noise that were given, with NaN for what is not known."""
    if isinstance(model, EnsembleModel):
        return [x.to(reference) for x in (model.train_X, model.train_Y, model.train_Yvar)]
    X, Y = surrogate.training_data()
    return [X, Y, torch.full_like(Y, torch.nan)]


class EnsembleModel(Model):
    """A model whose batch dimension holds its members, as in BoTorch's fully Bayesian ones."""

    _is_ensemble = True
    train_X: Tensor
    train_Y: Tensor
    train_Yvar: Tensor

    def __init__(self, train_X: Tensor, train_Y: Tensor, train_Yvar: Tensor) -> None:
        super().__init__()
        for name, values in (("X", train_X), ("Y", train_Y), ("Yvar", train_Yvar)):
            self.register_buffer(f"train_{name}", values)
        self.eval()

    @abstractmethod
    def make_surrogate(self, device: torch.device) -> Surrogate: ...

    def pin(self, X: Tensor) -> Tensor:
        """The designs as the kernel sees them."""
        return X

    @cached_property
    def surrogate(self) -> Surrogate:
        with torch.no_grad():
            return self.make_surrogate(self.train_X.device)

    @property
    def num_outputs(self) -> int:
        return self.train_Y.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        members = self.surrogate.members
        return torch.Size([1 if members is None else members.count])

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        """At `batch x q x d`, the posterior of `batch x members x q x m` values."""
        surrogate, q = self.surrogate.batch(range(self.batch_shape[0])), X.shape[-2]
        designs = self.pin(X.double()).unsqueeze(MCMC_DIM)
        batch = X.shape[:-2] + self.batch_shape
        means, rows, start, size = [], [], 0, q * self.num_outputs
        for process in surrogate.processes:
            mean, covariance = process.joint(designs)  # type: ignore[attr-defined]
            means.append(mean.expand(*batch, -1, -1))
            end = start + covariance.shape[-1]
            rows.append(pad(covariance.expand(*batch, -1, -1), (start, size - end)))
            start = end
        mean, covariance, sign = torch.cat(means, -1), torch.cat(rows, -2), surrogate.log_sign
        if observation_noise is not False:
            noise = surrogate.noise.unsqueeze(-2)
            if isinstance(observation_noise, Tensor):
                noise = observation_noise.unsqueeze(MCMC_DIM) / surrogate.slope(mean).square()
            covariance = covariance + noise.expand_as(mean).mT.flatten(-2).diag_embed()
        if output_indices is not None:
            kept = [j * q + i for j in output_indices for i in range(q)]
            mean, covariance = mean[..., output_indices], covariance[..., kept, :][..., kept]
            sign = None if sign is None else sign[output_indices]
        posterior = _mixture(mean.to(X), covariance.to(X), sign)
        return posterior if posterior_transform is None else posterior_transform(posterior)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        self.__dict__.pop("surrogate", None)  # it is on the old device
        return super()._apply(*args, **kwargs)


class _LogMixturePosterior(TransformedPosterior):
    """A mixture in which some outputs are Gaussian in their logarithm."""

    @property
    def mixture_mean(self) -> Tensor:
        return self.mean.mean(MCMC_DIM)

    @property
    def mixture_variance(self) -> Tensor:
        return self.variance.mean(MCMC_DIM) + self.mean.var(MCMC_DIM, correction=0)


def _mixture(mean: Tensor, covariance: Tensor, sign: Tensor | None) -> Posterior:
    operator = to_linear_operator(covariance)
    if mean.shape[-1] == 1:
        gaussian = GaussianMixturePosterior(MultivariateNormal(mean[..., 0], operator))
    else:
        gaussian = GaussianMixturePosterior(
            MultitaskMultivariateNormal(mean, operator, interleaved=False)
        )
    if sign is None:
        return gaussian
    return _LogMixturePosterior(gaussian, *log_normal_maps(sign.to(mean)))
