"""How each baseline proposes one design from a fitted model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import optuna
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.multi_objective.predictive_entropy_search import (
    qMultiObjectivePredictiveEntropySearch,
)
from botorch.acquisition.multi_objective.utils import sample_optimal_points
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.probability.utils import ndtr, phi
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem as PymooProblem
from pymoo.optimize import minimize
from torch import Tensor

from botorch_epal.acquisition import qEpsilonPAL
from botorch_epal.benchmarks.problems import Instance
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.utils.tensors import like

Proposer = Callable[[Model, Instance, Tensor], Tensor]


def qlognehvi(model: Model, problem: Instance, X: Tensor) -> Tensor:
    acqf = qLogNoisyExpectedHypervolumeImprovement(
        model, ref_point=problem.ref_point, X_baseline=X, sampler=_sampler(), prune_baseline=True
    )
    return _maximise(acqf, problem)


def parego(model: Model, problem: Instance, X: Tensor) -> Tensor:
    acqf = qLogNParEGO(model, X_baseline=X, sampler=_sampler(), prune_baseline=True)
    return _maximise(acqf, problem)


def pesmo(model: Model, problem: Instance, X: Tensor) -> Tensor:
    for num_points in (10, 3, 1):
        try:
            pareto_sets, _ = sample_optimal_points(
                model, problem.bounds, num_samples=8, num_points=num_points
            )
            break
        except RuntimeError:
            # A sampled function's front can have fewer points than were asked for.
            if num_points == 1:
                raise
    acqf = qMultiObjectivePredictiveEntropySearch(model, pareto_sets)
    # As in the paper: the best of 1,000 points, then L-BFGS. Expectation propagation can give NaN
    # gradients, so BoTorch advises finite differences.
    options = {"with_grad": False, "topn": True, "init_batch_limit": 100, "maxiter": 50}
    return optimize_acqf(acqf, problem.bounds, 1, 1, raw_samples=1000, options=options)[0].detach()


def usemo(model: Model, problem: Instance, X: Tensor) -> Tensor:
    """Belakaria et al. (2020): of the Pareto set of the objectives' expected improvements, the
    design whose confidence box has the largest volume."""
    surrogate = Surrogate.read(model, X)
    best = surrogate.predict(X)[0].amax(0)

    class Improvements(PymooProblem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
            mean, std = surrogate.predict(like(x, X))
            z = (mean - best) / std
            out["F"] = -(std * (z * ndtr(z) + phi(z))).cpu().numpy()

    low, high = problem.bounds.cpu().numpy()
    cheap = Improvements(n_var=len(low), n_obj=len(best), xl=low, xu=high)
    found = minimize(
        cheap, NSGA2(pop_size=100), ("n_eval", 1500), seed=int(torch.randint(2**31, ()))
    )
    candidates = like(np.atleast_2d(found.X), X)
    return candidates[surrogate.predict(candidates)[1].log().sum(-1).argmax(), None]


def swapped_in(model: Model, problem: Instance, X: Tensor) -> Tensor:
    """`qlognehvi` with its one statement changed."""
    acqf = qEpsilonPAL(model, problem.bounds, epsilon=problem.epsilon, ref_point=problem.ref_point)
    return _maximise(acqf, problem)


class OptunaStudy:
    """Optuna's `GPSampler` with its defaults. It fits its own model, and takes no ref_point."""

    def __init__(self, problem: Instance, X: Tensor, Y: Tensor, seed: int) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=len(X))
        self._study = optuna.create_study(directions=["maximize"] * Y.shape[-1], sampler=sampler)
        self._bounds = problem.bounds
        for x, y in zip(X.tolist(), Y, strict=True):
            self._study.enqueue_trial({str(i): value for i, value in enumerate(x)})
            self.ask()
            self.tell(y)

    def ask(self) -> Tensor:
        self._trial = trial = self._study.ask()
        limits = enumerate(self._bounds.T.tolist())
        return like([[trial.suggest_float(str(i), *pair) for i, pair in limits]], self._bounds)

    def tell(self, y: Tensor) -> None:
        self._study.tell(self._trial, y.flatten().tolist())


PROPOSERS: dict[str, Proposer] = {
    "epal-acqf": swapped_in,
    "qlognehvi": qlognehvi,
    "parego": parego,
    "pesmo": pesmo,
    "usemo": usemo,
}


def _sampler() -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(torch.Size([128]))


def _maximise(acqf: AcquisitionFunction, problem: Instance) -> Tensor:
    return optimize_acqf(acqf, problem.bounds, q=1, num_restarts=10, raw_samples=512)[0].detach()
