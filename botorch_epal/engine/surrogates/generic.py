"""Any BoTorch model, through `posterior` alone. Cell bounds are estimates."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from contextlib import suppress

import torch
from botorch.models.deterministic import AffineDeterministicModel, DeterministicModel
from botorch.models.model import Model
from botorch.models.transforms import ChainedOutcomeTransform, Log
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.surrogates.column import as_paths
from botorch_epal.engine.surrogates.differences import CHUNK, FiniteDifferences, estimate_caveat
from botorch_epal.engine.surrogates.modules import copy_of
from botorch_epal.engine.surrogates.process import PathDraw
from botorch_epal.engine.surrogates.training import prediction_errors
from botorch_epal.engine.utils.output_scale import OutputScale
from botorch_epal.engine.utils.seeding import seeded
from botorch_epal.engine.utils.tensors import arange


class GenericProcess(FiniteDifferences):
    """Reads a float64 copy of the model, as it is in `paths`, and as Gaussian elsewhere."""

    def __init__(self, model: Model, reference: Tensor, data: list[tuple[Tensor, Tensor]]) -> None:
        self._model = copy_of(model, reference)
        self.output_scale = _take_off_logarithm(self._model, reference)
        self._data = data if self.output_scale is None else [(X, y.log()) for X, y in data]
        self._is_formula = isinstance(model, DeterministicModel)
        self.has_paths = self.has_prefix_posterior = self._is_formula
        self._errors = prediction_errors(self._model)
        self.is_checked = self._is_formula or bool(self._errors.in_turn)
        self._pending = reference.new_empty(0, reference.shape[-1])
        self.num_outputs = model.num_outputs
        self.noise = reference.new_zeros(self.num_outputs)
        posterior = self._model.posterior(reference[:2])
        if tuple(posterior._extended_shape()[-2:]) != (len(reference[:2]), self.num_outputs):
            raise ValueError(f"its shape is {tuple(posterior._extended_shape())}.")
        self.is_gaussian = self._is_formula or _is_gaussian(posterior)
        self.is_independent = self._is_formula
        self.is_fitted = not self._is_formula and len(posterior._extended_shape()) == 2
        self._has_moments = _has_moments(posterior)
        if not self._is_formula:
            with suppress(NotImplementedError):  # an ensemble of formulas has no noise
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
        if X.dim() == 2:
            return self.covariance(X[None])[0]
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

    def paths(self, draw: PathDraw) -> Callable[[Tensor], Tensor]:
        total = draw.blocks * draw.count

        def sample(X: Tensor) -> Tensor:
            if self._is_formula:
                return as_paths(self.predict(X.flatten(0, -2))[0].unflatten(0, X.shape[:-1]), draw)
            with seeded(int(draw.rng.integers(2**31))), torch.device(X.device):
                posterior = self._model.posterior(X)
                # A fully Bayesian model gives a sample from each of its members.
                members = math.prod(posterior._extended_shape()[:-2])
                samples = posterior.rsample(torch.Size([-(-total // members)]))
            samples = samples.reshape(-1, len(X), self.num_outputs)
            chosen = torch.as_tensor(draw.rng.permutation(len(samples))[:total], device=X.device)
            return samples[chosen].unflatten(0, (draw.blocks, -1)).permute(0, 3, 2, 1)

        return sample

    def without(self, X: Tensor, measured: Tensor) -> GenericProcess:
        return self

    def forecast_errors(self, count: int) -> Tensor:
        return torch.cat([self.noise[:0], *(z[-count:] for z in self._errors.in_turn)])

    def peak_rate(self, X: Tensor, axes: Tensor, scale: Tensor) -> tuple[Tensor, int]:
        if self._is_formula:
            return X.new_zeros(len(X), self.num_outputs, len(axes)), 1
        return super().peak_rate(X, axes, scale)

    def observations(self) -> list[tuple[Tensor, Tensor]]:
        return self._data

    def residuals(self) -> list[Tensor]:
        return self._errors.left_out or [self.noise[:0]] * self.num_outputs

    def left_out_stds(self) -> list[Tensor]:
        """They are known where the model is trained on an affine map of its outputs."""
        stds, errors = [self.noise[:0]] * self.num_outputs, self._errors
        for j, ((_, y), targets) in enumerate(zip(self._data, errors.targets, strict=False)):
            if len(y) == len(targets) > 1 and torch.stack([y, targets]).corrcoef()[0, 1] > 1 - 1e-9:
                stds[j] = errors.stds[j] * y.std() / targets.std()
        return stds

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
        if not self._has_moments:
            samples = _quantiles(posterior, X)
            samples = samples.reshape(len(samples), len(X), -1, self.num_outputs)
            mean, variance = samples.mean((0, 2)), samples.var((0, 2))
        elif hasattr(posterior, "mixture_mean"):
            mean, variance = posterior.mixture_mean, posterior.mixture_variance
        else:
            mean, variance = posterior.mean, posterior.variance
        return mean.reshape(len(X), -1), variance.reshape(len(X), -1)

    def _joint_covariance(self, X: Tensor) -> Tensor:
        """`b x q x d` to `b x k x q x q`. Where correlations are unknown they are left at 0."""
        posterior = self._model.posterior(X)
        # The correlations under a transform are still the best guide to a search.
        if not isinstance(posterior, GPyTorchPosterior) and isinstance(
            inner := getattr(posterior, "_posterior", None), GPyTorchPosterior
        ):
            covariance = self._by_output(inner, X)
            std = self._moments(X.flatten(0, 1))[1].unflatten(0, X.shape[:2]).mT
            std = (std / covariance.diagonal(dim1=-2, dim2=-1)).clamp_min(1e-300).sqrt()
            return covariance * std.unsqueeze(-1) * std.unsqueeze(-2)
        if not isinstance(posterior, GPyTorchPosterior):
            return self._moments(X.flatten(0, 1))[1].unflatten(0, X.shape[:2]).mT.diag_embed()
        return self._by_output(posterior, X)

    def _by_output(self, posterior: GPyTorchPosterior, X: Tensor) -> Tensor:
        distribution, q, k = posterior.distribution, X.shape[-2], self.num_outputs
        # Members of an ensemble add a dimension, which is averaged.
        covariance = distribution.covariance_matrix.reshape(len(X), -1, q * k, q * k).mean(1)
        if isinstance(distribution, MultitaskMultivariateNormal) and distribution._interleaved:
            return covariance.view(-1, q, k, q, k).diagonal(dim1=2, dim2=4).movedim(-1, 1)
        return covariance.view(-1, k, q, k, q).diagonal(dim1=1, dim2=3).movedim(-1, 1)


def _take_off_logarithm(model: Model, reference: Tensor) -> OutputScale | None:
    """Make `model` one of its outputs' logarithms, if it takes them all, since that is Gaussian."""
    transform = getattr(model, "outcome_transform", None)
    chain = dict(transform) if isinstance(transform, ChainedOutcomeTransform) else {"": transform}
    first = chain.pop(next(iter(chain)))
    if first is None or type(first) is not Log or first._outputs is not None:
        return None
    del model.outcome_transform
    if chain:
        model.outcome_transform = ChainedOutcomeTransform(**chain).eval()
    return OutputScale.of_signs(reference.new_ones(model.num_outputs))


def _is_gaussian(posterior: Posterior) -> bool:
    if isinstance(posterior, PosteriorList):
        return all(map(_is_gaussian, posterior.posteriors))
    if type(posterior) is TransformedPosterior:
        return False
    return isinstance(posterior, GPyTorchPosterior) and not hasattr(posterior, "mixture_mean")


def _has_moments(posterior: Posterior) -> bool:
    try:
        return posterior.mean is not None and posterior.variance is not None
    except (AttributeError, NotImplementedError):
        return False


def _quantiles(posterior: Posterior, X: Tensor) -> Tensor:
    """Evenly spaced marginal quantiles, where a posterior has base samples, and else draws."""
    count = torch.Size([TRUST.quantiles])
    try:
        normals = torch.special.ndtri((arange(TRUST.quantiles, X).to(X) + 0.5) / TRUST.quantiles)
        shape = posterior.base_sample_shape
        base = normals.view(-1, *[1] * len(shape)).expand(count + shape)
        return posterior.rsample_from_base_samples(count, base)
    except NotImplementedError:
        with seeded(0):
            return posterior.rsample(count)
