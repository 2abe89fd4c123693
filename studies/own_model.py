"""What the band and paths certify from one model: `python studies/own_model.py`."""

import runpy
import warnings
from pathlib import Path

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import KroneckerMultiTaskGP
from botorch.models.transforms import Standardize
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_epal import certify, find_pareto_set, fit_model

TUTORIAL = Path(__file__).parents[1] / "tutorials" / "swap_qnehvi.py"
RESULTS = 24


def kronecker(X: torch.Tensor, Y: torch.Tensor) -> KroneckerMultiTaskGP:
    model = KroneckerMultiTaskGP(X, Y, outcome_transform=Standardize(2))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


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
    print("| Seed | Model | By the band | By paths |")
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
            print(f"| {seed} | {name} | {band:.1f} | {paths:.1f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    main()
