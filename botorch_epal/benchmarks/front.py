"""What a fixed budget buys: the hypervolume of the measured designs, beside the baselines'."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path

from botorch_epal.benchmarks.report import grouped, interval, markdown
from botorch_epal.benchmarks.runner import Job, run_jobs
from botorch_epal.benchmarks.suite import load_problem
from botorch_epal.benchmarks.tables import layouts

STANDARD = ("BraninCurrin", "ZDT1", "VehicleSafety", "DTLZ2")
METHODS = ("epal-hypervolume", "qlognehvi", "optuna")
# In percent, a regret below which no method is ahead of another.
LEAST_REGRET = 0.01


def run_fronts(
    names: Sequence[str] | None,
    methods: Sequence[str] | None,
    seeds: Sequence[int],
    tables: Path | None,
    budget: int,
    executor: Executor | None,
    output: Path,
) -> str:
    """Markdown: each method's regret and time, and the first one's regret over the best other's."""
    known, methods = layouts(tables) if tables else {}, methods or METHODS
    jobs = [
        Job(load_problem(name, seed, tables), method, seed, budget, stop=False, is_certified=False)
        for seed in seeds
        for name in names or [*STANDARD, *known]
        for method in methods
    ]
    rows, ratios = [], dict[str, list[float]](functions=[], tables=[])
    for name, records in grouped(run_jobs(jobs, executor, output / "front"), "problem").items():
        cells, means = [], []
        for runs in grouped(records, "method").values():
            regrets = [run["measured_regret"] for run in runs]
            seconds = statistics.mean(run["fit_seconds"] + run["propose_seconds"] for run in runs)
            cells.append(f"{interval(regrets)} in {seconds:.0f} s")
            means.append(max(statistics.mean(regrets), LEAST_REGRET))
        ratio = means[0] / min(means[1:], default=math.nan)
        ratios["tables" if name in known else "functions"].append(ratio)
        rows.append([name, *cells, f"{ratio:.2f}"])
    lines = [
        f"On the {kind}, the ratios have a geometric mean of {statistics.geometric_mean(x):.2f} "
        f"and a median of {statistics.median(x):.2f}."
        for kind, x in ratios.items()
        if x and len(methods) > 1
    ]
    return "\n\n".join([markdown(["Problem", *methods, "Ratio"], rows), *lines])
