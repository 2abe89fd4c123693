"""How sharp a certificate from paths is. The tests use these, and running it judges light ones."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal import AdaptiveEpsilonPAL, ParetoResult, certify
from botorch_epal.benchmarks.priors import KnownPrior, PriorDraw
from botorch_epal.benchmarks.problems import instantiate
from botorch_epal.engine.methods.paths.certificate import PathCertificate
from botorch_epal.engine.methods.paths.final import FinalCheck
from botorch_epal.engine.spaces.box import Box


def exact_errors(model: Model, result: ParetoResult, dense: Tensor, count: int) -> Tensor:
    """The designs' error, by brute force, under joint draws from BoTorch's own posterior."""
    X, R = torch.cat([result.X, dense]), len(result.X)
    # So dense a covariance needs jitter, of which GPyTorch warns.
    with torch.no_grad(), torch.random.fork_rng(), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(0)
        draws = model.posterior(X).rsample(torch.Size([count])) / result.epsilon
    errors = []
    for Y in draws.float():
        first, second = (y[:, None] - y[:R] for y in Y.T)
        errors.append(first.maximum(second).amin(1).max().maximum(first.minimum(second).max() / 2))
    return torch.stack(errors).double()


def against_exact_draws(d: int, n: int, nu: float, seed: int, count: int = 4000) -> float:
    """The certificate over the 95% quantile of the error."""
    scales = (0.15 * d**1.5, 0.2 * d**1.5)
    f = PriorDraw.sample(np.random.default_rng(seed), d, scales, nu, torch.eye(2).double())
    bounds = torch.tensor([[0.0] * d, [1.0] * d]).double()
    X = Box(bounds).sample(n, seed)
    model = KnownPrior((1.0, 1.0), scales, 0.02, nu)(X, f(X))
    result = certify(model, bounds, epsilon=0.1, method="paths", seed=seed)
    axis = torch.linspace(0, 1, 500 if d == 1 else 36).double()
    errors = exact_errors(model, result, torch.cartesian_prod(*[axis] * d).reshape(-1, d), count)
    return float(result.certified_epsilon[0] / 0.1 / errors.quantile(0.95))


def told(name: str, n: int, seed: int) -> AdaptiveEpsilonPAL:
    """Half quasi-random designs, and half the method's own, in batches."""
    problem = instantiate(name, seed)
    run = AdaptiveEpsilonPAL(
        problem.bounds,
        epsilon=problem.epsilon / 100,
        noise_std=problem.noise_std,
        num_initial=n // 2,
        seed=seed,
    )
    f = problem.noisy(seed)
    for q in [n // 2] + [n // 10] * 5:
        X = run.ask(q)
        run.tell(X, f(X))
    return run


def certificate_of(run: AdaptiveEpsilonPAL) -> PathCertificate:
    return run._run.analysis.certificate


def full_check(run: AdaptiveEpsilonPAL) -> FinalCheck:
    """With all the paths of a stop, however far that is."""
    return FinalCheck(certificate_of(run).listing, is_light=False)


def light_over_full(name: str, n: int, seed: int) -> tuple[float, float]:
    """A light certificate over a full one of its designs, and how often those paths break it."""
    run = told(name, n, seed)
    light = FinalCheck(certificate_of(run).listing, is_light=True)
    full = full_check(run).sampler.full(light.X, stream=1)
    breaks = float((full.challenges.error > light.sample.gap).double().mean())
    return round(light.sample.gap / full.gap, 2), round(breaks, 3)


def effort_ratio(run: AdaptiveEpsilonPAL, effort: float) -> float:
    """The certificate of the same rows on the same paths, after more search, over the usual one."""
    check = full_check(run)
    return replace(check.sampler, effort=effort).full(check.X).gap / check.sample.gap


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in ("ZDT3", "VehicleSafety", "DTLZ2/10"):
        print(name, [light_over_full(name, n, seed) for n in (30, 100, 220) for seed in (100, 101)])
