"""The way between BoTorch's models and surrogates, in both directions."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors.fully_bayesian import MCMC_DIM
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor
from torch.nn.functional import pad

from botorch_epal.engine.surrogates.mixture import MixtureModel
from botorch_epal.engine.surrogates.perturbation import without_perturbation
from botorch_epal.engine.surrogates.reader import read_processes
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.tensors import exact_arithmetic
from botorch_epal.exceptions import InputError


def read_model(model: Model, reference: Tensor) -> Surrogate:
    """Any model's posterior, in float64 on the device of the few designs in `reference`."""
    with torch.no_grad():
        if not isinstance(model, EnsembleModel):
            nominal, perturb = without_perturbation(model, reference)
            return Surrogate(read_processes(nominal, reference), perturb=perturb)
        if (d := model.train_X.shape[-1]) != reference.shape[-1]:
            raise InputError(
                f"model has {d} inputs, but the design space has {reference.shape[-1]}."
            )
        is_here = model.train_X.device == reference.device
        return model.surrogate if is_here else model.make_surrogate(reference.device)


def accelerator_of(model: object) -> torch.device | None:
    """The device of a model that is not on the CPU."""
    held = [*model.parameters(), *model.buffers()] if isinstance(model, Model) else []
    return next((x.device for x in held if x.device.type != "cpu"), None)


def has_known_noise(model: Model) -> bool:
    likelihoods = [x for x in model.modules() if hasattr(x, "noise_covar")]
    return all(isinstance(x, FixedNoiseGaussianLikelihood) for x in likelihoods)


def training_data(model: Model, surrogate: Surrogate, reference: Tensor) -> list[Tensor]:
    """X, Y and the variances of the noise that were given, with NaN for what is not known."""
    if isinstance(model, EnsembleModel):
        return [x.to(reference) for x in (model.train_X, model.train_Y, model.train_Yvar)]
    X, Y = surrogate.training_data()
    return [X, Y, torch.full_like(Y, torch.nan)]


class EnsembleModel(MixtureModel):
    """A mixture whose members are the processes of a surrogate."""

    train_X: Tensor
    train_Y: Tensor
    train_Yvar: Tensor

    @abstractmethod
    def make_surrogate(self, device: torch.device) -> Surrogate: ...

    @abstractmethod
    def with_results(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> EnsembleModel:
        """The model with `n x d` more designs and `n x m` results."""

    def pin(self, X: Tensor) -> Tensor:
        """The designs as the kernel sees them."""
        return X

    @cached_property
    @exact_arithmetic()
    def surrogate(self) -> Surrogate:
        return self.make_surrogate(self.train_X.device)

    @property
    def num_inputs(self) -> int:
        return self.train_X.shape[-1]

    @property
    def num_outputs(self) -> int:
        return self.train_Y.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        members = self.surrogate.members
        return torch.Size([1 if members is None else members.count])

    @property
    @exact_arithmetic()
    def members(self) -> Surrogate:
        return self.surrogate.batch(range(self.batch_shape[0]))

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        designs, batch = self.pin(X).unsqueeze(MCMC_DIM), X.shape[:-2] + self.batch_shape
        means, rows, start, size = [], [], 0, X.shape[-2] * self.num_outputs
        for process in self.members.processes:
            mean, covariance = process.joint(designs)  # type: ignore[attr-defined]
            means.append(mean.expand(*batch, -1, -1))
            end = start + covariance.shape[-1]
            rows.append(pad(covariance.expand(*batch, -1, -1), (start, size - end)))
            start = end
        return torch.cat(means, -1), torch.cat(rows, -2)

    @exact_arithmetic(with_gradients=True)
    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> MixtureModel:
        """The model with more results, under the same hyperparameters.

        Without `noise`, the variances of `Y`, results of `n x m` are as noisy as the latest one.
        """
        if X.dim() > 2 or Y.dim() > 2:
            return super().condition_on_observations(X, Y, noise)
        self.check_results(X, Y)
        return self.with_results(X, Y, noise)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        self.__dict__.pop("surrogate", None)  # it is on the old device
        return super()._apply(*args, **kwargs)
