"""A loop as BoTorch's users write it, behind the optimiser's ask and tell."""

from __future__ import annotations

from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import SumMarginalLogLikelihood
from torch import Tensor

from botorch_epal.acquisition import qEpsilonPAL
from botorch_epal.optimizer import AdaptiveEpsilonPAL
from botorch_epal.result import ParetoResult
from botorch_epal.utils.tensors import seeded


class BoTorchLoop:
    """BoTorch's default model, fitted at each step, with `qEpsilonPAL` to propose and stop."""

    def __init__(self, noise_std: Tensor | None, **options: Any) -> None:
        self._options, self._noise_std = options, noise_std
        self._start = AdaptiveEpsilonPAL(**options)
        self._acqf: qEpsilonPAL | None = None
        self._X: list[Tensor] = []
        self._Y: list[Tensor] = []

    def ask(self) -> Tensor:
        settings = self._start._run.settings
        if len(self._X) < settings.default_num_initial:
            return self._start.ask()
        X, Y, members = torch.cat(self._X), torch.cat(self._Y), []
        for j, y in enumerate(Y.split(1, dim=-1)):
            noise = None if self._noise_std is None else self._noise_std[j].square().expand_as(y)
            scaling = Normalize(X.shape[-1], bounds=settings.bounds)
            members.append(SingleTaskGP(X, y, noise, input_transform=scaling))
        model = ModelListGP(*members)
        with seeded(settings.seed, X.device):
            fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
        self._acqf = qEpsilonPAL(model, **self._options)
        is_done = self._acqf._analysis.verdict.status != "running"
        return X[:0] if is_done else self._acqf.propose()

    def tell(self, X: Tensor, Y: Tensor) -> None:
        self._X.append(X)
        self._Y.append(Y)

    def result(self) -> ParetoResult:
        return self._start.result() if self._acqf is None else self._acqf.result
