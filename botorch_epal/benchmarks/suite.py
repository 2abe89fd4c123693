"""The suite that judges every change to the model, the policy or the stop."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

from botorch_epal.benchmarks.problems import Instance, instantiate
from botorch_epal.benchmarks.report import Records, grouped, markdown
from botorch_epal.benchmarks.runner import Job, run_jobs
from botorch_epal.benchmarks.scoring import first_good_enough
from botorch_epal.benchmarks.tables import (
    RELATIVE,
    is_flattering,
    layouts,
    public_table,
    with_relative_epsilon,
)

ENGINEERING = (
    "WeldedBeam",
    "TwoBarTruss",
    "Kursawe",
    "VehicleSafety",
    "DiscBrake",
    "CarSideImpact",
    "Penicillin",
)
SYNTHETIC = (
    *("BraninCurrin", "ZDT1/4", "ZDT2/8", "ZDT3/2", "DTLZ2/6", "DTLZ2/10", "DTLZ7/3", "GMM"),
    *("ConstrainedBraninCurrin", "Twist", "Hills"),
)
QUICK = (
    "noc_CM_log",
    "sort_256",
    "concrete",
    "DiscBrake",
    "VehicleSafety",
    "BraninCurrin",
    "ZDT3/2",
)
BUDGET, QUICK_BUDGET = 150, 80
CHANCE_LEVELS = (0.0, 0.05, 0.2, 0.5, 0.8, 0.95, 1.0)


def load_problem(name: str, seed: int, tables: Path | None) -> Instance:
    """A table's name with `/5%` after it has a relative ε."""
    stem = name.removesuffix(f"/{RELATIVE:.0%}")
    if tables is None or stem not in layouts(tables):
        return instantiate(name, seed)
    table = public_table(tables, stem)
    return table if stem == name else with_relative_epsilon(table)


def run_suite(
    names: Sequence[str] | None,
    methods: Sequence[str],
    seeds: Sequence[int],
    tables: Path | None,
    quick: bool,
    budget: int | None,
    executor: Executor | None,
    output: Path,
) -> str:
    """Markdown: tables for each method, and how the first compares with the others."""
    known = layouts(tables) if tables else {}
    jobs = suite_jobs(names, methods, seeds, tables, quick, budget)
    records = run_jobs(jobs, executor, output / "trust")
    for job, record in zip(jobs, records, strict=True):
        record["family"] = _family(job.problem.name, known)
        record["good_enough"] = first_good_enough(job.problem, record["train_X"])
    text = summary(records)
    (output / "trust.md").write_text(text, encoding="utf-8")
    return text


def suite_jobs(
    names: Sequence[str] | None,
    methods: Sequence[str],
    seeds: Sequence[int],
    tables: Path | None,
    quick: bool,
    budget: int | None,
) -> list[Job]:
    known = layouts(tables) if tables else {}
    if names is None:
        again = [
            f"{x}/{RELATIVE:.0%}"
            for x in known
            if not quick and is_flattering(load_problem(x, 0, tables))
        ]
        names = [*known, *again, *ENGINEERING, *SYNTHETIC]
        names = [name for name in names if name in QUICK or not quick]
    budget, jobs = budget or (QUICK_BUDGET if quick else BUDGET), []
    for seed in seeds:
        for name in names:
            problem = load_problem(name, seed, tables)
            # Noise is inferred in a third of the runs that have any.
            problem = replace(problem, tells_noise=seed % 3 != 2 or not problem.noise_std.any())
            jobs += [Job(problem, method, seed, budget) for method in methods]
    return jobs


def _family(name: str, tables: dict[str, dict[str, Any]]) -> str:
    if name.endswith("%"):
        return "relative ε"
    if name in tables:
        return tables[name].get("family", name)
    return "synthetic" if name in SYNTHETIC else "engineering" if name in ENGINEERING else name


def summary(records: Records) -> str:
    parts, methods = [], grouped(records, "method")
    for name, runs in methods.items():
        real = [run for run in runs if run["problem"] not in SYNTHETIC]
        synthetic = [run for run in runs if run["problem"] in SYNTHETIC]
        for kind, some in (("real", real), ("synthetic", synthetic)):
            if some:
                parts += [
                    f"## {name}, {kind} problems",
                    _stops_table(some),
                    _families(some),
                    _totals(some),
                ]
                parts += [_chances(some), _forecasts(some)]
    first, *others = (grouped(_stops(runs), "problem") for runs in methods.values())
    for name, other in zip(list(methods)[1:], others, strict=True):
        if both := first.keys() & other.keys():
            ratios = [
                _median(first[p], "evaluations") / _median(other[p], "evaluations") for p in both
            ]
            parts.append(
                f"On the {len(both)} problems where both stop, {next(iter(methods))} takes "
                f"{statistics.geometric_mean(ratios):.2f} of the evaluations of {name}."
            )
    return "\n\n".join(parts) + "\n"


def _stops_table(records: Records) -> str:
    rows = []
    for problem, runs in grouped(records, "problem").items():
        false = [run for run in _stops(runs) if run["error"] > 1]
        counts = (len(runs), len(_stops(runs)) - len(false), len(false))
        figures = [
            f"{_median(runs, key):.3g}"
            for key in ("evaluations", "good_enough", "error", "certified")
        ]
        rows.append([problem, *map(str, counts), *figures])
    header = [
        "Problem",
        "Runs",
        "True stops",
        "False stops",
        "Evaluations",
        "Good enough after",
        "Error (ε)",
        "Certified (ε)",
    ]
    return markdown(header, rows)


def _families(records: Records) -> str:
    """Evaluations are a geometric mean, in which a run with no stop has its budget."""
    rows = []
    for family, runs in [*grouped(records, "family").items(), ("all", records)]:
        errors = [run["error"] for run in _stops(runs)]
        counts = (len(runs), len(errors), sum(x > 1 for x in errors), sum(x > 2 for x in errors))
        evaluations = statistics.geometric_mean(run["evaluations"] for run in runs)
        seconds = statistics.mean(run["fit_seconds"] + run["propose_seconds"] for run in runs)
        figures = (evaluations, _median(runs, "good_enough"), seconds)
        rows.append([family, *map(str, counts), *(f"{x:.3g}" for x in figures)])
    header = ["Family", "Runs", "Stops", "False", "By over 2 ε", "Evaluations", "Good enough after"]
    return markdown([*header, "Steps (s)"], rows)


def _totals(runs: Records) -> str:
    def count(some: Records, holds: Callable[[dict[str, Any]], Any]) -> int:
        return sum(bool(holds(run)) for run in some)

    stops = _stops(runs)
    gross = count(stops, lambda run: run["error"] > 2 and not run["caveats"])
    return (
        f"{len(stops)} of {len(runs)} runs stopped. {count(stops, lambda r: r['error'] > 1)} stops "
        f"were false, {gross} of them by over "
        f"2 ε with no caveat, and {count(stops, lambda r: r['shortlist_error'] > 1)} shortlists "
        f"were. The intervals held together, to within 0.01 ε, in "
        f"{count(runs, lambda r: r['outside_intervals'] <= 0.01)} runs. "
        f"{count(runs, lambda r: 'a mistake' in ''.join(r['caveats']))} were told of a mistake."
    )


def _chances(runs: Records) -> str:
    """How often the looks that printed each chance were right, and the likely miss too large."""
    looks = [(chance, error <= 1) for run in runs for *_, chance, error in run["looks"]]
    below = statistics.mean(look[2] < look[7] for run in runs for look in run["looks"])
    rows = []
    for low, high in zip(CHANCE_LEVELS, CHANCE_LEVELS[1:], strict=False):
        if right := [is_right for chance, is_right in looks if low <= chance < high]:
            rows.append(
                [f"{low:.0%} to {high:.0%}", str(len(right)), f"{statistics.mean(right):.0%}"]
            )
    rate = statistics.mean(is_right for _, is_right in looks)
    brier = statistics.mean((chance - is_right) ** 2 for chance, is_right in looks)
    scores = f"Brier score {brier:.3f}; the best constant's is {rate * (1 - rate):.3f}."
    scores += f" The true miss was below likely_epsilon in {below:.0%} of the looks."
    return markdown(["Chance", "Looks", "Right"], rows) + "\n\n" + scores


def _forecasts(runs: Records) -> str:
    """A run that never stopped agrees with a range that reaches beyond its budget."""
    held, close, soon = [], [], []
    for run in runs:
        for n, _, _, _, low, median, high, *_ in run["looks"][:-1]:
            left = run["evaluations"] - n
            held.append(left <= high and (low <= left or not run["stopped"]))
            close += [left / 2 <= median <= 2 * left] * run["stopped"]
            soon += [] if run["stopped"] else [median < 30]
    return (
        f"The forecast's range held in {sum(held)} of {len(held)} looks. Its median was within a "
        f"factor of 2 in {sum(close)} of the {len(close)} looks of runs that stopped, and under "
        f"30 in {sum(soon)} of the {len(soon)} looks of the others."
    )


def _stops(runs: Records) -> Records:
    return [run for run in runs if run["stopped"]]


def _median(runs: Records, key: str) -> float:
    return statistics.median(run[key] for run in runs)
