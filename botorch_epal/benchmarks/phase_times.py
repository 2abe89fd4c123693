"""Time and device-to-host synchronisations: of an ask, and of the band's phases by their cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from botorch_epal.benchmarks.meters import Clock, peak_memory
from botorch_epal.benchmarks.operations import count_operations
from botorch_epal.benchmarks.problems import instantiate
from botorch_epal.benchmarks.report import markdown
from botorch_epal.campaign.question.stating import question_of
from botorch_epal.campaign.run import Run
from botorch_epal.certification import analyse_model
from botorch_epal.engine.methods import phases
from botorch_epal.engine.methods.band.certificate import BandCertificate
from botorch_epal.engine.methods.band.tree import bound_leaves, judge_points
from botorch_epal.engine.methods.paths.certificate import PathCertificate
from botorch_epal.engine.methods.paths.final import FinalCheck
from botorch_epal.engine.spaces.box import Box
from botorch_epal.fitting import fit_model

# Problems, and their numbers of results.
ASKS = [("BraninCurrin", 49), ("VehicleSafety", 49), ("DTLZ2/10", 200)]


def ask_costs(device: str) -> str:
    """An ask that needs no fit, and a certificate that could end a run. The last is on the CPU."""
    rows, devices = [], list(dict.fromkeys([device, "cpu"]))
    for name, n in ASKS:
        cells = []
        for place in devices:
            run = ready_to_ask(name, n, place)
            with Clock() as clock:
                run.ask(1)
            cells.append(f"{1000 * clock.seconds:.0f}")
        counted = ready_to_ask(name, n, "cpu")
        with count_operations() as ask:
            counted.ask(1)
        with Clock() as clock:
            _full_certificate(run)
        with count_operations() as certificate:
            _full_certificate(counted)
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


def ready_to_ask(name: str, n: int, device: str) -> Run:
    """With `n` results, far from a stop, and fitted one result ago."""
    problem = instantiate(name, 0).to(device)
    options = {"epsilon": problem.epsilon / 5, "noise_std": problem.noise_std, "seed": 0}
    run, f = Run.of(question_of(bounds=problem.bounds, **options)), problem.noisy(0)
    run.tell(X := Box(problem.bounds).sample(n - 1, seed=0), f(X), None)
    run.settle(trials := run.ask(1), f(run.designs(trials)))
    return run


def _full_certificate(run: Run) -> float:
    assert run.analysis is not None
    return FinalCheck(PathCertificate(run.analysis.problem).listing, is_light=False).sample.gap


def phase_times(sizes: Sequence[int], device: str) -> str:
    rows = []
    for name in ("BraninCurrin", "DTLZ2/4/3"):
        problem = instantiate(name, 0).to(device)
        X = Box(problem.bounds).sample(50, seed=0)
        model = fit_model(
            X, problem.noisy(0)(X), problem.bounds, noise_std=problem.noise_std, method="posterior"
        )
        step = BandCertificate(
            analyse_model(model, problem.bounds, None, {"epsilon": problem.epsilon})[1].problem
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


def round_of_phases(step: BandCertificate, n: int) -> list[Callable[[], object]]:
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
