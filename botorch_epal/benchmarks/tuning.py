"""What a budget of noisy tuning trials leaves a user with, beside Optuna's samplers.

A method is asked for the whole *front*, or for a *pick*: the best quality under a cap on the cost.
Only what it would print is judged, and only among designs of better quality than the median one.
"""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import torch

from botorch_epal import metrics
from botorch_epal.benchmarks.meters import Clock
from botorch_epal.benchmarks.report import Records, grouped, markdown
from botorch_epal.benchmarks.runner import run_jobs
from botorch_epal.benchmarks.studies import told_reference_point
from botorch_epal.benchmarks.tuning_tasks import TASKS, Task, load_task
from botorch_epal.exceptions import InputError
from botorch_epal.optimizer import AdaptiveEpsilonPAL
from botorch_epal.result import printed

SAMPLERS = {"optuna": optuna.samplers.GPSampler, "tpe": optuna.samplers.TPESampler}
METHODS = tuple(f"{name}-{ask}" for ask in ("pick", "front") for name in ("epal", *SAMPLERS))
BUDGET, EARLY_LOOK = 50, 30
# In units of ε, a miss below which no table is better than another.
LEAST_MISS = 0.1


@dataclass(frozen=True)
class TuningJob:
    task: str
    method: str
    seed: int
    budget: int
    device: str = "cpu"

    @property
    def name(self) -> str:
        return f"{self.task}_{self.method}_budget{self.budget}_seed{self.seed}"

    @property
    def protocol(self) -> list[float]:
        return [self.budget]

    def __call__(self) -> dict[str, Any]:
        """Its `looks` hold the printed designs and the values that are claimed for them."""
        task, (name, ask) = load_task(self.task), self.method.split("-")
        f, trials, looks, clock = task.noisy(self.seed), list[Any](), [], Clock()
        with warnings.catch_warnings(action="ignore"):
            method = (Ours if name == "epal" else Study)(task, name, ask == "pick", self)
            for count in sorted({min(EARLY_LOOK, self.budget), self.budget}):
                with clock:
                    while len(trials) < count and (design := method.ask()):
                        trials.append([design, results := f(**design)])
                        method.tell(design, results)
                looks.append(_judged(task, method.answer(), ask == "pick") | {"budget": count})
        figures = {"trials": trials, "looks": looks, "seconds": clock.seconds}
        return vars(self) | {"protocol": self.protocol} | figures


class Ours:
    def __init__(self, task: Task, name: str, is_pick: bool, job: TuningJob) -> None:
        options = task.options | {"seed": job.seed, "max_evals": job.budget}
        if is_pick:
            options["prefer"] = {"best": "quality", "at_most": {"cost": task.cap}}
        else:
            options["ref_point"] = {"quality": task.median_quality}
        self._run, self._inputs = AdaptiveEpsilonPAL(**options), list(task.sizes)

    def ask(self) -> dict[str, int] | None:
        return next(iter(self._run.ask().to_dict("records")), None)

    def tell(self, design: dict[str, int], results: dict[str, float]) -> None:
        self._run.tell([design | results])

    def answer(self) -> dict[str, Any]:
        shown = printed(result := self._run.result())
        designs = shown.to_frame()[self._inputs].to_dict("records")
        figures = {"chance": shown.chance, "stopped": result.converged}
        return {"designs": designs, "claims": shown.Y.tolist()} | figures


class Study:
    """It starts from our first designs, and answers with its best trials as they were seen.

    Its values are in units of ε, so it gets the logarithms that a relative ε gives us.
    """

    def __init__(self, task: Task, name: str, is_pick: bool, job: TuningJob) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._task, self._is_pick, self._has_model = task, is_pick, name == "optuna"
        self._median, self._cap = task.in_units([task.median_quality, task.cap])
        run = AdaptiveEpsilonPAL(**task.options, seed=job.seed)
        first = run.ask(run._run.settings.num_initial).to_dict("records")
        # TPE has no reference point, so it is told the median quality as a constraint.
        constraints = None if self._has_model and not is_pick else self._constraints
        sampler = SAMPLERS[name](seed=job.seed, n_startup_trials=1, constraints_func=constraints)
        directions = ["maximize"] * (1 if is_pick else 2)
        self._study = optuna.create_study(directions=directions, sampler=sampler)
        for design in first:
            self._study.enqueue_trial(design)

    def ask(self) -> dict[str, int]:
        self._trial = trial = self._study.ask()
        told: Any = nullcontext()
        if self._has_model and not self._is_pick and trial.number:
            dearest = min(t.values[1] for t in self._study.get_trials(False) if t.values)
            told = told_reference_point(self._study, np.array([self._median, dearest - 1]))
        with told:
            return {
                name: trial.suggest_categorical(name, range(size))
                if name in self._task.categories
                else trial.suggest_int(name, 0, size - 1)
                for name, size in self._task.sizes.items()
            }

    def tell(self, design: dict[str, int], results: dict[str, float]) -> None:
        self._trial.set_user_attr("Y", Y := list(results.values()))
        self._study.tell(self._trial, self._task.in_units(Y).tolist()[: 2 - self._is_pick])

    def answer(self) -> dict[str, Any]:
        best = self._study.best_trials[: 1 if self._is_pick else None]
        return {"designs": [t.params for t in best], "claims": [t.user_attrs["Y"] for t in best]}

    def _constraints(self, trial: Any) -> list[float]:
        quality, cost = self._task.in_units(trial.user_attrs["Y"])
        return [self._cap - cost if self._is_pick else self._median - quality]


def _judged(task: Task, answer: dict[str, Any], is_pick: bool) -> dict[str, Any]:
    """With its miss, and the most by which it claims too much, both in units of ε."""
    if not answer["designs"]:
        return answer | {"miss": math.inf, "overclaim": 0.0}
    truth, Y = task.in_units(task.truth), task.in_units(task.true_values(answer["designs"]))
    median, cap = task.in_units([task.median_quality, task.cap])
    if is_pick:
        best = truth[truth[:, 1] >= cap + 1, 0].max()  # of those with room to spare
        miss = best - Y[0, 0] if Y[0, 1] >= cap else math.inf
    else:
        miss = metrics.epsilon_indicator(torch.tensor(Y), torch.tensor(truth[truth[:, 0] > median]))
    overclaim = (task.in_units(answer["claims"]) - Y).max()
    return answer | {"miss": float(miss), "overclaim": float(overclaim)}


def run_tuning(
    names: Sequence[str] | None,
    methods: Sequence[str] | None,
    seeds: Sequence[int],
    budget: int | None,
    executor: Executor | None,
    output: Path,
) -> str:
    """Markdown: a table for picks and one for fronts."""
    if unknown := {*(methods or ())} - {*METHODS}:
        raise InputError(f"methods must be among {', '.join(METHODS)}; got {sorted(unknown)}.")
    jobs = [
        TuningJob(task, method, seed, budget or BUDGET)
        for seed in seeds
        for task in names or TASKS
        for method in methods or METHODS
    ]
    return summary(run_jobs(jobs, executor, output / "tuning"))


def summary(records: Records) -> str:
    picks, fronts = [], []
    for method, runs in grouped(records, "method").items():
        seconds = statistics.mean(run["seconds"] for run in runs)
        for budget, looks in grouped([x for run in runs for x in run["looks"]], "budget").items():
            misses, claims = (np.array([x[key] for x in looks]) for key in ("miss", "overclaim"))
            chance = np.mean([look.get("chance", math.nan) for look in looks])
            row = [method, str(budget), str(len(looks)), f"{(misses <= 1).mean():.0%}"]
            row.append("" if math.isnan(chance) else f"{chance:.0%}")
            if method.endswith("pick"):
                shares = ((claims > 2).mean(), np.isinf(misses).mean())
                picks.append([*row, *(f"{x:.0%}" for x in shares), f"{seconds:.1f}"])
            else:
                miss = statistics.geometric_mean(misses.clip(LEAST_MISS))
                fronts.append([*row, f"{miss:.2f}", f"{(claims > 5).mean():.0%}", f"{seconds:.1f}"])
    first = ["Method", "Trials", "Runs", "Within ε", "Printed chance"]
    tables = [
        ([*first, "Claims 2 ε too much", "Breaks the cap", "Whole run (s)"], picks),
        ([*first, "Miss (ε)", "Claims 5 ε too much", "Whole run (s)"], fronts),
    ]
    return "\n\n".join(markdown(header, rows) for header, rows in tables if rows)
