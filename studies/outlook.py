"""When the advice to stop is right: `python studies/outlook.py TABLES OUTPUT`.

It counts the runs that stalled and then stopped, among the trust suite's runs on tables in
`OUTPUT/trust`. Then it measures how long a stop takes under heavy noise.
"""

from __future__ import annotations

import json
import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from botorch_epal.benchmarks.problems import Instance, instantiate
from botorch_epal.benchmarks.report import markdown
from botorch_epal.benchmarks.runner import Job, run_jobs
from botorch_epal.benchmarks.tables import layouts, public_table
from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.verdict.forecast import progress
from botorch_epal.results.outlook import SETTLED_IN, SMALL_SHORTFALL, STALLED

NOISY = ("BraninCurrin", "DTLZ7/3", "GMM", "Hills", "Twist", "ZDT1/4")
NOISE, SEED, BUDGET = 1.5, 100, 500  # the noise is a multiple of ε


def has_stalled(run: dict[str, Any], table: Instance) -> bool:
    """Whether the run's certificate counted as stalled at any step."""
    assert table.choices is not None
    first = SETTLED_IN * max(len(table.initial_designs(run["seed"])), TRUST.checked_results)
    history = {}
    for n, gap in zip(run["history_evals"], run["history"], strict=True):
        history[n] = gap
        if first <= n < len(table.choices) / 2 and SMALL_SHORTFALL < gap < math.inf:
            fall = progress(n, history)
            if fall is not None and fall < STALLED:
                return True
    return False


def stalls(tables: Path, output: Path) -> str:
    runs = [json.loads(path.read_text()) for path in sorted(output.glob("trust/*.json"))]
    known = {name: public_table(tables, name) for name in layouts(tables)}
    rows = []
    for label, stopped in (("With a stop", True), ("With none", False)):
        some = [run for run in runs if run["problem"] in known and run["stopped"] == stopped]
        stalled = sum(has_stalled(run, known[run["problem"]]) for run in some)
        rows.append([label, str(len(some)), str(stalled)])
    return markdown(["", "Runs", "Stalled at some step"], rows)


def heavy_noise(output: Path) -> str:
    problems = [instantiate(name, SEED) for name in NOISY]
    jobs = [Job(replace(p, noise_std=NOISE * p.epsilon), "epal", SEED, BUDGET) for p in problems]
    rows = [
        [
            run["problem"],
            str(run["stopped"]),
            f"{run['evaluations'] / NOISE**2:.0f}",
            f"{run['error']:.2f}",
        ]
        for run in run_jobs(jobs, None, output / "heavy-noise")
    ]
    return markdown(["Problem", "Stopped", "Evaluations over (σ / ε)²", "Error (ε)"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    tables, output = map(Path, sys.argv[1:3])
    print(stalls(tables, output), end="\n\n", flush=True)
    print(heavy_noise(output))
