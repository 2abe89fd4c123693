"""What each rule buys: `python studies/rules.py TABLES OUTPUT FIRST_SEED SEEDS [RULE...]`.

Each rule is turned off in turn, on the trust suite's problems. Without a guard, a run is the same
until that guard first holds up a stop, so it is resumed from there. The other rules are tried on
every run, since one may be all that prevents a false stop.
"""

from __future__ import annotations

import math
import statistics
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from botorch_epal.benchmarks.methods import make_method
from botorch_epal.benchmarks.problems import Instance
from botorch_epal.benchmarks.report import markdown
from botorch_epal.benchmarks.runner import Job, run_jobs
from botorch_epal.benchmarks.suite import BUDGET, suite_jobs
from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.registry import METHODS

PATHS = METHODS["paths"]
GUARDS = {guard.__name__: guard for guard in PATHS.guards if guard.waits_for}
# The constants that turn each of the other rules off.
SETTINGS: dict[str, dict[str, Any]] = {
    "widening": {"largest_error": 1.0},
    "early refit": {"surprised_rung_steps": 1},
}


@contextmanager
def without(rule: str) -> Iterator[None]:
    saved = vars(TRUST).copy()
    vars(TRUST).update(SETTINGS.get(rule, {}))
    METHODS["paths"] = replace(
        PATHS, guards=tuple(guard for guard in PATHS.guards if guard is not GUARDS.get(rule))
    )
    try:
        yield
    finally:
        vars(TRUST).update(saved)
        METHODS["paths"] = PATHS


@dataclass(frozen=True)
class Ablation(Job):
    """`method` names the rule that is off. The run starts with these designs."""

    designs: tuple[list[float], ...] = ()

    def __post_init__(self) -> None:
        pass

    def __call__(self) -> dict[str, Any]:
        problem: Instance = self.problem
        f, waits = problem.noisy(self.seed), dict[str, int]()
        with without(str(self.method)):
            run = make_method("paths", problem, self.seed)._run  # type: ignore[attr-defined]
            if self.designs:
                X = problem.bounds.new_tensor(self.designs)
                run.tell(X, torch.cat([f(x) for x in X.split(1)]), None)
            while run.num_evals < self.budget and (numbers := run.ask(1)):
                for guard in run.analysis.waiting if run.analysis else ():
                    waits.setdefault(type(guard).__name__, run.num_evals)
                run.settle(numbers, f(run.designs(numbers)))
            has_stopped = run.num_evals < self.budget
            error = problem.error(run.analysis.outcome.boxes.X) if has_stopped else math.nan
        return {
            "problem": problem.name,
            "seed": self.seed,
            "protocol": self.protocol,
            "evaluations": run.num_evals,
            "stopped": has_stopped,
            "error": error,
            "waits": waits,
            "train_X": run.state.data.X.tolist(),
        }


def row(rule: str, runs: list[dict[str, Any]], full: list[dict[str, Any]]) -> list[str]:
    errors = [run["error"] for run in runs if run["stopped"]]
    ratios = [a["evaluations"] / b["evaluations"] for a, b in zip(runs, full, strict=True)]
    counts = [
        sum(x != 1 for x in ratios),
        len(errors),
        *(sum(x > k for x in errors) for k in (1, 2)),
    ]
    return [rule, *map(str, counts), f"{statistics.geometric_mean(ratios):.3f}"]


def main(tables: Path, output: Path, seeds: range, rules: list[str]) -> None:
    jobs = suite_jobs(None, ["paths"], seeds, tables, False, BUDGET)
    jobs = [Ablation(job.problem, "none", job.seed, job.budget) for job in jobs]
    full = run_jobs(jobs, None, output)
    rows = [row("none", full, full)]
    for rule in rules:
        runs = []
        for job, run in zip(jobs, full, strict=True):
            if rule in run["waits"] or rule in SETTINGS:
                designs = tuple(run["train_X"][: run["waits"].get(rule, 0)])
                (run,) = run_jobs([replace(job, method=rule, designs=designs)], None, output, False)
            runs.append(run)
        rows.append(row(rule, runs, full))
    header = ["Turned off", "Runs that change", "Stops", "False", "By over 2 ε", "Evaluations"]
    print(markdown(header, rows))


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    first, count = map(int, sys.argv[3:5])
    rules = sys.argv[5:] or [*GUARDS, *SETTINGS]
    main(Path(sys.argv[1]), Path(sys.argv[2]), range(first, first + count), rules)
