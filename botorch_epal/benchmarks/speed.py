"""Time against qLogNEHVI, as ratios taken in one process."""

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
from botorch_epal.spaces.box import Box


def compare(device: str, seeds: int) -> str:
    """Medians over `seeds` for proposals. Whole runs are slow, and use the first seed."""
    with warnings.catch_warnings(action="ignore"):
        warm_up_qlognehvi(instantiate("BraninCurrin", 0).to(device))
        rows = [
            (f"One proposal, {name}", *proposal_seconds(name, device, seeds))
            for name in ("BraninCurrin", "VehicleSafety", "DTLZ2")
        ]
        theirs = _run_seconds("qlognehvi", "BraninCurrin", 60, device)
        ours = _run_seconds("epal", "BraninCurrin", 60, device, stop=False)
        rows.append(("60 evaluations, BraninCurrin", ours, theirs))
        theirs = _run_seconds("qlognehvi", "paper", 100, device)
        for method in ("epal", "epal-paper-10"):
            ours = _run_seconds(method, "paper", 100, device)
            rows.append((f"Paper's problem: {method} to its stop, against 100", ours, theirs))
    cells = [[task, f"{a:.3g}", f"{b:.3g}", f"{b / a:.0f}×"] for task, a, b in rows]
    compiled = "with" if getattr(logei, "_C", None) is not None else "WITHOUT"
    header = ["Task", "botorch_epal (s)", "qLogNEHVI (s)", "Ratio"]
    return f"{markdown(header, cells)}\n\nqLogNEHVI ran {compiled} its compiled kernel."


def proposal_seconds(name: str, device: str, seeds: int) -> tuple[float, float]:
    """From the same model of 50 Sobol points, constructors included: ours, then qLogNEHVI's."""
    ours, theirs = [], []
    for seed in range(seeds):
        problem = instantiate(name, seed).to(device)
        X = Box(problem.bounds).sample(50, seed)
        model = fit_model(problem, X, problem.noisy(seed)(X))
        with Clock() as clock:
            qEpsilonPAL(model, problem.bounds, epsilon=problem.epsilon).propose()
        ours.append(clock.seconds)
        with Clock() as clock:
            qlognehvi(model, problem, X)
        theirs.append(clock.seconds)
    return statistics.median(ours), statistics.median(theirs)


def _run_seconds(method: str, name: str, budget: int, device: str, stop: bool = True) -> float:
    run = run_method(method, instantiate(name, 0).to(device), 0, budget, stop)
    return run.fit_seconds + run.propose_seconds
