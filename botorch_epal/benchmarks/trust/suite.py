"""Run the trials that are not on disk yet, and sum them up."""

from __future__ import annotations

import json
import math
import statistics
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from botorch_epal.benchmarks.report import Records, grouped, markdown
from botorch_epal.benchmarks.runner import execute, store
from botorch_epal.benchmarks.trust.cases import BOXES, TABLES, load_case
from botorch_epal.benchmarks.trust.trial import Trial

QUICK = ("BraninCurrin", "ZDT1/4", "ZDT3/2", "GMM", "VehicleSafety", "Twist", "noc_CM_log")
QUICK_BUDGET = 80
HEADER = [
    "Problem",
    "Runs",
    "True stops",
    "False: caveat, none",
    "Over 2 ε",
    "Evaluations",
    "Hindsight",
    "Error (ε)",
    "Certified (ε)",
    "Mid-run broken",
    "Seconds",
]


def run_suite(
    problems: Sequence[str] | None,
    methods: Sequence[str],
    seeds: Sequence[int],
    tables: Path | None,
    quick: bool,
    executor: Executor | None,
    output: Path,
) -> str:
    """Markdown: a table for each method, and how the first compares with the others."""
    if problems is None:
        problems = [*BOXES, *(TABLES if tables else ())]
        problems = [name for name in problems if name in QUICK or not quick]
    for name in problems:
        if name not in BOXES:
            load_case(name, tables)  # a wrong name or folder fails before anything runs
    budget = QUICK_BUDGET if quick else None
    trials = [Trial(p, m, s, budget, tables) for s in seeds for p in problems for m in methods]
    folder = output / "trust"
    folder.mkdir(parents=True, exist_ok=True)
    waiting = [trial for trial in trials if not (folder / f"{trial.name}.json").exists()]
    for trial, record in tqdm(execute(waiting, executor), total=len(waiting), disable=None):
        store(record, folder / f"{trial.name}.json")
    text = summary([json.loads((folder / f"{t.name}.json").read_text()) for t in trials])
    (output / "trust.md").write_text(text, encoding="utf-8")
    return text


def summary(records: Records) -> str:
    methods = {name: grouped(runs, "problem") for name, runs in grouped(records, "method").items()}
    parts = []
    for name, problems in methods.items():
        rows = [_row(problem, runs) for problem, runs in problems.items()]
        parts += [f"## {name}", markdown(HEADER, rows), _shares(problems)]
    first, *others = methods
    for other in others:
        ratios = [
            _median(ours, "evaluations") / _median(theirs, "evaluations")
            for problem, runs in methods[first].items()
            if (ours := _stops(runs)) and (theirs := _stops(methods[other].get(problem, [])))
        ]
        if ratios:
            parts.append(
                f"On the {len(ratios)} problems where both stop, {first} takes "
                f"{statistics.geometric_mean(ratios):.2f} of the evaluations of {other}."
            )
    return "\n\n".join(parts) + "\n"


def _row(problem: str, runs: Records) -> list[str]:
    stops = _stops(runs)
    false = [run for run in stops if run["error"] > 1]
    flagged = sum(bool(run["caveats"]) for run in false)
    midway = [look for run in runs for look in run["looks"][:-1]]
    broken = sum(error > certified + 1e-6 for _, certified, error in midway)
    hindsight = _median(runs, "hindsight")
    return [
        problem,
        str(len(runs)),
        str(len(stops) - len(false)),
        f"{flagged}, {len(false) - flagged}",
        str(sum(run["error"] > 2 for run in stops)),
        f"{_median(runs, 'evaluations'):g}",
        f"{hindsight:g}" if hindsight < math.inf else "never",
        f"{_median(runs, 'error'):.2f}",
        f"{_median(runs, 'certified'):.2f}",
        f"{broken} of {len(midway)}",
        f"{_median(runs, 'seconds'):.0f}",
    ]


def _shares(problems: dict[str, Records]) -> str:
    stops = [found for runs in problems.values() if (found := _stops(runs))]
    if not stops:
        return "No run stopped."

    def share(key: str, limit: float) -> str:
        each = [statistics.mean(run[key] > limit for run in runs) for runs in stops]
        return f"{statistics.mean(each):.1%}"

    longest = max(run["longest_step"] for runs in problems.values() for run in runs)
    return (
        f"Weighing the {len(stops)} problems with a stop equally, {share('error', 1)} of stops are "
        f"false and {share('error', 2)} are over 2 ε off. {share('shortlist_error', 1)} of their "
        f"shortlists are false. The longest step took {longest:.0f} s."
    )


def _stops(runs: Records) -> list[dict[str, Any]]:
    return [run for run in runs if run["stopped"]]


def _median(runs: Records, key: str) -> float:
    return statistics.median(run[key] for run in runs)
