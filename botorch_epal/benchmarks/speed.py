"""Time against qLogNEHVI and Optuna, as ratios taken in one process."""

from __future__ import annotations

import statistics
import warnings
from dataclasses import replace
from pathlib import Path

from botorch_epal.benchmarks.front import STANDARD
from botorch_epal.benchmarks.methods import make_method
from botorch_epal.benchmarks.problems import Instance, instantiate
from botorch_epal.benchmarks.report import markdown
from botorch_epal.benchmarks.runner import take_steps, warm_up_qlognehvi
from botorch_epal.benchmarks.tables import public_table

TABLE = "spector_mm"
RUN_BUDGET = 60


def compare(device: str, tables: Path | None) -> str:
    rows = []
    with warnings.catch_warnings(action="ignore"):
        warm_up_qlognehvi(instantiate("BraninCurrin", 0).to(device))
        peers = [(instantiate(name, 0), "optuna") for name in STANDARD]
        for problem, peer in peers + (
            [(public_table(tables, TABLE), "qlognehvi")] if tables else []
        ):
            title = {"optuna": "Optuna", "qlognehvi": "qLogNEHVI"}[peer]
            rows.append(
                (
                    f"A step with its fit, {problem.name}",
                    title,
                    *step_seconds(problem.to(device), peer),
                )
            )
    cells = [[task, peer, f"{a:.3g}", f"{b:.3g}", f"{b / a:.1f}×"] for task, peer, a, b in rows]
    return markdown(["Task", "Against", "Ours (s)", "Theirs (s)", "Ratio"], cells)


def step_seconds(problem: Instance, peer: str) -> tuple[float, float]:
    """The mean time of a step after the initial designs: in our run, and as many of the peer's."""
    start = len(problem.initial_designs(0))
    _steps(replace(problem, num_initial=3), peer, 4)  # its imports
    ours = _steps(problem, "epal", RUN_BUDGET)
    return statistics.mean(ours[start:]), statistics.mean(_steps(problem, peer, len(ours))[start:])


def _steps(problem: Instance, name: str, budget: int) -> list[float]:
    return [seconds for _, seconds in take_steps(make_method(name, problem, 0), problem, 0, budget)]
