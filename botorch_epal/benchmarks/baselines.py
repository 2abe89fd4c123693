"""How each baseline proposes `q` designs from a fitted model."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, GenericMCObjective
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.multi_objective.predictive_entropy_search import (
    qMultiObjectivePredictiveEntropySearch,
)
from botorch.acquisition.multi_objective.utils import sample_optimal_points
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms.input import (
    ChainedInputTransform,
    InputTransform,
    Normalize,
    NumericToCategoricalEncoding,
)
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.probability.utils import ndtr, phi
from gpytorch.mlls import SumMarginalLogLikelihood
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem as PymooProblem
from pymoo.optimize import minimize
from torch import Tensor
from torch.nn.functional import one_hot

from botorch_epal.acquisition import qEpsilonPAL
from botorch_epal.benchmarks.problems import Instance
from botorch_epal.engine.surrogates.model import read_model
from botorch_epal.engine.utils.tensors import like, rows_in

Proposer = Callable[[Model, Instance, Tensor, int], Tensor]


def usual_model(problem: Instance, X: Tensor, Y: Tensor) -> Model:
    """A fitted `SingleTaskGP` for each output, with BoTorch's defaults and one-hot categories."""
    if problem.model is not None:
        return problem.model(X, Y)
    members, noise = [], problem.told_noise
    for j, y in enumerate(Y.split(1, dim=-1)):
        # BoTorch can't take a noise of exactly 0.
        variance = None if noise is None else noise[j].square().maximum(1e-6 * y.var()).expand_as(y)
        members.append(SingleTaskGP(X, y, variance, input_transform=_encoding(problem)))
    model = ModelListGP(*members)
    with suppress(ModelFittingError):  # its priors' modes then serve
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    return model.eval()


def _encoding(problem: Instance) -> InputTransform:
    low, high = problem.bounds
    bounds = torch.stack([low, high.where(high > low, low + 1)])
    scaling = Normalize(
        len(low), [i for i in range(len(low)) if i not in problem.cat_dims] or None, bounds
    )
    if not problem.cat_dims:
        return scaling
    sizes = {i: int(high[i]) + 1 for i in problem.cat_dims if high[i] > 0}
    encoders = {i: partial(one_hot, num_classes=size) for i, size in sizes.items()}
    to_one_hot = NumericToCategoricalEncoding(len(low), sizes, encoders)
    if len(problem.cat_dims) == len(low):
        return to_one_hot
    return ChainedInputTransform(scaling=scaling, to_one_hot=to_one_hot)


def qlognehvi(model: Model, problem: Instance, X: Tensor, q: int = 1) -> Tensor:
    """For one design it is qLogNEI, which is the same with one objective."""
    goal = {"X_baseline": X, "sampler": _sampler(), "prune_baseline": True, **_outcomes(problem)}
    if problem.wanted is not None:
        return maximise(qLogNoisyExpectedImprovement(model, **goal), problem, X, q)
    acqf = qLogNoisyExpectedHypervolumeImprovement(model, problem.ref_point, **goal)
    return maximise(acqf, problem, X, q)


def parego(model: Model, problem: Instance, X: Tensor, q: int) -> Tensor:
    """Each design of a batch has weights of its own."""
    goal, batch = {"sampler": _sampler(), "prune_baseline": True, **_outcomes(problem)}, X[:0]
    for _ in range(q):
        acqf = qLogNParEGO(model, X_baseline=X, X_pending=batch if len(batch) else None, **goal)
        batch = torch.cat([batch, maximise(acqf, problem, torch.cat([X, batch]), 1)])
    return batch


def pesmo(model: Model, problem: Instance, X: Tensor, q: int) -> Tensor:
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
    return optimize_acqf(acqf, problem.bounds, q, 1, 1000, options, sequential=True)[0].detach()


def usemo(model: Model, problem: Instance, X: Tensor, q: int) -> Tensor:
    """Belakaria et al. (2020): of the Pareto set of the objectives' expected improvements, the
    designs whose confidence boxes have the largest volumes."""
    surrogate = read_model(model, X)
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
    return candidates[surrogate.predict(candidates)[1].log().sum(-1).argsort(descending=True)[:q]]


def swapped_in(model: Model, problem: Instance, X: Tensor, q: int) -> Tensor:
    """`qlognehvi` with its one statement changed."""
    ref_point = problem.ref_point if problem.wanted is None else None
    return maximise(qEpsilonPAL(model, ref_point=ref_point, **problem.options), problem, X, q)


PROPOSERS: dict[str, Proposer] = {
    "epal-acqf": swapped_in,
    "qlognehvi": qlognehvi,
    "parego": parego,
    "pesmo": pesmo,
    "usemo": usemo,
}


def _outcomes(problem: Instance) -> dict[str, Any]:
    if problem.wanted is not None:
        count = problem.as_told(problem.noise_std)[1].numel()
        constraints = [lambda Y, j=j: problem.as_told(Y)[1][..., j] for j in range(count)]
        worth = GenericMCObjective(lambda Y, X=None: problem.as_told(Y)[0][..., 0])
        return {"objective": worth, "constraints": constraints or None}
    if problem.tolerance is None:
        return {}
    objective = IdentityMCMultiOutputObjective(list(range(len(problem.epsilon))))
    return {"objective": objective, "constraints": problem.options["constraints"]}


def _sampler() -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(torch.Size([128]))


def maximise(acqf: AcquisitionFunction, problem: Instance, X: Tensor, q: int) -> Tensor:
    """The designs of a batch are chosen in turn, as in BoTorch's tutorials."""
    if (choices := problem.choices) is not None:
        return optimize_acqf_discrete(acqf, q, choices[~rows_in(choices, X)], 256)[0]
    return optimize_acqf(acqf, problem.bounds, q, 10, 512, sequential=True)[0].detach()
