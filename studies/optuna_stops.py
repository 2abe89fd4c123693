"""A study beside `find_pareto_set` and `GPSampler`: `python studies/optuna_stops.py [SEEDS]`."""

from __future__ import annotations

import functools
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import optuna
import torch
from botorch.test_functions import BraninCurrin
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.svm import SVC

from botorch_epal import ParetoResult, Real, find_pareto_set, metrics
from botorch_epal.engine.methods.dominance import pareto_front
from botorch_epal.optuna import EpsilonPALSampler, certify_study

FIRST_SEED, BUDGET = 100, 150
DIGITS = train_test_split(*load_digits(return_X_y=True), train_size=400, random_state=0)


def svm(C: float, gamma: float) -> dict[str, float]:
    X, X_test, y, y_test = DIGITS
    model = SVC(C=C, gamma=gamma).fit(X / 16, y)
    return {"error": 1 - model.score(X_test[:500] / 16, y_test[:500]), "size": len(model.support_)}


def branin_currin(a: float, b: float) -> dict[str, float]:
    values = BraninCurrin()(torch.tensor([[a, b]], dtype=torch.float64))[0].tolist()
    return dict(zip(("branin", "currin"), values, strict=True))


@dataclass(eq=False)
class Task:
    """Both objectives are exact, and to be minimised."""

    f: Callable[..., dict[str, float]]
    space: dict[str, Real]
    epsilon: dict[str, float]
    side: int  # of the grid that stands for all designs

    @functools.cached_property
    def front(self) -> torch.Tensor:
        axes = [
            (np.geomspace if x.log else np.linspace)(x.low, x.high, self.side)
            for x in self.space.values()
        ]
        return pareto_front(self.values(np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)))

    def values(self, X: np.ndarray) -> torch.Tensor:
        return -torch.tensor([list(self.f(*x).values()) for x in X.tolist()], dtype=torch.float64)

    def error(self, result: ParetoResult) -> float:
        found = self.values(result.to_frame()[list(self.space)].to_numpy())
        return metrics.epsilon_indicator(found, self.front, result.epsilon)

    def study(self, sampler: Any, n_trials: int) -> tuple[optuna.Study, list[float]]:
        """With the mean and the median of the sampler's seconds a trial, once a model leads."""
        spent, marks = [0.0], []

        def objective(trial: optuna.Trial) -> list[float]:
            x = [trial.suggest_float(k, r.low, r.high, log=r.log) for k, r in self.space.items()]
            start, values = time.thread_time(), self.f(*x)
            spent[0] += time.thread_time() - start
            return list(values.values())

        study = optuna.create_study(directions=["minimize"] * 2, sampler=sampler)
        study.set_metric_names(list(self.epsilon))
        callbacks = [lambda *_: marks.append(time.thread_time() - spent[0])]
        study.optimize(objective, n_trials, callbacks=callbacks)
        seconds = np.diff(marks)[5:]
        return study, [float(seconds.mean()), float(np.median(seconds))]


TASKS = {
    "An SVM on digits": Task(
        svm,
        {"C": Real(0.1, 1000, log=True), "gamma": Real(1e-3, 1, log=True)},
        {"error": 0.02, "size": 15},
        24,
    ),
    "BraninCurrin": Task(
        branin_currin, {"a": Real(0, 1), "b": Real(0, 1)}, {"branin": 1, "currin": 0.25}, 150
    ),
}


def compare(task: Task, seed: int) -> list[float]:
    """Trials, error and stop of the study and of the run, and both samplers' seconds a trial."""
    options: dict[str, Any] = {"epsilon": task.epsilon, "noise_std": 0, "seed": seed}
    study, ours = task.study(EpsilonPALSampler(**options), BUDGET)
    run = find_pareto_set(task.f, task.space, maximize=False, max_evals=BUDGET, **options)
    peer = optuna.samplers.GPSampler(seed=seed, n_startup_trials=6, deterministic_objective=True)
    theirs = task.study(peer, len(study.trials))[1]
    figures = [(x.num_evals, task.error(x), x.converged) for x in (certify_study(study), run)]
    return [*figures[0], *figures[1], *ours, *theirs]


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    seeds = range(FIRST_SEED, FIRST_SEED + (int(sys.argv[1]) if len(sys.argv) > 1 else 5))
    for name, task in TASKS.items():
        table = np.array([compare(task, seed) for seed in seeds]).T
        for way, (trials, error, stopped) in (("study", table[:3]), ("run", table[3:6])):
            print(
                f"{name}, {way}: {stopped.sum():.0f} stops, {(stopped * error > 1).sum()} false;",
                f"{statistics.geometric_mean(trials):.1f} trials; worst error {error.max():.2f} ε",
            )
        seconds = table[6:].mean(-1).reshape(2, 2).T
        for kind, (ours, theirs) in zip(("mean", "median"), seconds, strict=True):
            print(f"{name}, {kind}: {ours:.3f} s against {theirs:.3f} s, {theirs / ours:.1f}×")
