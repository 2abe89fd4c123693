"""How often the promise breaks on functions drawn from a prior.

The tests use `run`. For many seeds: `python studies/calibration.py known|fitted SEEDS METHOD`.
"""

from __future__ import annotations

import itertools
import math
import sys
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from botorch.models import MultiTaskGP
from botorch.models.model import Model
from gpytorch.kernels import IndexKernel, MaternKernel, RBFKernel
from gpytorch.means import ZeroMean
from torch import Tensor

from botorch_epal import AdaptiveEpsilonPAL, ParetoResult, metrics
from botorch_epal.benchmarks.priors import KnownPrior, PriorDraw
from botorch_epal.benchmarks.problems import find_front

NOISE, EPSILON, BUDGET = 0.02, 0.25, 100
# Dimension, objectives, Matérn smoothness, and whether the objectives are correlated.
KINDS = list(itertools.product(range(1, 7), (2, 3), (math.inf, 2.5), (False, True)))
# In more inputs functions are smoother, so that most runs stop within the budget.
LENGTHSCALES = (0.1, 0.35, 0.85, 1.4, 2.0, 2.6)


@dataclass(frozen=True)
class CorrelatedPrior:
    mixing: Tensor
    lengthscale: float
    nu: float

    def __call__(self, X: Tensor, Y: Tensor) -> Model:
        (n, d), m = X.shape, Y.shape[-1]
        tasks = torch.arange(m).repeat_interleave(n).to(X).unsqueeze(-1)
        y = Y.T.reshape(-1, 1)
        model = MultiTaskGP(
            torch.cat([X.repeat(m, 1), tasks], dim=-1),
            y,
            task_feature=d,
            train_Yvar=torch.full_like(y, NOISE**2),
            mean_module=ZeroMean(),
            outcome_transform=None,
        )
        dims = {"active_dims": list(range(d))}
        kernel = (RBFKernel(**dims) if self.nu == math.inf else MaternKernel(self.nu, **dims)).to(X)
        kernel.lengthscale = self.lengthscale
        index = IndexKernel(m, rank=m, active_dims=[d]).to(X)
        index.covar_factor.data, index.var = self.mixing, torch.full((m,), 1e-12).to(X)
        model.covar_module = kernel * index
        return model


def error_in(epsilon: Tensor, result: ParetoResult, f: PriorDraw, front: Tensor) -> float:
    """Above 1 if either half of the promise is broken at `epsilon`."""
    Y = f(result.X)
    is_accurate = metrics.accuracy_ratio(Y, front, epsilon) == 1
    return max(metrics.epsilon_indicator(Y, front, epsilon), 0 if is_accurate else math.inf)


def run(seed: int, known: bool, method: str, budget: int = BUDGET) -> dict[str, float]:
    d, m, nu, correlated = KINDS[seed % len(KINDS)]
    rng = np.random.default_rng(seed)
    lengthscale = LENGTHSCALES[d - 1] * (1 if nu == math.inf else 1.7)
    mixing = torch.tensor(rng.normal(size=(m, m)) if correlated else np.eye(m))
    mixing /= mixing.norm(dim=-1, keepdim=True)
    f = PriorDraw.sample(rng, d, [lengthscale] * m, nu, mixing)
    front = find_front(f, torch.tensor([[0.0] * d, [1.0] * d]).double(), 12, size=1024)

    prior = KnownPrior([1.0] * m, [lengthscale] * m, NOISE, nu)
    models = (
        (prior, CorrelatedPrior(mixing, lengthscale, nu)) if known else ("independent", "multitask")
    )
    optimizer = AdaptiveEpsilonPAL(
        [[0.0] * d, [1.0] * d],
        epsilon=EPSILON,
        noise_std=NOISE if known or seed // len(KINDS) % 2 == 0 else None,
        model=models[correlated],
        method=method,
        max_cells=20_000,
        seed=seed,
    )
    look_at, midway = 2 * (d + 1) + int(rng.integers(5)), math.nan
    for n in range(budget):
        if n == look_at:
            result = optimizer.result()
            midway = error_in(result.certified_epsilon, result, f, front)
        if optimizer.done:
            break
        X = optimizer.ask()
        optimizer.tell(X, f(X) + NOISE * torch.tensor(rng.normal(size=(1, m))))
    result = optimizer.result()
    return {
        "stopped": result.converged,
        "error": error_in(result.epsilon, result, f, front),
        "midway": midway,
        "evaluations": result.num_evals,
        "flagged": any("fails its checks" in caveat for caveat in result.caveats),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    runs = []
    for seed in range(int(sys.argv[2])):
        runs.append(run(seed, known=sys.argv[1] == "known", method=sys.argv[3]))
        print(seed, KINDS[seed % len(KINDS)], runs[-1], flush=True)
    stops = [r for r in runs if r["stopped"]]
    print(
        f"{len(runs)} runs, {len(stops)} stops, {sum(r['error'] > 1 for r in stops)} false;",
        f"largest error at a stop {max(r['error'] for r in stops):.2f} ε;",
        f"{sum(r['midway'] > 1 for r in runs)} mid-run certificates broken;",
        f"median {np.median([r['evaluations'] for r in runs]):.0f} evaluations;",
        f"{sum(r['flagged'] for r in runs)} runs flagged by the model checks",
    )
