"""Time and device-to-host synchronisations: of an ask, and of the band's phases by their cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from botorch_epal.benchmarks.meters import Clock, peak_memory
from botorch_epal.benchmarks.methods import fit_model
from botorch_epal.benchmarks.operations import count_operations
from botorch_epal.benchmarks.problems import instantiate
from botorch_epal.benchmarks.report import markdown
from botorch_epal.certification import analyse_model
from botorch_epal.methods import phases
from botorch_epal.methods.band.step import PosteriorStep
from botorch_epal.methods.band.tree import bound_leaves, judge_points
from botorch_epal.methods.paths.step import PathsStep
from botorch_epal.optimizer import AdaptiveEpsilonPAL
from botorch_epal.spaces.box import Box


def ask_costs(device: str) -> str:
    """An ask that needs no fit, and a certificate that could end a run. The last is on the CPU."""
    rows, devices = [], list(dict.fromkeys([device, "cpu"]))
    for name, n in (("BraninCurrin", 48), ("VehicleSafety", 48), ("DTLZ2/10", 200)):
        cells = []
        for place in devices:
            run = ready_to_ask(name, n, place)
            with Clock() as clock:
                run.ask()
            cells.append(f"{1000 * clock.seconds:.0f}")
        counted = ready_to_ask(name, n, "cpu")
        with count_operations() as ask:
            counted.ask()
        with Clock() as clock:
            _ = _paths(run).trial.gap
        with count_operations() as certificate:
            _ = _paths(counted).trial.gap
        share = certificate.seconds_in_large / certificate.seconds
        counts = [f"{ask.kernels:,}", str(ask.synchronisations), f"{clock.seconds:.2g}"]
        rows.append([name, str(n), *cells, *counts, f"{share:.0%}"])
    times = [f"Ask on {place} (ms)" for place in devices]
    header = [
        "Problem",
        "Results",
        *times,
        "Kernels",
        "Syncs",
        "Certificate (s)",
        "In large kernels",
    ]
    return markdown(header, rows)


def ready_to_ask(name: str, n: int, device: str) -> AdaptiveEpsilonPAL:
    """With `n` results, far from a stop, and fitted one result ago."""
    problem = instantiate(name, 0).to(device)
    run = AdaptiveEpsilonPAL(
        problem.bounds, epsilon=problem.epsilon / 5, noise_std=problem.noise_std, seed=0
    )
    f = problem.noisy(0)
    run.tell(X := Box(problem.bounds).sample(n - 1, seed=0), f(X))
    run.tell(X := run.ask(), f(X))
    return run


def _paths(run: AdaptiveEpsilonPAL) -> PathsStep:
    assert run._run.analysis is not None and isinstance(run._run.analysis.step, PathsStep)
    return run._run.analysis.step


def phase_times(sizes: Sequence[int], device: str) -> str:
    rows = []
    for name in ("BraninCurrin", "DTLZ2/4/3"):
        problem = instantiate(name, 0).to(device)
        X = Box(problem.bounds).sample(50, seed=0)
        model = fit_model(problem, X, problem.noisy(0)(X))
        step = PosteriorStep(
            analyse_model(model, problem.bounds, None, {"epsilon": problem.epsilon}).problem
        )
        for n in sizes:
            times, syncs = [], 0
            with peak_memory(X.device) as peak:
                for phase in round_of_phases(step, n):
                    with Clock() as clock:
                        phase()
                    times.append(f"{1000 * clock.seconds:.1f}")
                    with count_operations() as counts:
                        phase()
                    syncs += counts.synchronisations
            rows.append([name, f"{n:,}", *times, str(syncs), f"{peak.megabytes:.0f}"])
    names = ["Modeling", "Discarding", "Covering", "Refining"]
    return markdown(["Problem", "Cells", *(f"{n} (ms)" for n in names), "Syncs", "Peak (MB)"], rows)


def round_of_phases(step: PosteriorStep, n: int) -> list[Callable[[], object]]:
    """The four phases on `n` small cells spread over the space."""
    problem, goal, space = step.problem, step.goal, step.problem.space
    low = space.sample(n, seed=1)
    high = (low + space.scale / n ** (1 / space.d)).minimum(space.high)
    depth = torch.zeros_like(low[:, 0], dtype=torch.long)
    witnesses, _ = judge_points(problem, goal, step.b, step.points)
    mean, std = problem.surrogate.predict(low)
    lower, upper = (end / goal.unit for end in problem.box(mean, step.b * std))

    def discard() -> Tensor:
        pessimistic = phases.pessimistic_set(goal, lower, depth == 0)
        return phases.is_discardable(goal, upper, lower[pessimistic])

    return [
        lambda: bound_leaves(problem, goal, step.b, low, high, depth, witnesses),
        discard,
        lambda: phases.is_epsilon_pareto(goal, lower, upper),
        lambda: space.split(low, high, depth),
    ]
