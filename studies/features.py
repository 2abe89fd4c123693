"""What three features gain: `python studies/features.py TABLES [conditions] [limits] [slips=RUNS]`.

TABLES is the folder of public tables, and RUNS the `--output` of a trust suite that has been run.
"""

from __future__ import annotations

import json
import math
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from botorch_epal import Choice, Integer, Real, certify, find_pareto_set, fit_model, metrics
from botorch_epal.benchmarks.suite import SYNTHETIC, load_problem

SEEDS = range(100, 105)


def tuned(size, optimiser, momentum, nesterov, beta, order):
    """Each optimiser has settings of its own, and the best of them lose nothing."""
    loss = {
        "sgd": lambda: (momentum - 0.8) ** 2 + 0.1 * (not nesterov),
        "adam": lambda: 0.08 + (beta - 0.3) ** 2,
        "lbfgs": lambda: 0.15 + 0.02 * (order - 3) ** 2,
    }[optimiser]()
    return {"error": math.exp(-3 * size) + loss, "cost": size**2 + 0.2 * loss}


def conditions() -> None:
    front = torch.tensor([[math.exp(-3 * s), s * s] for s in np.linspace(0, 1, 500)])
    for is_conditional in (True, False):
        when = {name: {"optimiser": name} for name in ("sgd", "adam", "lbfgs") if is_conditional}
        space = {
            "size": Real(0, 1),
            "optimiser": ["sgd", "adam", "lbfgs"],
            "momentum": Real(0, 1, when=when.get("sgd")),
            "nesterov": Choice([False, True], when=when.get("sgd")),
            "beta": Real(0, 1, when=when.get("adam")),
            "order": Integer(1, 6, when=when.get("lbfgs")),
        }
        for seed in SEEDS:
            goal = {"maximize": {"error": False, "cost": False}, "epsilon": 0.04, "noise_std": 0}
            result = find_pareto_set(tuned, space, **goal, max_evals=150, seed=seed)
            values = [tuned(**x) for x in result.to_frame()[list(space)].to_dict("records")]
            Y = torch.tensor(pd.DataFrame(values).to_numpy())
            _report(f"conditional={is_conditional}", result, -Y, -front.double())


def limits(tables: Path) -> None:
    table = pd.read_csv(tables / "direct_arylation.csv", index_col=0)
    recipes, values = table.drop(columns="yield"), table[["yield", "cost"]] * [1, -1]
    inputs = list(table.columns.drop(["yield", "cost"]))
    yields = table.set_index(inputs)["yield"]
    for seed in SEEDS:
        result = find_pareto_set(
            lambda **recipe: {"yield": yields[tuple(recipe[name] for name in inputs)]},
            choices=recipes,
            maximize={"yield": True, "cost": False},
            epsilon=0.04 * (values.max() - values.min()),
            limits={"yield": (0, 100)},
            noise_std=0,
            max_evals=200,
            seed=seed,
        )
        Y = torch.tensor(values.to_numpy())
        _report("direct_arylation", result, Y[result.indices], Y)


def slips(tables: Path, runs: Path) -> None:
    """Each run's first 60 results, with one value made ten times as large."""
    caught = []
    for i, path in enumerate(sorted((runs / "trust").glob("*_paths_*.json"))):
        run, rng = json.loads(path.read_text()), np.random.default_rng(i)
        if run["problem"] not in SYNTHETIC:
            problem = load_problem(run["problem"], run["seed"], tables)
            X, Y = (torch.from_numpy(np.array(run[key][:60])) for key in ("train_X", "train_Y"))
            places = Y[:, : len(problem.epsilon)].nonzero().tolist()  # a zero can't slip
            row, output = places[rng.integers(len(places))]
            Y[row, output] *= 10
            model = fit_model(X, Y, noise_std=problem.told_noise, **problem.options)
            caveats = certify(model, **problem.options).caveats
            caught.append(any("a mistake" in c and f"in row {row}," in c for c in caveats))
            print(run["problem"], run["seed"], caught[-1], flush=True)
    print(f"{sum(caught)} of {len(caught)} slips were named.")


def _report(name, result, Y, truth) -> None:
    error = float(metrics.epsilon_indicator(Y, truth, result.epsilon))
    print(name, result.status, result.num_evals, f"{error:.2f} ε", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for study in sys.argv[2:]:
        if study == "conditions":
            conditions()
        elif study == "limits":
            limits(Path(sys.argv[1]))
        else:
            slips(Path(sys.argv[1]), Path(study.removeprefix("slips=")))
