"""The loops of BoTorch's multi-objective tutorials, with either acquisition function."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions.multi_objective import C2DTLZ2, BraninCurrin
from botorch.utils.sampling import manual_seed
from gpytorch.mlls import SumMarginalLogLikelihood

from botorch_epal.acquisition import qEpsilonPAL
from botorch_epal.benchmarks.meters import Clock
from botorch_epal.engine.spaces.box import Box
from botorch_epal.fitting import fit_model

BATCH_SIZE, OPTIONS = 4, {"batch_limit": 5, "maxiter": 200}
NOISE_STD = {"BraninCurrin": [0.174, 0.045], "C2DTLZ2": [0.01, 0.01, 0.01]}


@dataclass(frozen=True)
class LoopCost:
    fitting: float  # seconds
    acquiring: float

    @property
    def total(self) -> float:
        return self.fitting + self.acquiring


def run_loop(name: str, way: str, steps: int, seed: int, device: str) -> LoopCost:
    """`way` is "qlognehvi", "swap" or "fit_model". The last two ask at each step if it is done."""
    is_constrained = name == "C2DTLZ2"
    problem = C2DTLZ2(4, 2, negate=True) if is_constrained else BraninCurrin(negate=True)
    bounds = problem.to(device).bounds
    noise, fitting, acquiring = bounds.new_tensor(NOISE_STD[name]), Clock(), Clock()
    goal: dict[str, Any] = {"ref_point": problem.ref_point, "prune_baseline": True}
    if is_constrained:
        goal["objective"] = IdentityMCMultiOutputObjective(outcomes=[0, 1])
        goal["constraints"] = [lambda Y: Y[..., -1]]

    def measure(X: torch.Tensor) -> torch.Tensor:
        Y = (
            torch.cat([problem(X), -problem.evaluate_slack(X)], -1)
            if is_constrained
            else problem(X)
        )
        return Y + noise * torch.randn_like(Y)

    with manual_seed(seed):
        Y = measure(X := Box(bounds).sample(2 * (problem.dim + 1), seed))
        for _ in range(steps):
            with fitting:
                if way == "fit_model":
                    model = fit_model(X, Y, bounds, noise_std=noise)
                else:
                    pairs = zip(Y.split(1, -1), noise.square(), strict=True)
                    model = ModelListGP(*(SingleTaskGP(X, y, v.expand_as(y)) for y, v in pairs))
                    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
            goal |= {"X_baseline": X, "sampler": SobolQMCNormalSampler(torch.Size([128]))}
            with acquiring:
                if way != "qlognehvi":
                    acqf = qEpsilonPAL(model, bounds, **goal)
                    _ = acqf.done
                else:
                    acqf = qLogNoisyExpectedHypervolumeImprovement(model, **goal)
                new = optimize_acqf(acqf, bounds, BATCH_SIZE, 10, 512, OPTIONS, sequential=True)[0]
            X, Y = torch.cat([X, new]), torch.cat([Y, measure(new)])
    return LoopCost(fitting.seconds, acquiring.seconds)
