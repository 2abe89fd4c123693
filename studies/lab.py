"""What a lab's options are worth: `python studies/lab.py FOLDER [known shared blend earlier]`."""

from __future__ import annotations

import itertools
import math
import statistics
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_epal import AdaptiveEpsilonPAL, ParetoResult, Real, find_pareto_set, metrics
from botorch_epal.benchmarks.functions import hills, twist
from botorch_epal.benchmarks.problems import instantiate
from botorch_epal.benchmarks.scoring import hypervolume
from botorch_epal.benchmarks.suite import load_problem
from botorch_epal.benchmarks.tables import layouts, related_rows
from botorch_epal.engine.methods.dominance import pareto_front
from botorch_epal.engine.utils.tensors import sobol

SEEDS, BUDGET = range(100, 105), 100


def packs(x: Sequence[Any]) -> Any:
    """Each reagent is bought in whole packs. `x` has a number, or a column, for each input."""
    return sum(-(-amount * (3 + i) // 1) * (3 - 0.5 * i) for i, amount in enumerate(x))


def discount(x: Sequence[Any]) -> Any:
    """A price for each unit, which drops from half the range on, and a fee for heating."""
    return sum(amount * (1 - 0.3 * (amount > 0.5)) for amount in x) + 0.5 * (x[0] > 0.3)


ROUGH: dict[str, tuple[int, Callable[[Tensor], Tensor], Callable[..., Any]]] = {
    "Twist, packs": (3, lambda X: twist(X)[:, 0], packs),
    "Twist, discount": (3, lambda X: twist(X)[:, 1], discount),
    "Hills, packs": (5, lambda X: hills(X)[:, 1], packs),
}


def summary(runs: list[tuple[float, bool, float]]) -> str:
    """Of each run's length, whether it stopped, and its error."""
    errors = [error for _, stopped, error in runs if stopped]
    length = statistics.geometric_mean(run[0] for run in runs)
    return f"{length:.1f}, {len(errors)} stops, {sum(x > 1 for x in errors)} false"


def judged(result: ParetoResult, f: Callable[[Tensor], Tensor], front: Tensor) -> tuple:
    error = metrics.epsilon_indicator(f(result.X), front, result.epsilon)
    return result.num_evals, result.converged, error


def known(_: Path) -> Iterator[str]:
    for name, (d, quality, cost) in ROUGH.items():
        yield f"{name}: {with_and_without_formula(d, quality, cost)}"


def with_and_without_formula(d: int, quality: Any, cost: Any) -> dict[str, str]:
    def truth(X: Tensor) -> Tensor:
        return torch.stack([quality(X), -cost(X.T)], dim=-1)

    def f(**design: float) -> dict[str, float]:
        X = torch.tensor([list(design.values())], dtype=torch.float64)
        return {"quality": float(quality(X)), "cost": formula(design)}

    def formula(design: dict[str, float]) -> float:
        return cost(list(design.values()))

    front = pareto_front(truth(sobol(2**18, d, 0, torch.zeros(1).double())))
    epsilon = dict(zip(("quality", "cost"), 0.05 * np.ptp(front.numpy(), axis=0), strict=True))
    options = {"maximize": {"quality": True, "cost": False}, "epsilon": epsilon, "noise_std": 0}
    space, found = {f"x{i}": Real(0, 1) for i in range(d)}, {}
    for way, more in (("known", {"known": {"cost": formula}}), ("learnt", {})):
        results = (
            find_pareto_set(f, space, **options, **more, max_evals=BUDGET, seed=seed)
            for seed in SEEDS
        )
        found[way] = summary([judged(result, truth, front) for result in results])
    return found


def shared(_: Path) -> Iterator[str]:
    """The shared input is another one on each seed."""
    for name in ("Hills", "VehicleSafety", "ZDT1/5"):
        ways = ("free", "shared", "random")
        yield f"{name}: { {way: summary([batches(name, way, s) for s in SEEDS]) for way in ways} }"


def batches(name: str, way: str, seed: int) -> tuple[int, bool, float]:
    problem, rng, i = instantiate(name, seed), np.random.default_rng(seed), seed % 5
    run = AdaptiveEpsilonPAL(**problem.options, noise_std=problem.noise_std, seed=seed)
    f, count = problem.noisy(seed), 0
    while count < 25 and not run.done:
        held = {"shared": [i]} if way == "shared" else {}
        if way == "random":
            held = {"fixed": {i: rng.uniform(*problem.bounds[:, i].tolist())}}
        run.tell(X := run.ask(8, **held), f(X))
        count += 1
    return count, run.done, problem.error(run.result().X) if run.done else math.inf


def blending(seed: int) -> Callable[[Tensor], Tensor]:
    """Scheffé's quadratic model of ten parts in percent, for two properties."""
    rng = np.random.default_rng(seed)
    linear, pairs = rng.uniform(size=(10, 2)), 0.5 * rng.normal(size=(2, 10, 10))
    linear, pairs = torch.tensor(linear), torch.tensor(np.triu(pairs, 1))
    return lambda X: X / 100 @ linear + torch.einsum("ni,jik,nk->nj", X / 100, pairs, X / 100)


def all_blends(step: int, parts: int = 10) -> Tensor:
    """Every one of at most three parts."""
    shares = [(a, b, 100 - a - b) for a in range(0, 101, step) for b in range(0, 101 - a, step)]
    axes, shares = torch.eye(parts).double(), torch.tensor(shares).double()
    return torch.cat([shares @ axes[list(x)] for x in itertools.combinations(range(parts), 3)])


def blend(_: Path) -> Iterator[str]:
    parts = [f"x{i}" for i in range(10)]
    rules = {"equality_constraints": [(parts, [1] * 10, 100)], "max_nonzero": [(parts, 3)]}
    for step in (5, None):
        runs = []
        for seed in SEEDS:
            f, space = blending(seed), dict.fromkeys(parts, Real(0, 100, step=step))
            goal = {"maximize": {"a": True, "b": True}, "epsilon": 0.05, "noise_std": 0}
            run = AdaptiveEpsilonPAL(space, **rules, **goal, seed=seed)
            while len(run.trials()) < 2 * BUDGET and len(X := run.ask(4) if not run.done else []):
                run.tell(X, pd.DataFrame(f(torch.tensor(X.to_numpy(float))), X.index, ["a", "b"]))
            runs.append(judged(run.result(), f, pareto_front(f(all_blends(step or 1)))))
        yield f"step {step}: {summary(runs)}; worst error {max(run[2] for run in runs):.2f}"


def earlier(folder: Path) -> Iterator[str]:
    """The hypervolume that the first 12 results miss, over that of a plain run."""
    ratios = []
    for name in layouts(folder):
        if (related := related_rows(folder, name)) is not None:
            regrets = np.mean([first_regrets(folder, name, related, s) for s in SEEDS], axis=0)
            ratios.append(regrets[1:] / regrets[0])
            yield f"{name}: related and shuffled {ratios[-1].round(2)}"
    yield f"Geometric means: {np.exp(np.log(ratios).mean(0)).round(2)}"


def first_regrets(
    folder: Path, name: str, related: tuple[Tensor, Tensor], seed: int
) -> list[float]:
    problem, (X_old, Y_old) = load_problem(name, seed, folder), related
    rows, regrets = np.random.default_rng([seed, 2]).permutation(len(X_old))[:60], []
    for old in (None, [(X_old[rows], Y_old[rows])], [(X_old[rows], Y_old[np.roll(rows, 1)])]):
        options = problem.options | {"noise_std": problem.told_noise, "earlier": old}
        run, found = AdaptiveEpsilonPAL(**options, seed=seed), []
        while len(found) < 12 and len(X := run.ask()):
            found.append(problem.f(X))
            run.tell(X, found[-1])
        volumes = [hypervolume(Y, problem.ref_point) for Y in (torch.cat(found), problem.front)]
        regrets.append(1 - volumes[0] / volumes[1])
    return regrets


STUDIES = {study.__name__: study for study in (known, shared, blend, earlier)}

if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for study in sys.argv[2:] or STUDIES:
        for line in STUDIES[study](Path(sys.argv[1])):
            print(f"{study}, {line}", flush=True)
