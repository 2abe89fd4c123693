"""A Markdown table and plots from the records of runs."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from tabulate import tabulate

from botorch_epal.benchmarks.scoring import THRESHOLDS

Records = list[dict[str, Any]]

QUALITY = {
    "evaluations": "Evaluations",
    "error": "Error (ε)",
    "certified": "Certified (ε)",
    "inferred_regret": "HV regret, inferred (%)",
    "measured_regret": "HV regret, measured (%)",
}
# Under a preference.
OF_ONE_DESIGN = dict(list(QUALITY.items())[:3]) | {"measured_regret": "Best measured error (ε)"}
SCORES = {f"score_{t:g}": f"Score at {t:g} ε" for t in THRESHOLDS} | {"mse": "MSE"}
COST = {
    "fit_seconds": "Fitting (s)",
    "propose_seconds": "Proposing (s)",
    "peak_megabytes": "Peak (MB)",
}


def table(records: Records) -> str:
    lines = ["Each figure is a mean over the runs, ± its 95% confidence interval."]
    for problem, of_problem in grouped(records, "problem").items():
        lines += ["", f"## {problem}"]
        is_pick = of_problem[0].get("is_pick")
        for columns in [OF_ONE_DESIGN | COST] if is_pick else [QUALITY, SCORES | COST]:
            rows = [
                [method, str(len(runs)), str(sum(run["stopped"] for run in runs))]
                + [interval([run[key] for run in runs]) for key in columns]
                for method, runs in grouped(of_problem, "method").items()
            ]
            lines += ["", markdown(["Method", "Runs", "Stops", *columns.values()], rows)]
    return "\n".join(lines) + "\n"


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return tabulate(rows, header, tablefmt="github", disable_numparse=True)


def save_plots(records: Records, folder: Path) -> None:
    for problem, of_problem in grouped(records, "problem").items():
        figure = Figure(figsize=(11, 6), layout="constrained")
        figure.suptitle(f"{problem}: one dot for each run")
        methods = grouped(of_problem, "method")
        panels = QUALITY | {"propose_seconds": COST["propose_seconds"]}
        if of_problem[0].get("is_pick"):
            panels = OF_ONE_DESIGN | dict(list(COST.items())[:2])
        for ax, (key, label) in zip(
            figure.subplots(2, 3, sharey=True).flat, panels.items(), strict=True
        ):
            for row, runs in enumerate(methods.values()):
                ax.plot([run[key] for run in runs], [row] * len(runs), "o", alpha=0.6)
            values = [run[key] for run in of_problem]
            if min(values) > 0 and math.inf > max(values) > 20 * min(values):
                ax.set_xscale("log")
            ax.set_yticks(range(len(methods)), list(methods))
            ax.set(xlabel=label, ylim=(len(methods) - 0.5, -0.5))
            ax.grid(alpha=0.3)
        name = re.sub(r"[^\w-]", "_", problem)
        figure.savefig(folder / f"{name}.png", dpi=110)
        _curves(problem, methods).savefig(folder / f"{name}_curves.png", dpi=110)


def _curves(problem: str, methods: dict[str, Records]) -> Figure:
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    figure.suptitle(f"{problem}: one line for each run")
    panels = {2: "True error of the returned designs (ε)", 1: QUALITY["certified"]}
    for ax, (column, label) in zip(figure.subplots(1, 2, sharey=True), panels.items(), strict=True):
        for colour, (method, runs) in enumerate(methods.items()):
            for i, run in enumerate(runs):
                # A run that was not looked at on the way has only its end.
                looks = run.get("looks") or [(run["evaluations"], run["certified"], run["error"])]
                x, y = np.array([look[:3] for look in looks])[:, [0, column]].T
                ax.plot(x, y.clip(1e-2), ".-", color=f"C{colour}", label=None if i else method)
        ax.axhline(1, color="k", linestyle="--", linewidth=1)
        ax.set(xlabel="Evaluations", title=label, yscale="log")
        ax.grid(alpha=0.3)
    ax.legend()
    return figure


def grouped(records: Records, key: str) -> dict[str, Records]:
    groups = defaultdict(list)
    for record in records:
        groups[record[key]].append(record)
    return groups


def interval(values: list[float]) -> str:
    mean = f"{np.mean(values):.3g}" if abs(np.mean(values)) < 999 else f"{np.mean(values):.0f}"
    if len(values) < 2 or not np.isfinite(values).all():
        return mean
    half = _half_width(values)
    return f"{mean} ± {half:.2g}" if half < 99 else f"{mean} ± {half:.0f}"


def geometric_interval(logs: np.ndarray) -> str:
    """The geometric mean of ratios whose log₁₀ are given, with its 95% interval."""
    half = _half_width(logs) if len(logs) > 1 else math.nan
    return ratio_interval(float(np.mean(logs)), half)


def ratio_of_means(first: list[float], second: list[float]) -> str:
    """The same from the log₁₀ figures of two sets of runs that need not be paired, by Welch."""
    difference = float(np.mean(first) - np.mean(second))
    if min(len(first), len(second)) < 2:
        return ratio_interval(difference, math.nan)
    high = stats.ttest_ind(first, second, equal_var=False).confidence_interval().high
    return ratio_interval(difference, high - difference)


def ratio_interval(log: float, half: float) -> str:
    mean, low, high = (f"{10**x:.2f}" for x in (log, log - half, log + half))
    return mean if math.isnan(half) else f"{mean} ({low} to {high})"


def _half_width(values: Any) -> float:
    return stats.t.ppf(0.975, len(values) - 1) * np.std(values, ddof=1) / math.sqrt(len(values))
