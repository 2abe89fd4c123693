"""One run of one method. All methods get the same start and noise."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.benchmarks.baselines import PROPOSERS, OptunaStudy
from botorch_epal.benchmarks.meters import Clock
from botorch_epal.benchmarks.problems import Instance
from botorch_epal.certification import certify
from botorch_epal.exceptions import InputError
from botorch_epal.methods.dominance import pareto_mask
from botorch_epal.methods.problem import Status
from botorch_epal.models.fitter import Modeler
from botorch_epal.optimizer import AdaptiveEpsilonPAL
from botorch_epal.options.settings import Settings
from botorch_epal.record.observations import Observations
from botorch_epal.result import ParetoResult
from botorch_epal.spaces.box import Box

BASELINES = (*PROPOSERS, "optuna", "sobol")
METHOD_NAMES = (
    "epal",
    "epal-posterior",
    "epal-paper",
    "epal-paper-<depth>",
    "epal-grid",
    *BASELINES,
)
GRID_SIZE = 1024
METHODS = {"epal": "paths", "epal-posterior": "posterior"}
# A result costs more than a step, so one is looked at only when the data have grown by this factor.
LOOK_GROWTH = 1.5


@dataclass(frozen=True)
class Run:
    result: ParetoResult
    designs: Tensor  # what the method returns
    fit_seconds: float
    propose_seconds: float
    looks: list[tuple[ParetoResult, Tensor]]  # earlier results and designs


def check_method(name: str) -> None:
    if name not in BASELINES and not re.fullmatch(r"epal(-grid|-posterior|-paper(-\d+)?)?", name):
        raise InputError(f"methods must be among {', '.join(METHOD_NAMES)}; got {name!r}.")


def run_method(
    name: str, problem: Instance, seed: int, budget: int, stop: bool = True, looks: bool = True
) -> Run:
    """Without `stop`, the default method gets the budget and the reference point of a baseline."""
    with torch.random.fork_rng(devices=[problem.bounds.device] if problem.bounds.is_cuda else []):
        torch.manual_seed(seed)
        look_at = _look_times(problem, budget) if looks else []
        if name in BASELINES:
            return _run_baseline(name, problem, seed, budget, look_at)
        return _run_epal(name, problem, seed, budget, stop, look_at)


def fit_model(problem: Instance, X: Tensor, Y: Tensor) -> Model:
    modeler, data = _modeler(problem, 0), _observations(problem, X, Y)
    return modeler.refit(data).build(data)


def judge(problem: Instance, model: Model) -> tuple[ParetoResult, Tensor]:
    """A baseline's certificate, and its model's posterior-mean Pareto set."""
    result = certify(model, problem.bounds, epsilon=problem.epsilon)
    return result, result.X[pareto_mask(result.Y)]


@dataclass(frozen=True)
class _TimedModeler(Modeler):
    clock: Clock = field(default_factory=Clock)

    def refit(self, data: Observations, surprised: bool = False, restart: bool = False) -> Modeler:
        with self.clock:
            return super().refit(data, surprised, restart)

    def build(self, data: Observations) -> Model:
        with self.clock:
            return super().build(data)


def _run_epal(
    name: str, problem: Instance, seed: int, budget: int, stop: bool, look_at: list[int]
) -> Run:
    options: dict[str, Any] = {"method": METHODS.get(name, "paper")}
    bounds = problem.bounds
    if name == "epal-grid":
        options["choices"] = Box(bounds).sample(GRID_SIZE, seed)
        if bounds.shape[-1] == 1:
            options["choices"] = bounds[0].lerp(
                bounds[1], torch.linspace(0, 1, GRID_SIZE).to(bounds)[:, None]
            )
    elif name.startswith("epal-paper-"):
        options["max_depth"] = int(name.rpartition("-")[2])
    is_tireless = name == "epal" and not stop
    optimizer = AdaptiveEpsilonPAL(
        bounds,
        epsilon=problem.epsilon,
        noise_std=problem.noise_std,
        num_initial=problem.num_initial,
        ref_point=problem.ref_point if is_tireless else None,
        seed=seed,
        **options,
    )
    modeler = _TimedModeler(optimizer._run.settings, problem.model or "independent")
    optimizer._run.state = replace(optimizer._run.state, modeler=modeler)
    f, total = problem.noisy(seed), Clock()
    looks = []
    for n in range(budget):
        with total:
            X = optimizer._run.designs(optimizer._run.ask(1, past_stop=is_tireless))
        if not len(X):
            break
        if n in look_at:
            looks.append((seen := optimizer.result(), seen.X))
        Y = f(X)
        with total:
            optimizer.tell(X, Y)
    with total:
        optimizer._run.state = replace(optimizer._run.state, is_out_of_budget=True)
        result = optimizer.result()
    fitting = modeler.clock.seconds
    return Run(result, result.X, fitting, total.seconds - fitting, looks)


def _run_baseline(name: str, problem: Instance, seed: int, budget: int, look_at: list[int]) -> Run:
    f, modeler, proposing = problem.noisy(seed), _modeler(problem, seed), Clock()
    fitting = modeler.clock
    # A baseline needs data to start from, even where the tree starts from the prior.
    count = problem.num_initial or 2 * (problem.bounds.shape[-1] + 1)
    X = modeler.settings.space.sample(budget if name == "sobol" else min(count, budget), seed)
    Y = f(X)
    current: Modeler = modeler
    study = OptunaStudy(problem, X, Y, seed) if name == "optuna" else None
    while len(X) < budget:
        if study is None:
            data = _observations(problem, X, Y)
            current = current.refit(data)
            model = current.build(data)
        with proposing:
            x = PROPOSERS[name](model, problem, X) if study is None else study.ask()
        X, Y = torch.cat([X, x]), torch.cat([Y, f(x)])
        if study is not None:
            study.tell(Y[-1])
    data = _observations(problem, X, Y)
    result, designs = judge(problem, current.refit(data, restart=True).build(data))
    looks = [judge(problem, fit_model(problem, X[:n], Y[:n])) for n in look_at]
    result = replace(result, status=Status.max_evals)
    return Run(result, designs, fitting.seconds, proposing.seconds, looks)


def _look_times(problem: Instance, budget: int) -> list[int]:
    first = max(problem.num_initial, 4)
    return [n for i in range(20) if (n := round(first * LOOK_GROWTH**i)) < budget]


def _modeler(problem: Instance, seed: int) -> _TimedModeler:
    settings = Settings.read(
        problem.bounds, {"epsilon": problem.epsilon, "seed": seed, "method": "posterior"}
    )
    return _TimedModeler(settings, problem.model or "independent")


def _observations(problem: Instance, X: Tensor, Y: Tensor) -> Observations:
    return Observations(X, Y, problem.noise_std.square().expand_as(Y))
