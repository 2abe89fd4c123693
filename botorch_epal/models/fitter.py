"""Which model a run uses, and when its hyperparameters are refitted."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.exceptions import FitWarning, InputError, warn
from botorch_epal.models.averaged import AveragedModel
from botorch_epal.models.single import FIT_FAILED, Hyperparameters, SingleFitModel
from botorch_epal.options.settings import Settings
from botorch_epal.record.observations import Observations
from botorch_epal.surrogates.conditioned import check_size
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.utils.tensors import seeded
from botorch_epal.verdict import checks

ModelFactory: TypeAlias = Callable[[Tensor, Tensor], Model]

# A single fit is refined when the data have grown by the first factor, and sought afresh at the
# second. A stop always seeks it afresh.
REFIT_GROWTH = 1.1
RESTART_GROWTH = 1.6
# An averaged model is fitted afresh on a coarse ladder, and after a surprise on a fine one.
COARSE, FINE = 8, 24


@dataclass(frozen=True)
class Modeler:
    """Makes a model of some observations. Refitting returns a new modeler."""

    settings: Settings
    model: str | ModelFactory
    hyperparameters: Hyperparameters | None = None
    fitted_at: int = 0  # numbers of observations
    restarted_at: int = 0
    # Fits of the first so many observations. Each depends on those alone, so none is saved.
    averaged: tuple[tuple[int, AveragedModel], ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self.model, Model):
            raise InputError(
                "model must be a function (train_X, train_Y) -> Model, got a "
                f"{type(self.model).__name__}. For a fitted model use qEpsilonPAL or certify."
            )
        if not callable(self.model) and self.model not in ("independent", "multitask"):
            raise InputError(
                f"model must be 'independent', 'multitask' or a callable, got {self.model!r}."
            )

    @property
    def is_default(self) -> bool:
        return isinstance(self.model, str)

    @property
    def is_averaged(self) -> bool:
        return self.is_default and self.settings.method == "paths"

    def is_current(self, data: Observations) -> bool:
        return not self.is_default or self.restarted_at == len(data)

    def is_surprised(self, surrogate: Surrogate, data: Observations) -> bool:
        """By the results since the last fit."""
        unseen = min(len(data) - self.fitted_at, checks.MIN_CHECKS)
        if not self.is_default or not unseen:
            return False
        return checks.is_surprising(surrogate.forecast_errors(unseen))

    def refit(self, data: Observations, surprised: bool = False, restart: bool = False) -> Modeler:
        """Refit if that is due."""
        if self.is_default:
            tasks = data.Y.shape[-1] if self.model == "multitask" else 1
            check_size(len(data) * tasks, tasks)
        if self.is_averaged:
            steps = math.inf if restart else FINE if surprised else COARSE
            if surprised and _last_rung(len(data), steps) <= self.fitted_at:
                return self
            return self._refit_averaged(data, steps)
        n = len(data)
        restart = restart or n >= RESTART_GROWTH * self.restarted_at
        is_due = surprised and n > self.fitted_at or n >= REFIT_GROWTH * self.fitted_at
        if self.is_current(data) or not (restart or is_due):
            return self
        scale = self.fallback_scale(data)
        fitted = self._single.fit(data.X, data.Y, data.Yvar, self.hyperparameters, restart, scale)
        restarted_at = n if restart else self.restarted_at
        return replace(self, hyperparameters=fitted, fitted_at=n, restarted_at=restarted_at)

    def build(self, data: Observations) -> Model:
        if self.is_averaged:
            return dict(self.averaged)[self.fitted_at].build(data.X, data.Y, data.Yvar)
        if isinstance(self.model, str):
            assert self.hyperparameters is not None
            return self._single.build(data.X, data.Y, data.Yvar, self.hyperparameters)
        usable = data[~data.failed]
        with seeded(self.settings.seed, data.X.device), torch.enable_grad():  # it may fit its model
            return self.model(usable.X, usable.Y)

    def surrogate(self, data: Observations) -> Surrogate:
        if self.is_averaged:
            return dict(self.averaged)[self.fitted_at].surrogate(data.X, data.Y, data.Yvar)
        surrogate = Surrogate.read(
            self.build(data), self.settings.probes, check=not self.is_default
        )
        if len(data) and surrogate.num_outputs != data.Y.shape[-1]:
            raise InputError(
                f"model must have the {data.Y.shape[-1]} outputs of Y, got {surrogate.num_outputs}."
            )
        return surrogate

    def surrogate_of_first(self, data: Observations, count: int) -> Surrogate:
        return self.surrogate(data[~data.failed][:count])

    def _refit_averaged(self, data: Observations, steps: float) -> Modeler:
        """Fit the rows up to a fixed ladder's last rung, so that the order of telling is lost.

        The data grow by about one part in `steps` from one rung to the next.
        """
        n, fits = len(data), dict(self.averaged)
        size = _last_rung(n, steps)
        if size <= 4 or ((~data.Y[:size].isnan()).sum(0) <= 2).any():
            size = n
        if size not in fits:
            known, multitask = data[:size], self.model == "multitask"
            columns = (known.X, known.Y, known.Yvar, self.fallback_scale(data))
            try:
                fits[size] = AveragedModel.fit(self.settings.model_space, multitask, *columns)
            except (ArithmeticError, ValueError) as error:
                if not fits or not fits[self.fitted_at].explains(data.Y):
                    raise
                warn(FIT_FAILED.format(error), FitWarning)
                fits[size] = fits[self.fitted_at]
        rungs = (size, _last_rung(n, COARSE), _last_rung(n, FINE))
        kept = tuple((count, fit) for count, fit in fits.items() if count in rungs)
        modeler = replace(self, averaged=kept, fitted_at=size, restarted_at=size)
        return modeler if fits[size].explains(data.Y) else modeler._refit_averaged(data, math.inf)

    def fallback_scale(self, data: Observations) -> Tensor:
        """A constant output has no scale of its own."""
        epsilon, scale = self.settings.epsilon, data.Y.new_ones(data.Y.shape[-1])
        fits = epsilon is not None and epsilon.numel() in (1, len(scale))
        return scale * epsilon if epsilon is not None and fits else scale

    @property
    def _single(self) -> SingleFitModel:
        space = self.settings.model_space
        multitask, is_pool = self.model == "multitask", space.size is not None
        return SingleFitModel(multitask, space.low, space.scale, space.is_categorical, is_pool)


def _last_rung(n: int, steps: float) -> int:
    rung, least = 0, 2 if steps == COARSE else 1
    while (higher := rung + max(least, int(rung / steps))) <= n:
        rung = higher
    return rung
