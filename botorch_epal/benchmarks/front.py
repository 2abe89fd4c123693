"""What a fixed budget buys: the hypervolume of the measured designs, beside the baselines'."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from botorch_epal.benchmarks.report import Records, geometric_interval, grouped, interval, markdown
from botorch_epal.benchmarks.runner import Job, run_jobs
from botorch_epal.benchmarks.scoring import regret
from botorch_epal.benchmarks.suite import load_problem
from botorch_epal.benchmarks.tables import layouts
from botorch_epal.engine.utils.tensors import like
from botorch_epal.results.views import SERIES

STANDARD = ("BraninCurrin", "ZDT1", "VehicleSafety", "DTLZ2")
METHODS = ("epal-hypervolume", "qlognehvi", "optuna", "tpe")
TITLES = {
    "epal-hypervolume": "botorch_epal",
    "qlognehvi": "qLogNEHVI",
    "optuna": "GPSampler",
    "tpe": "TPE",
}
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
    """Markdown: each method's regret and time. `front.png` has regret against evaluations.

    Unless they are named, the tables get only the first seed, since there are many of them.
    """
    known, methods = layouts(tables) if tables else {}, methods or METHODS
    jobs = [
        Job(load_problem(name, seed, tables), method, seed, budget, stop=False, is_certified=False)
        for seed in seeds
        for name in names or [*STANDARD, *(known if seed == seeds[0] else ())]
        for method in methods
    ]
    records = run_jobs(jobs, executor, output / "front")
    for job, record in zip(jobs, records, strict=True):
        X = like(record["train_X"], job.problem.front)
        record["curve"] = [regret(job.problem, X[:n]) for n in range(1, budget + 1)]
    of_tables = [run for run in records if run["problem"] in known]
    groups = grouped([run for run in records if run["problem"] not in known], "problem")
    rows = [
        [name, *map(_regret_and_time, grouped(runs, "method").values())]
        for name, runs in groups.items()
    ]
    if of_tables:
        groups[title := f"{len(grouped(of_tables, 'problem'))} tables"] = of_tables
        rows.append(
            [title, *(f"{_mean_curve(x)[-1]:.2g}" for x in grouped(of_tables, "method").values())]
        )
    rows += [
        [f"Ratio on the {kind}", "", *_ratios(runs)]
        for kind, runs in (
            ("functions", [x for x in records if x["problem"] not in known]),
            ("tables", of_tables),
        )
        if runs and len(methods) > 1
    ]
    _curves(groups).savefig(output / "front.png", dpi=90)
    return markdown(["Problem", *methods], rows)


def _regret_and_time(runs: Records) -> str:
    seconds = statistics.mean(run["fit_seconds"] + run["propose_seconds"] for run in runs)
    return f"{interval([run['measured_regret'] for run in runs])} in {seconds:.0f} s"


def _ratios(records: Records) -> list[str]:
    """The first method's regret over each other's, in runs of the same problem and seed."""
    first, *others = (
        np.array([run["measured_regret"] for run in runs]).clip(LEAST_REGRET)
        for runs in grouped(records, "method").values()
    )
    return [geometric_interval(np.log10(first / other)) for other in others]


def _mean_curve(runs: Records) -> np.ndarray:
    return np.exp(np.log(np.clip([run["curve"] for run in runs], LEAST_REGRET, None)).mean(0))


def _curves(groups: dict[str, Records]) -> Figure:
    columns = min(len(groups), 5)
    rows = math.ceil(len(groups) / columns)
    figure = Figure(figsize=(max(2.7 * columns, 6), 0.6 + 2.8 * rows), layout="constrained")
    for i, (title, records) in enumerate(groups.items()):
        ax = figure.add_subplot(
            rows, columns, i + 1, title=title, xlabel="evaluations", yscale="log"
        )
        for j, (method, runs) in enumerate(grouped(records, "method").items()):
            curve, style = _mean_curve(runs), ("-", "--", "-.", ":")[j % 4]
            label = None if i else TITLES.get(method, method)
            ax.plot(
                np.arange(len(curve)) + 1, curve, style, color=SERIES[j % len(SERIES)], label=label
            )
        ax.grid(alpha=0.3)
    figure.supylabel("hypervolume missed (%)", fontsize="medium")
    figure.legend(loc="outside upper center", ncols=4)
    return figure
