"""What the band and paths certify from one model: `python studies/own_model.py [TABLES RUNS]`.

With the folders of the tables and of the trust suite's runs, it also counts broken certificates.
"""

import json
import runpy
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import KroneckerMultiTaskGP
from botorch.models.transforms import Standardize
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_epal import certify, find_pareto_set, fit_model
from botorch_epal.benchmarks.baselines import usual_model
from botorch_epal.benchmarks.suite import load_problem
from botorch_epal.certification import analyse_model
from botorch_epal.engine.methods.paths.certificate import PathCertificate
from botorch_epal.engine.methods.problem import Outcome, PosedProblem

TUTORIAL = Path(__file__).parents[1] / "tutorials" / "swap_qnehvi.py"
RESULTS, WIDER = 24, 1.5


def kronecker(X: torch.Tensor, Y: torch.Tensor) -> KroneckerMultiTaskGP:
    model = KroneckerMultiTaskGP(X, Y, outcome_transform=Standardize(2))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def by_paths(problem: PosedProblem, room: float) -> Outcome:
    """Were the posterior's deviations `room` times as large."""
    wider = []
    for process in problem.surrogate.processes:
        mean, variance = process.prior.mean, process.y_variance * room**2
        prior = process.prior.rescaled(mean * (1 - room), torch.full_like(mean, room))
        wider.append(replace(process, prior=prior, y_variance=variance))
    surrogate = replace(problem.surrogate, processes=wider)
    return PathCertificate(replace(problem, surrogate=surrogate)).outcome()


def broken_certificates(tables: Path, runs: Path) -> None:
    """Of BoTorch's default model, halfway through and at the end of each small run that stopped."""
    found = []
    for path in sorted(runs.glob("*seed100*.json")):
        run = json.loads(path.read_text())
        problem = load_problem(run["problem"], run["seed"], tables)
        is_small = problem.choices is not None or problem.bounds.shape[-1] <= 3
        if not (run["stopped"] and is_small) or "%" in run["problem"]:
            continue
        X, Y = (problem.bounds.new_tensor(run[key]) for key in ("train_X", "train_Y"))
        options = problem.options
        for n in (len(X) // 2, len(X)):
            model, own = usual_model(problem, X[:n], Y[:n]), dict(options)
            analysis = analyse_model(model, own.pop("bounds"), None, own)[1]
            if analysis.problem.surrogate.has_paths:
                outcomes = [analysis.outcome, *(by_paths(analysis.problem, x) for x in (1, WIDER))]
                found.append([(x.gap, problem.error(x.boxes.X)) for x in outcomes])
    gap, error = np.array(found).T
    print(f"Of {len(found)} certificates by the band, by paths, and by paths with room:")
    print("broken", (error > gap).sum(-1), "over the band's", np.median(gap / gap[0], axis=-1))


def main() -> None:
    tutorial = runpy.run_path(str(TUTORIAL))
    problem, bounds, noise_std = (tutorial[name] for name in ("problem", "bounds", "noise_std"))
    epsilon = torch.as_tensor(tutorial["epsilon"])
    goal = {"epsilon": epsilon, "ref_point": problem.ref_point}
    fits = {
        "ModelListGP": tutorial["independent"],
        "MultiTaskGP": tutorial["multitask"],
        "KroneckerMultiTaskGP": kronecker,
        "fit_model": lambda X, Y: fit_model(X, Y, bounds, noise_std=noise_std, model="multitask"),
    }
    print("| Seed | Model | By the band | By paths | By paths, with room |")
    for seed in (0, 1):
        torch.manual_seed(seed)
        run = find_pareto_set(
            problem, bounds, **goal, noise_std=noise_std, max_evals=RESULTS, q=3, seed=seed
        )
        for name, fit in fits.items():
            model = fit(run.train_X, run.train_Y)
            band, paths = (
                (certify(model, bounds, **goal, method=method).certified_epsilon / epsilon).max()
                for method in ("posterior", "paths")
            )
            posed = analyse_model(model, bounds, None, goal)[1].problem
            room = "" if name == "fit_model" else f"{by_paths(posed, WIDER).gap:.1f}"
            print(f"| {seed} | {name} | {band:.1f} | {paths:.1f} | {room} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    main()
    if len(sys.argv) > 1:
        broken_certificates(*map(Path, sys.argv[1:]))
