"""What it takes to prove one design, beside stopping at a plateau.

Each run aims at the best value that each objective has on the true front.
"""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from botorch_epal.benchmarks.methods import AskAndTell
from botorch_epal.benchmarks.report import Records, grouped, markdown
from botorch_epal.benchmarks.runner import Job, run_jobs, take_steps
from botorch_epal.benchmarks.suite import BUDGET, load_problem
from botorch_epal.benchmarks.tables import layouts
from botorch_epal.exceptions import InputError
from botorch_epal.results.views import array

FUNCTIONS = ("CarSideImpact", "DTLZ2/6", "DTLZ2/10")
# The defaults of Ax's `ImprovementGlobalStoppingStrategy`.
WINDOW, IMPROVEMENT_BAR = 5, 0.1


@dataclass(frozen=True)
class AimJob(Job):
    def __call__(self) -> dict[str, Any]:
        problem = self.problem.preferring("balanced")
        assert (wanted := problem.wanted) is not None
        options = problem.options | {"seed": self.seed}
        with warnings.catch_warnings(action="ignore"):
            method = AskAndTell(problem, options, stop=True)
            seconds = sum(x for _, x in take_steps(method, problem, self.seed, self.budget))
            result = method.result()
        regrets = array(wanted.errors(problem.f(result.train_X), problem.front, problem.epsilon))
        seen = array(wanted.worth(result.train_Y, problem.epsilon))
        stop = plateau(seen, len(problem.initial_designs(self.seed)))
        return {
            "problem": problem.name,
            "seed": self.seed,
            "protocol": self.protocol,
            "seconds": seconds,
            "evaluations": result.num_evals,
            "stopped": result.converged,
            "error": problem.error(result.X),
            "found": int((regrets <= 1).argmax()) + 1 if (regrets <= 1).any() else math.inf,
            "plateau": stop,
            "plateau_error": regrets[seen[:stop].argmax()],
            "train_X": result.train_X.tolist(),
            "train_Y": result.train_Y.tolist(),
        }


def plateau(worths: np.ndarray, num_initial: int) -> int:
    """The results after which Ax's rule stops, or all of them.

    It stops once the best has gained little in a window, beside the interquartile range. Like our
    stop, it waits for the first designs and one window more.
    """
    best = np.maximum.accumulate(worths)
    for n in range(num_initial + WINDOW, len(worths)):
        low, high = np.percentile(worths[:n], [25, 75])
        if best[n - 1] - best[n - WINDOW] < IMPROVEMENT_BAR * (high - low):
            return n
    return len(worths)


def run_aims(
    names: Sequence[str] | None,
    seeds: Sequence[int],
    tables: Path | None,
    budget: int | None,
    executor: Executor | None,
    output: Path,
) -> str:
    """Markdown: a row for each family of tables, one for them all, and one for each function."""
    known = layouts(tables) if tables else {}
    jobs = [
        AimJob(load_problem(name, seed, tables), "paths", seed, budget or BUDGET)
        for seed in seeds
        for name in names or [*known, *FUNCTIONS]
    ]
    if constrained := [job.problem.name for job in jobs if job.problem.tolerance is not None]:
        raise InputError(f"The suite of aims takes no constraints, and {constrained[0]} has some.")
    records = run_jobs(jobs, executor, output / "aims")
    of_tables = [run for run in records if run["problem"] in known]
    for run in of_tables:
        run["family"] = known[run["problem"]].get("family", run["problem"])
    groups = grouped(of_tables, "family") | ({"all tables": of_tables} if of_tables else {})
    groups |= grouped([run for run in records if run["problem"] not in known], "problem")
    header = ["Problems", "Runs", "Stops", "False", "Evaluations", "Found after", "Steps (s)"]
    rows = [[name, *_figures(runs)] for name, runs in groups.items()]
    return markdown([*header, "Plateau: evaluations", "False"], rows)


def _figures(runs: Records) -> list[str]:
    """Evaluations are geometric means, in which a run with no stop has its budget."""
    figures = (
        len(runs),
        sum(run["stopped"] for run in runs),
        sum(run["stopped"] and run["error"] > 1 for run in runs),
        statistics.geometric_mean(run["evaluations"] for run in runs),
        statistics.median(run["found"] for run in runs),
        statistics.mean(run["seconds"] for run in runs),
        statistics.geometric_mean(run["plateau"] for run in runs),
        sum(run["plateau_error"] > 1 for run in runs),
    )
    return [f"{x:.3g}" for x in figures]
