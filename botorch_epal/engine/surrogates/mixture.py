"""BoTorch's `Model` contract, for a mixture of Gaussian processes that gives its joint moments."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.posteriors.fully_bayesian import MCMC_DIM
from botorch.sampling import MCSampler
from torch import Tensor

from botorch_epal.engine.surrogates.posterior import mixture_posterior
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.linalg import cholesky, solve_lower
from botorch_epal.engine.utils.tensors import exact_arithmetic, like
from botorch_epal.exceptions import InputError


class MixtureModel(Model):
    """Its last batch dimension holds its members, as in BoTorch's fully Bayesian models."""

    _is_ensemble = True

    def __init__(self) -> None:
        super().__init__()
        self.eval()

    @property
    @abstractmethod
    def members(self) -> Surrogate:
        """It knows their noise, and the scales on which they are Gaussian."""

    @property
    @abstractmethod
    def num_inputs(self) -> int: ...

    @abstractmethod
    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The Gaussian `... x M x q x m` mean at `... x q x d`, and its covariance output
        by output."""

    @exact_arithmetic(with_gradients=True)
    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        """At `batch x q x d`, the posterior of `batch x members x q x m` values."""
        self._check_designs(X)
        (mean, covariance), q = self.joint(X.double()), X.shape[-2]
        scale = self.members.output_scale
        if observation_noise is not False:
            noise = self.latent_noise(
                None if observation_noise is True else observation_noise, mean
            )
            covariance = covariance + _by_output(noise).diag_embed()
        if output_indices is not None:
            outputs = self.checked_outputs(output_indices)
            kept = [j * q + i for j in outputs for i in range(q)]
            mean, covariance = mean[..., outputs], covariance[..., kept, :][..., kept]
            scale = scale and scale[like(outputs, X).long()]
        posterior = mixture_posterior(mean.to(X), covariance.to(X), scale)
        return (
            posterior
            if posterior_transform is None
            else posterior_transform(posterior=posterior, X=X)
        )

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> MixtureModel:
        """A batch of models, each given one of the sampler's draws of the results at `X`."""
        noise = True if observation_noise is None else observation_noise
        if X.shape[-2]:
            Y = sampler(self.posterior(X, observation_noise=noise))
        else:
            batch = torch.broadcast_shapes(X.shape[:-2] + (1,), self.batch_shape)
            Y = X.new_empty(*sampler.sample_shape, *batch, 0, self.num_outputs)
        return self.condition_on_observations(X, Y, observation_noise)

    @exact_arithmetic(with_gradients=True)
    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> MixtureModel:
        """A batch of models. `Y` may have a dimension for the members, as a sample has."""
        self.check_results(X, Y)
        has_members = Y.dim() > X.dim() and Y.shape[MCMC_DIM] == self.batch_shape[-1]
        return FantasyModel(self, X, Y if has_members else Y.unsqueeze(MCMC_DIM), noise)

    def latent_noise(self, noise: Tensor | None, latent: Tensor) -> Tensor:
        """Variances on the Gaussian scale, shaped like `latent`. By default, the model's own."""
        if noise is None:
            return self.members.noise.unsqueeze(-2).expand_as(latent)
        given = tuple(noise.shape)
        if 2 < noise.dim() < latent.dim() and noise.shape[-3] == latent.shape[-4]:
            noise = noise.unsqueeze(MCMC_DIM)
        try:
            return (noise / self.members.slope(latent).square()).expand_as(latent)
        except RuntimeError:
            raise InputError(
                f"Noise must broadcast to the posterior's shape {tuple(latent.shape)}, with or "
                f"without its dimension of members; got {given}."
            ) from None

    def check_results(self, X: Tensor, Y: Tensor) -> None:
        self._check_designs(X)
        if Y.shape[-2:] != (wanted := (X.shape[-2], self.num_outputs)):
            raise InputError(f"Y must end in the shape {wanted}, got {tuple(Y.shape)}.")
        if (scale := self.members.output_scale) and not scale.explains(Y):
            raise InputError(
                "Y changes the sign of an output that is modelled by its logarithm. Fit again."
            )

    def checked_outputs(self, outputs: list[int]) -> list[int]:
        m = self.num_outputs
        if not len(outputs) or not all(-m <= j < m for j in outputs):
            raise InputError(f"Outputs must be some of the model's {m}, got {outputs}.")
        return [int(j) % m for j in outputs]

    def _check_designs(self, X: Tensor) -> None:
        if X.dim() < 2 or X.shape[-1] != self.num_inputs:
            raise InputError(
                f"X must have shape batch x q x {self.num_inputs}, got {tuple(X.shape)}."
            )


class FantasyModel(MixtureModel):
    """A mixture given `... x M x p x m` more results at `... x p x d`, in which NaN is
    no result."""

    def __init__(self, model: MixtureModel, X: Tensor, Y: Tensor, noise: Tensor | None) -> None:
        super().__init__()
        self.model, self._X = model, X.double()
        self._batch = torch.broadcast_shapes(X.shape[:-2] + (1,), Y.shape[:-2], model.batch_shape)
        mean, covariance = model.joint(self._X)
        latent = model.members.latent(Y.double())
        self._is_told = _by_output(~latent.isnan()).unsqueeze(-1)
        if self._is_told.all():  # so that the draws share one factor
            self._is_told = self._is_told.new_ones(1, 1)
        variance = _by_output(model.latent_noise(noise, mean)).unsqueeze(-1)
        variance = variance.where(self._is_told, 1.0).squeeze(-1).diag_embed()
        self._root = cholesky(covariance * (self._is_told & self._is_told.mT) + variance)
        self._errors = self._whiten(_by_output(latent - mean).nan_to_num(0.0).unsqueeze(-1))

    @property
    def members(self) -> Surrogate:
        return self.model.members

    @property
    def num_inputs(self) -> int:
        return self.model.num_inputs

    @property
    def num_outputs(self) -> int:
        return self.model.num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        batch = torch.broadcast_shapes(X.shape[:-2], self._X.shape[:-2])
        q, m = X.shape[-2], self.num_outputs
        mean, covariance = self.model.joint(
            torch.cat([x.expand(*batch, -1, -1) for x in (X, self._X)], -2)
        )
        by_design = covariance.unflatten(-1, (m, -1)).unflatten(-3, (m, -1))[..., :q]
        own, cross = (x.flatten(-2).flatten(-3, -2) for x in by_design.tensor_split([q], dim=-3))
        whitened = self._whiten(cross)
        mean = mean[..., :q, :] + (whitened.mT @ self._errors).squeeze(-1).unflatten(-1, (m, q)).mT
        return mean, (own - whitened.mT @ whitened).expand(*mean.shape[:-2], -1, -1)

    def _whiten(self, columns: Tensor) -> Tensor:
        return solve_lower(self._root, columns * self._is_told)


def _by_output(values: Tensor) -> Tensor:
    return values.mT.flatten(-2)
