"""What cheaper information saves: the cost of a stop, over that of a run which has none."""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch.test_functions import multi_objective_multi_fidelity as multi_fidelity
from torch import Tensor
from torch.nn.functional import pad

from botorch_epal.benchmarks.meters import Clock
from botorch_epal.benchmarks.problems import Instance, Problem, instantiate
from botorch_epal.benchmarks.report import Records, geometric_interval, grouped, markdown
from botorch_epal.benchmarks.runner import Job, run_jobs
from botorch_epal.benchmarks.suite import load_problem
from botorch_epal.benchmarks.tables import layouts, related_rows
from botorch_epal.campaign.question.stating import question_of
from botorch_epal.campaign.run import Run
from botorch_epal.campaign.trials import parts
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.utils.tensors import RowIndex, like
from botorch_epal.exceptions import InputError

BOXES = ("BraninCurrin", "ZDT1/4", "GMM")
WITH_FIDELITY = ("MOMFBraninCurrin", "MOMFPark")
COSTS = {"first-dear": [10.0, 1.0], "second-dear": [1.0, 10.0], "equal": [1.0, 1.0]}
# Each case, and the row of the summary that it counts in.
CASES = {
    "first-dear": "One output ten times dearer",
    "second-dear": "One output ten times dearer",
    "equal": "Equal costs, measured apart",
    "fidelity": "A fidelity at a tenth of the cost",
    "earlier": "60 rows of a related table",
    "shuffled": "The same rows, shuffled",
    "noise": "A cheap level that is pure noise",
}
CHEAP, EARLIER_ROWS = 0.1, 60
# The other runs get half as much again, so that the budget hides no loss.
PLAIN_BUDGET = 100


def run_costs(
    names: Sequence[str] | None,
    cases: Sequence[str] | None,
    seeds: Sequence[int],
    tables: Path | None,
    budget: int | None,
    executor: Executor | None,
    output: Path,
) -> str:
    """Markdown. A case is run wherever the plain run stops, since only there is a ratio."""
    if unknown := set(cases or ()) - CASES.keys():
        raise InputError(f"--methods must be among {', '.join(CASES)}; got {sorted(unknown)}.")
    known, plain, cheap = layouts(tables) if tables else {}, [], []
    for seed in seeds:
        for name in names or [*BOXES, *WITH_FIDELITY, *known]:
            problem = (
                _at_target(name) if name in WITH_FIDELITY else load_problem(name, seed, tables)
            )
            own = list(COSTS) if len(problem.noise_std) == 2 and name not in WITH_FIDELITY else []
            related = related_rows(tables, name) if tables and name in known else None
            own += ["fidelity", "noise"] if related is not None or name in WITH_FIDELITY else []
            own += [] if related is None else ["earlier", "shuffled"]
            if own := [case for case in own if case in (cases or CASES)]:
                plain.append(job := CostJob(problem, "plain", seed, budget or PLAIN_BUDGET))
                cheap.append(
                    [
                        replace(job, method=case, budget=job.budget * 3 // 2, related=related)
                        for case in own
                    ]
                )
    records = run_jobs(plain, executor, output / "costs")
    pairs = [(job, base) for jobs, base in zip(cheap, records, strict=True) for job in jobs]
    if not (pairs := [(job, base) for job, base in pairs if base["stopped"]]):
        return "No plain run stopped, so there is nothing to compare."
    found = run_jobs([job for job, _ in pairs], executor, output / "costs")
    runs = [
        run | {"plain": base, "case": CASES[run["method"]]}
        for run, (_, base) in zip(found, pairs, strict=True)
    ]
    stops = sum(record["stopped"] for record in records)
    return "\n\n".join(
        [_by_problem(runs), _summary(runs), f"{stops} of {len(records)} plain runs stopped."]
    )


@dataclass(frozen=True)
class CostJob(Job):
    """A run to its stop, or to the cost of `budget` whole evaluations."""

    related: tuple[Tensor, Tensor] | None = None

    def __post_init__(self) -> None:
        """Its method is a case."""

    def __call__(self) -> dict[str, Any]:
        problem, rng = self.problem, np.random.default_rng([self.seed, 1])
        options, f = self._posed(rng)
        with warnings.catch_warnings(action="ignore"), Clock() as clock:
            run = Run.of(question_of(**options, seed=self.seed, noise_std=problem.told_noise))
            whole = parts.whole_cost(run.settings)

            def measure(X: Tensor) -> Tensor:
                return (Y := f(X)) + problem.noise_std * like(rng.normal(size=Y.shape), Y)

            while trials := run.ask(1, max_cost=whole * self.budget):
                mask = run.state.masks(trials)[1]
                run.settle(trials, measure(run.designs(trials)).masked_fill(~mask, math.nan))
        assert run.analysis is not None
        stopped = run.status == Status.converged
        X = run.analysis.outcome.boxes.X if stopped else run.analysis.certificate.X_returned
        return {
            "problem": problem.name,
            "method": self.method,
            "seed": self.seed,
            "protocol": self.protocol,
            "stopped": stopped,
            "error": problem.error(X[:, : problem.bounds.shape[-1]]),
            "cost": run.cost / whole,
            "evaluations": run.num_evals,
            "seconds": clock.seconds,
            "train_X": run.state.data.X.tolist(),
            "train_Y": run.state.data.Y.tolist(),
        }

    def _posed(self, rng: np.random.Generator) -> tuple[dict[str, Any], Callable[[Tensor], Tensor]]:
        """The run's options, and its noise-free function."""
        problem, case = self.problem, self.method
        if case == "plain" or case in COSTS:
            return problem.options | {"costs": COSTS.get(str(case))}, problem.f
        if case in ("earlier", "shuffled"):
            assert self.related is not None
            rows = np.random.default_rng([self.seed, 2]).permutation(len(self.related[0]))[
                :EARLIER_ROWS
            ]
            others = np.roll(rows, 1) if case == "shuffled" else rows
            return problem.options | {
                "earlier": [(self.related[0][rows], self.related[1][others])]
            }, problem.f
        d = problem.bounds.shape[-1]
        options = problem.options | {
            "bounds": with_fidelity(problem.bounds),
            "target_fidelities": {d: 1.0},
        }
        if problem.choices is None:
            return options | {"fidelity_cost": affine_cost}, _continuous(
                problem, case == "noise", self.seed
            )
        assert self.related is not None
        X, Y = self.related
        if case == "noise":
            X, Y = problem.choices, problem.f(problem.choices)
            Y = Y[np.random.default_rng([self.seed, 2]).permutation(len(Y))]
        choices = torch.cat([pad(problem.choices, (0, 1), value=1.0), pad(X, (0, 1))])
        values, index = torch.cat([problem.f(problem.choices), Y]), RowIndex(choices)
        options |= {"bounds": None, "choices": choices, "fidelity_cost": {0: CHEAP, 1: 1.0}}
        return options, lambda X: values[index.find(X)]


def with_fidelity(bounds: Tensor) -> Tensor:
    return torch.cat([bounds, like([[0.0], [1.0]], bounds)], dim=-1)


def affine_cost(X: Tensor) -> Tensor:
    return CHEAP + (1 - CHEAP) * X[..., -1]


def fidelity_function(name: str) -> Callable[[Tensor], Tensor]:
    """To maximise, with the fidelity last."""
    return getattr(multi_fidelity, name)(negate=True)


def _at_target(name: str) -> Instance:
    function: Any = fidelity_function(name)
    return instantiate(Problem(name, _AtTarget(function), function.bounds[:, :-1].double()), 0)


@dataclass(frozen=True)
class _AtTarget:
    function: Callable[[Tensor], Tensor]

    def __call__(self, X: Tensor) -> Tensor:
        return self.function(pad(X, (0, 1), value=1.0))


def _continuous(problem: Instance, is_noise: bool, seed: int) -> Callable[[Tensor], Tensor]:
    """As noise, every level below the target gives the values of some other design."""
    function, rng = fidelity_function(problem.name), np.random.default_rng([seed, 2])

    def misleading(X: Tensor) -> Tensor:
        return function(X.where(X[:, -1:] == 1, like(rng.random(X.shape), X)))

    return misleading if is_noise else function


def _ratio(runs: Records) -> float:
    return statistics.geometric_mean(run["cost"] / run["plain"]["cost"] for run in runs)


def _by_problem(runs: Records) -> str:
    cases, rows = [case for case in CASES if case in grouped(runs, "method")], []
    for name, own in grouped(runs, "problem").items():
        found = grouped(own, "method")
        plain = statistics.geometric_mean(x["plain"]["cost"] for x in own)
        rows.append(
            [
                name,
                f"{plain:.0f}",
                *(f"{_ratio(found[c]):.2f}" if c in found else "" for c in cases),
            ]
        )
    return markdown(["Problem", "Plain evaluations", *cases], rows)


def _summary(runs: Records) -> str:
    """Each problem counts once. A run that did not stop counts with its whole budget."""
    rows = []
    for case, own in grouped(runs, "case").items():
        logs = np.log10([_ratio(some) for some in grouped(own, "problem").values()])
        errors = [
            [x["error"] for x in some if x["stopped"]] for some in (own, [x["plain"] for x in own])
        ]
        false = [f"{sum(x > 1 for x in some)} ({sum(x > 2 for x in some)})" for some in errors]
        slower = statistics.geometric_mean(x["seconds"] / x["plain"]["seconds"] for x in own)
        ratio = geometric_interval(logs)
        rows.append([case, ratio, str(len(own)), str(len(errors[0])), *false, f"{slower:.1f}"])
    header = [
        "Case",
        "Cost ratio",
        "Runs",
        "Stops",
        "False (over 2 ε)",
        "The same, plain",
        "Time ratio",
    ]
    return markdown(header, rows)
