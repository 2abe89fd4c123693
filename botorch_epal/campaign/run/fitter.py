"""From a run's results to a BoTorch model: the default one, or the user's own."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_epal.campaign.options.settings import Settings
from botorch_epal.engine.models.default import DefaultModel, Fitted
from botorch_epal.engine.models.schedule import fit_on_ladder
from botorch_epal.engine.models.single import SingleFit
from botorch_epal.engine.models.training_set import Geometry, TrainingSet
from botorch_epal.engine.observations import Observations
from botorch_epal.engine.utils.tensors import median, seeded
from botorch_epal.exceptions import InputError

ModelFactory: TypeAlias = Callable[[Tensor, Tensor], Model]

# A value this many times further out than both ε and three quarters of the others would leave no
# digits for them in a fit.
UNUSABLE = 1e9


@dataclass(frozen=True)
class Fitter:
    settings: Settings
    model: str | ModelFactory
    # Hyperparameters from an earlier format of checkpoints. They serve until the results change.
    saved: dict[str, Any] | None = None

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

    def fit(self, data: Observations, kernel: type[Fitted]) -> Model:
        """The model of the `usable` data. `kernel` says which default model that is."""
        if not isinstance(self.model, str):
            usable = data[~data.failed]
            with seeded(self.settings.seed, data.X.device), torch.enable_grad():
                return self.model(usable.X, usable.Y)
        settings, (X, Y, Yvar) = self.settings, data.columns().values()
        space, known = settings.model_space, settings.names.known_outputs
        geometry = Geometry(space.warp, space.on_log_scale, space.size is not None)
        groups = self._groups(Y.shape[-1])
        conditioned = partial(
            DefaultModel, X=X, Y=Y, Yvar=Yvar, known=known, conditions=settings.conditions
        )
        if (saved := self.saved) is not None:
            fit = (saved["nu"], list(saved["values"]), saved["shift"], saved["scale"])
            return conditioned(SingleFit(geometry, groups, *fit))
        training = TrainingSet(geometry, groups, X, Y, Yvar, self._fallback_scale(Y))
        return fit_on_ladder(kernel, training, conditioned)

    def usable(self, data: Observations) -> Observations:
        """The data, less values that no model could be fitted to."""
        unusable = is_unusable(data.Y, self._fallback_scale(data.Y))
        return replace(data, Y=data.Y.masked_fill(unusable, torch.nan))

    def _groups(self, k: int) -> list[slice]:
        """The outputs that share a kernel."""
        known = self.settings.names.known_outputs
        if self.model == "independent":
            return [slice(j, j + 1) for j in range(k) if j not in known]
        runs = [
            list(run)
            for is_known, run in itertools.groupby(range(k), known.__contains__)
            if not is_known
        ]
        return [slice(run[0], run[-1] + 1) for run in runs]

    def _fallback_scale(self, Y: Tensor) -> Tensor:
        """A constant output has no scale of its own."""
        epsilon, scale = self.settings.epsilon, Y.new_ones(Y.shape[-1])
        fits = epsilon is not None and epsilon.numel() in (1, len(scale))
        return scale * epsilon if epsilon is not None and fits else scale


def is_unusable(Y: Tensor, scale: Tensor) -> Tensor:
    """`n x k`. `scale` is the least difference that matters in each output."""
    if not len(Y):
        return Y > 0
    distance = (Y - median(Y)).abs()
    typical = distance.nanquantile(0.75, dim=0, interpolation="lower").maximum(scale)
    return (Y.abs() > 1e140) | ((distance > UNUSABLE * typical) & (len(Y) > 4))
