"""One step of BoTorch's multi-objective tutorials, with either acquisition function."""

from __future__ import annotations

from typing import Any

import torch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import SumMarginalLogLikelihood
from torch import Tensor

from botorch_epal.acquisition import qEpsilonPAL

OPTIONS = {"batch_limit": 5, "maxiter": 200}


def tutorial_model(X: Tensor, Y: Tensor, noise_std: Tensor | None) -> Model:
    k = Y.shape[-1]
    variances = [None] * k if noise_std is None else noise_std.square().expand_as(Y).split(1, -1)
    model = ModelListGP(*map(SingleTaskGP, [X] * k, Y.split(1, -1), variances))
    return fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model)).model


def next_batch(way: str, model: Model, X: Tensor, bounds: Tensor, q: int, **goal: Any) -> Tensor:
    """`qEpsilonPAL` gets qLogNEHVI's arguments and the bounds, and is asked if it is done."""
    sampler = SobolQMCNormalSampler(torch.Size([128]))
    goal |= {"X_baseline": X, "sampler": sampler, "prune_baseline": True}
    if way == "qlognehvi":
        acqf = qLogNoisyExpectedHypervolumeImprovement(model, **goal)
    else:
        _ = (acqf := qEpsilonPAL(model, bounds, **goal)).done
    return optimize_acqf(acqf, bounds, q, 10, 512, OPTIONS, sequential=True)[0]
