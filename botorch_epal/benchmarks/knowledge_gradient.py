"""`qEpsilonPAL` with prices, beside BoTorch's two hypervolume knowledge gradients.

Each loop has the same model, first results and budget, and recommends the Pareto set of its
model's mean. The knowledge gradients have the settings of BoTorch's tutorials.
"""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective import hypervolume_knowledge_gradient as hvkg
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.cost import AffineFidelityCostModel, FixedCostModel
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_objective import ZDT2
from botorch.utils.sampling import manual_seed
from gpytorch.mlls import SumMarginalLogLikelihood
from torch import Tensor

from botorch_epal.acquisition import qEpsilonPAL
from botorch_epal.benchmarks.costs import CHEAP, affine_cost, fidelity_function
from botorch_epal.benchmarks.meters import Clock
from botorch_epal.benchmarks.problems import find_front, search_designs
from botorch_epal.benchmarks.report import grouped, interval, markdown
from botorch_epal.benchmarks.runner import run_jobs
from botorch_epal.benchmarks.scoring import hypervolume
from botorch_epal.engine.methods.dominance import pareto_mask
from botorch_epal.engine.spaces.box import Box
from botorch_epal.engine.surrogates.model import read_model
from botorch_epal.exceptions import InputError

# What each problem may spend after its first results.
BUDGETS = {"ZDT2": 16, "MOMFBraninCurrin": 4}
WAYS = ("hvkg", "epal", "epal-hypervolume")
COSTS = (3.0, 1.0)
NUM_PARETO, NUM_FANTASIES = 10, 8


def run_knowledge_gradients(
    names: Sequence[str] | None,
    ways: Sequence[str] | None,
    seeds: Sequence[int],
    budget: int | None,
    executor: Executor | None,
    output: Path,
) -> str:
    """Markdown: the regret of each way's recommended designs, and the time that it took."""
    names, ways = names or list(BUDGETS), ways or WAYS
    for given, known in ((names, BUDGETS), (ways, WAYS)):
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"This suite has {', '.join(known)}; got {unknown[0]!r}.")
    jobs = [
        PricedLoop(name, way, seed, budget or BUDGETS[name])
        for seed in seeds
        for name in names
        for way in ways
    ]
    rows = []
    for name, records in grouped(run_jobs(jobs, executor, output / "knowledge"), "problem").items():
        first = (by_way := grouped(records, "method"))[ways[0]]
        for way, runs in by_way.items():
            figures = [interval([run[key] for run in runs]) for key in ("regret", "seconds")]
            faster = [
                statistics.mean(x[key] for x in first) / statistics.mean(x[key] for x in runs)
                for key in ("seconds", "acquiring")
            ]
            rows.append(
                [name, way, *figures, *("" if runs is first else f"{x:.1f}" for x in faster)]
            )
    return markdown(
        ["Problem", "Way", "Regret (%)", "Seconds", "Times faster", "Without fitting"], rows
    )


@dataclass(frozen=True)
class PricedLoop:
    """ZDT2 has a cost for each output. MOMFBraninCurrin has a fidelity as its last input."""

    problem: str
    method: str
    seed: int
    budget: int
    device = "cpu"

    @property
    def name(self) -> str:
        return f"{self.problem}_{self.method}_budget{self.budget}_seed{self.seed}"

    @property
    def protocol(self) -> list[float]:
        return [*COSTS, CHEAP, NUM_PARETO, NUM_FANTASIES]

    @property
    def _is_decoupled(self) -> bool:
        return self.problem == "ZDT2"

    def __call__(self) -> dict[str, Any]:
        f: Any = ZDT2(dim=6, negate=True) if self._is_decoupled else fidelity_function(self.problem)
        bounds, ref_point = f.bounds.double(), f.ref_point.double()
        X = Box(bounds).sample(2 * bounds.shape[-1] + 1, self.seed)
        Y, spent, total, acquiring = f(X), 0.0, Clock(), Clock()
        propose = self._knowledge_gradient if self.method == "hvkg" else self._ours
        with warnings.catch_warnings(action="ignore"), manual_seed(self.seed):
            while True:
                with total:
                    model = _fitted(X, Y)
                    with acquiring:
                        x, mask = propose(model, bounds, ref_point)
                cost = mask.double() @ x.new_tensor(COSTS) if self._is_decoupled else affine_cost(x)
                if (spent := spent + float(cost)) > self.budget:
                    break
                X, Y = torch.cat([X, x]), torch.cat([Y, f(x).masked_fill(~mask, math.nan)])
        if not self._is_decoupled:
            bounds[0, -1] = 1.0
        surrogate = read_model(model, X[:8])
        designs, means = search_designs(lambda Z: surrogate.predict(Z)[0], bounds, 20, 1024)
        found, best = (
            hypervolume(y, ref_point)
            for y in (f(designs[pareto_mask(means)]), find_front(f, bounds))
        )
        return {
            "problem": self.problem,
            "method": self.method,
            "protocol": self.protocol,
            "regret": 100 * (1 - found / best),
            "seconds": total.seconds,
            "acquiring": acquiring.seconds,
            "train_X": X.tolist(),
            "train_Y": Y.tolist(),
        }

    def _utility(self, bounds: Tensor) -> InverseCostWeightedUtility:
        if self._is_decoupled:
            return InverseCostWeightedUtility(FixedCostModel(bounds.new_tensor(COSTS)))
        return InverseCostWeightedUtility(AffineFidelityCostModel({-1: 1 - CHEAP}, CHEAP))

    def _ours(self, model: ModelListGP, bounds: Tensor, ref_point: Tensor) -> tuple[Tensor, Tensor]:
        target = None if self._is_decoupled else {bounds.shape[-1] - 1: 1.0}
        acqf = qEpsilonPAL(
            model,
            bounds,
            ref_point=ref_point,
            cost_aware_utility=self._utility(bounds),
            target_fidelities=target,
            policy=self.method.partition("-")[2] or None,
        )
        x = optimize_acqf(acqf, bounds, q=1, num_restarts=10, raw_samples=512)[0].detach()
        return x, acqf.evaluation_mask(x)

    def _knowledge_gradient(
        self, model: ModelListGP, bounds: Tensor, ref_point: Tensor
    ) -> tuple[Tensor, Tensor]:
        value = hvkg._get_hv_value_function(model, ref_point, use_posterior_mean=True)
        d = bounds.shape[-1]
        if not self._is_decoupled:
            value = FixedFeatureAcquisitionFunction(value, d, [d - 1], [1.0])
        free = bounds if self._is_decoupled else bounds[:, :-1]
        current = optimize_acqf(value, free, NUM_PARETO, 1, 1024, {"batch_limit": 5})[1]
        options = {
            "num_fantasies": NUM_FANTASIES,
            "num_pareto": NUM_PARETO,
            "current_value": current,
            "cost_aware_utility": self._utility(bounds),
        }
        if self._is_decoupled:
            masks = list(torch.eye(2, dtype=torch.bool, device=bounds.device).split(1))
            acqfs = [
                hvkg.qHypervolumeKnowledgeGradient(
                    model, ref_point, X_evaluation_mask=mask, **options
                )
                for mask in masks
            ]
        else:
            masks, target = [bounds.new_ones(1, 2, dtype=torch.bool)], {d - 1: 1.0}
            project = partial(project_to_target_fidelity, target_fidelities=target, d=d)
            acqfs = [
                hvkg.qMultiFidelityHypervolumeKnowledgeGradient(
                    model, ref_point, target, project=project, **options
                )
            ]
        found = [optimize_acqf(acqf, bounds, 1, 1, 512, {"batch_limit": 5}) for acqf in acqfs]
        best = max(range(len(found)), key=lambda i: float(found[i][1]))
        return found[best][0].detach(), masks[best]


def _fitted(X: Tensor, Y: Tensor) -> ModelListGP:
    """Both problems are exact, and in the unit cube."""
    members = []
    for y in Y.T:
        own, y = X[~y.isnan()], y[~y.isnan()].unsqueeze(-1)
        members.append(SingleTaskGP(own, y, torch.full_like(y, 1e-6)))
    model = ModelListGP(*members)
    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    return model
