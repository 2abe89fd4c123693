"""Which model a run uses, and when its hyperparameters are refitted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.exceptions import InputError
from botorch_epal.models.defaults import DefaultModel, Hyperparameters
from botorch_epal.run.observations import Observations
from botorch_epal.run.settings import Settings
from botorch_epal.surrogates.surrogate import Surrogate
from botorch_epal.verdict import checks

ModelFactory: TypeAlias = Callable[[Tensor, Tensor], Model]

# Hyperparameters are refined when the data have grown by the first factor, and sought afresh at
# the second. A stop always seeks them afresh.
REFIT_GROWTH = 1.1
RESTART_GROWTH = 1.6


@dataclass(frozen=True)
class Modeler:
    """Makes a BoTorch model of some observations. Refitting returns a new modeler."""

    settings: Settings
    model: str | ModelFactory
    hyperparameters: Hyperparameters | None = None
    fitted_at: int = 0  # numbers of observations
    restarted_at: int = 0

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
        n = len(data)
        restart = restart or n >= RESTART_GROWTH * self.restarted_at
        is_due = surprised and n > self.fitted_at or n >= REFIT_GROWTH * self.fitted_at
        if self.is_current(data) or not (restart or is_due):
            return self
        # A constant output has no scale of its own.
        epsilon, scale = self.settings.epsilon, data.Y.new_ones(data.Y.shape[-1])
        if epsilon is not None and epsilon.numel() in (1, len(scale)):
            scale = scale * epsilon
        fitted = self._default.fit(data.X, data.Y, data.Yvar, self.hyperparameters, restart, scale)
        restarted_at = n if restart else self.restarted_at
        return replace(self, hyperparameters=fitted, fitted_at=n, restarted_at=restarted_at)

    def build(self, data: Observations) -> Model:
        if isinstance(self.model, str):
            assert self.hyperparameters is not None
            return self._default.build(data.X, data.Y, data.Yvar, self.hyperparameters)
        usable, device = data[~data.failed], data.X.device
        with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
            torch.random.default_generator.manual_seed(self.settings.seed)
            return self.model(usable.X, usable.Y)

    @property
    def _default(self) -> DefaultModel:
        space = self.settings.space
        return DefaultModel(
            multitask=self.model == "multitask",
            low=space.low,
            width=space.scale,
            is_categorical=space.is_categorical,
            categories=space.categories,
            pool_size=space.size,
        )
