"""Time against qLogNEHVI and Optuna, as ratios taken in one process."""

from __future__ import annotations

import statistics
import warnings

from botorch.acquisition.multi_objective import logei

from botorch_epal.acquisition import qEpsilonPAL
from botorch_epal.benchmarks.baselines import qlognehvi
from botorch_epal.benchmarks.meters import Clock
from botorch_epal.benchmarks.methods import fit_model, run_method
from botorch_epal.benchmarks.problems import instantiate
from botorch_epal.benchmarks.report import markdown
from botorch_epal.benchmarks.runner import warm_up_qlognehvi
from botorch_epal.benchmarks.tutorial_loop import NOISE_STD, run_loop
from botorch_epal.spaces.box import Box

STANDARD = ("BraninCurrin", "ZDT1", "VehicleSafety", "DTLZ2")
LOOP_STEPS, RUN_BUDGET = 12, 60


def compare(device: str, seeds: int) -> str:
    """Medians over `seeds` for proposals. Loops and runs are slow, and use the first seed."""
    rows, notes = [], []
    with warnings.catch_warnings(action="ignore"):
        warm_up_qlognehvi(instantiate("BraninCurrin", 0).to(device))
        for name in ("BraninCurrin", "VehicleSafety"):
            rows.append(
                (f"`propose(1)`, {name}", "qLogNEHVI", *proposal_seconds(name, device, seeds))
            )
        for name in NOISE_STD:
            ours, theirs = (run_loop(name, x, LOOP_STEPS, 0, device) for x in (True, False))
            a, b = (cost.fitting + cost.acquiring for cost in (ours, theirs))
            rows.append((f"Tutorial loop, {name}", "qLogNEHVI", a, b))
            rows.append(("The same without fitting", "qLogNEHVI", ours.acquiring, theirs.acquiring))
            notes.append(
                f"On {name}, BoTorch's optimiser failed {ours.optimiser_warnings} times with "
                f"qEpsilonPAL and {theirs.optimiser_warnings} times with qLogNEHVI."
            )
        rows += [
            (f"A step with its fit, {name}", "Optuna", *step_seconds(name, device))
            for name in STANDARD
        ]
    cells = [[task, peer, f"{a:.3g}", f"{b:.3g}", f"{b / a:.1f}×"] for task, peer, a, b in rows]
    compiled = "with" if getattr(logei, "_C", None) is not None else "WITHOUT"
    header = ["Task", "Against", "Ours (s)", "Theirs (s)", "Ratio"]
    notes.append(f"qLogNEHVI ran {compiled} its compiled kernel.")
    return markdown(header, cells) + "\n\n" + "\n".join(notes)


def proposal_seconds(name: str, device: str, seeds: int) -> tuple[float, float]:
    """From the same model of 50 Sobol points, constructors included: ours, then qLogNEHVI's."""
    ours, theirs = [], []
    for seed in range(seeds):
        problem = instantiate(name, seed).to(device)
        X = Box(problem.bounds).sample(50, seed)
        model = fit_model(problem, X, problem.noisy(seed)(X))
        with Clock() as clock:
            qEpsilonPAL(
                model, problem.bounds, epsilon=problem.epsilon, ref_point=problem.ref_point
            ).propose()
        ours.append(clock.seconds)
        with Clock() as clock:
            qlognehvi(model, problem, X)
        theirs.append(clock.seconds)
    return statistics.median(ours), statistics.median(theirs)


def step_seconds(name: str, device: str) -> tuple[float, float]:
    """The mean over our run, result included, and over as many trials of Optuna's `GPSampler`."""
    problem = instantiate(name, 0).to(device)
    run_method("optuna", problem, 0, problem.num_initial + 1, looks=False)  # its imports
    ours = run_method("epal", problem, 0, RUN_BUDGET, looks=False)
    theirs = run_method("optuna", problem, 0, ours.result.num_evals, looks=False)
    steps = ours.result.num_evals - problem.num_initial
    return (ours.fit_seconds + ours.propose_seconds) / steps, theirs.propose_seconds / steps
