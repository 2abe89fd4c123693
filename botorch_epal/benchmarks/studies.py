"""Optuna's samplers as baselines."""

from __future__ import annotations

import importlib
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
import optuna
import torch
from torch import Tensor

from botorch_epal.benchmarks.problems import Instance
from botorch_epal.engine.spaces.pool import Pool
from botorch_epal.engine.utils.tensors import like, rows_in

SAMPLERS = ("optuna", "optuna-untold", "tpe")


class OptunaStudy:
    """One of `SAMPLERS`. Under a preference its one objective is the worth, and limits constrain.

    `GPSampler` has no argument for a reference point or for the size of the noise. So unless it is
    untold, ours takes the place of the point that it works out, and it knows whether there is any
    noise. In a table it suggests a level of each input, and gets the nearest choice that is left.
    """

    def __init__(self, name: str, problem: Instance, seed: int) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._problem, wanted = problem, problem.wanted
        is_constrained = problem.tolerance is not None or wanted is not None and wanted.at_least
        common: Any = {
            "seed": seed,
            "constraints_func": _constraints_of if is_constrained else None,
        }
        is_exact = name == "optuna" and problem.tells_noise and not problem.noise_std.any()
        sampler = (
            optuna.samplers.TPESampler(**common)
            if name == "tpe"
            else optuna.samplers.GPSampler(
                n_startup_trials=1, deterministic_objective=is_exact, **common
            )
        )
        self._is_told = name == "optuna" and wanted is None
        m = len(problem.epsilon) if wanted is None else 1
        self._study = optuna.create_study(directions=["maximize"] * m, sampler=sampler)
        self._limits = problem.bounds.T.tolist()
        if problem.choices is not None:
            self._levels = [column.unique() for column in problem.choices.T]
            self._limits = [[0, len(levels) - 1] for levels in self._levels]
            self._ranks = Pool(self._encode(problem.choices), list(problem.cat_dims), None)

    def ask(self, X_measured: Tensor, q: int) -> Tensor:
        """The earlier trials of a batch are running while the later ones are suggested."""
        point, trials, suggested = self._problem.ref_point.cpu().numpy(), [], []
        with told_reference_point(self._study, point) if self._is_told else nullcontext():
            for _ in range(q):
                trials.append(self._study.ask())
                suggested.append(self._suggest(trials[-1]))
        for trial in trials:  # `tell` enters the real ones
            self._study.tell(trial, state=optuna.trial.TrialState.FAIL)
        if (choices := self._problem.choices) is None:
            return like(suggested, X_measured)
        taken, places = X_measured, self._ranks.embed(self._ranks.rows)
        for x in self._ranks.embed(like(suggested, X_measured)):
            distance = (places - x).norm(dim=-1).masked_fill(rows_in(choices, taken), torch.inf)
            taken = torch.cat([taken, choices[distance.argmin(), None]])
        return taken[len(X_measured) :]

    def tell(self, X: Tensor, Y: Tensor) -> None:
        kind = float if self._problem.choices is None else int
        told = (self._encode(X), *self._problem.as_told(Y))
        for x, values, constraints in zip(*(part.tolist() for part in told), strict=True):
            self._study.enqueue_trial({str(i): kind(value) for i, value in enumerate(x)})
            self._suggest(trial := self._study.ask())
            trial.set_user_attr("constraints", constraints)
            self._study.tell(trial, values)

    def _suggest(self, trial: Any) -> list[float]:
        suggest = trial.suggest_float if self._problem.choices is None else trial.suggest_int
        return [
            trial.suggest_categorical(str(i), range(high + 1))
            if i in self._problem.cat_dims
            else suggest(str(i), low, high)
            for i, (low, high) in enumerate(self._limits)
        ]

    def _encode(self, X: Tensor) -> Tensor:
        if self._problem.choices is None:
            return X
        return torch.stack(list(map(torch.searchsorted, self._levels, X.T.contiguous())), -1).to(X)


def told_reference_point(study: Any, ref_point: np.ndarray) -> AbstractContextManager:
    """For `GPSampler`. Its own point serves until a result beats ours, since it needs one."""
    acqf: Any = importlib.import_module("optuna._gp.acqf")
    partition = acqf.get_non_dominated_box_bounds
    Y = np.array([trial.values for trial in study.get_trials(False) if trial.values])
    # It standardises the results, and minimises.
    ours = (Y.mean(0) - ref_point) / Y.std(0).clip(1e-10)

    def from_ours(front: np.ndarray, own: np.ndarray) -> Any:
        counts = (front < ours).all(-1)
        return partition(front[counts], ours) if counts.any() else partition(front, own)

    return patch.object(acqf, "get_non_dominated_box_bounds", from_ours)


def _constraints_of(trial: Any) -> list[float]:
    return trial.user_attrs.get("constraints", [])
