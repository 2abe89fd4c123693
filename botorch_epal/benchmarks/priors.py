"""Functions drawn from a Gaussian process, and the model that knows that prior."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import botorch
import numpy as np
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ZeroMean
from torch import Tensor

from botorch_epal.engine.utils.tensors import like


@dataclass(frozen=True)
class PriorDraw:
    """Independent stationary GPs as sums of random Fourier features, mixed by a matrix."""

    frequencies: Tensor  # m x features x d
    weights: Tensor  # m x features x 2
    mixing: Tensor  # m x m

    @staticmethod
    def sample(
        rng: np.random.Generator, d: int, lengthscales: Sequence[float], nu: float, mixing: Tensor
    ) -> PriorDraw:
        m, features = len(lengthscales), 1024
        frequencies = rng.normal(size=(m, features, d)) / np.array(lengthscales)[:, None, None]
        if nu != math.inf:
            frequencies /= np.sqrt(rng.chisquare(2 * nu, size=(m, features, 1)) / (2 * nu))
        weights = rng.normal(size=(m, features, 2)) / math.sqrt(features)
        return PriorDraw(like(frequencies, mixing), like(weights, mixing), mixing)

    def __call__(self, X: Tensor) -> Tensor:
        values = []
        for chunk in X.to(self.mixing).split(256):
            phase = chunk @ self.frequencies.mT
            values.append(phase.cos() @ self.weights[..., :1] + phase.sin() @ self.weights[..., 1:])
        return torch.cat(values, dim=1).squeeze(-1).T @ self.mixing.T


@dataclass(frozen=True)
class KnownPrior:
    """A model function with fixed hyperparameters and independent objectives."""

    variances: Sequence[float]
    lengthscales: Sequence[float]
    noise_std: float
    nu: float = math.inf

    def __call__(self, train_X: Tensor, train_Y: Tensor) -> Model:
        members = []
        for j, (variance, lengthscale) in enumerate(
            zip(self.variances, self.lengthscales, strict=True)
        ):
            kernel = ScaleKernel(RBFKernel() if self.nu == math.inf else MaternKernel(self.nu))
            kernel.to(train_X)
            kernel.outputscale = like(variance, train_X)
            kernel.base_kernel.lengthscale = like(lengthscale, train_X)
            y = train_Y[:, j : j + 1] if len(train_Y) else train_Y.new_empty(0, 1)
            with botorch.settings.validate_input_scaling(False):
                members.append(
                    SingleTaskGP(
                        train_X,
                        y,
                        torch.full_like(y, self.noise_std**2),
                        covar_module=kernel,
                        mean_module=ZeroMean(),
                        outcome_transform=None,
                    )
                )
        return ModelListGP(*members)
