"""When the default model is refitted. A fit depends on the results, in order, and on nothing else.

Hyperparameters are fitted to the results up to the last rung of a fixed ladder, and the model is
then conditioned on all of them. So a run, the same run loaded, and `fit_model` on its results are
one model, however the results were told.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from functools import cached_property
from typing import Protocol, TypeVar

import torch

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.models.training_set import Fitted, TrainingSet
from botorch_epal.engine.surrogates import checks
from botorch_epal.engine.surrogates.conditioned import check_size
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.utils.remembered import Remembered
from botorch_epal.engine.utils.tensors import digest, map_tensors
from botorch_epal.exceptions import FitWarning, InputError, warn

_remembered: Remembered[Fitted] = Remembered(16)


class _HasSurrogate(Protocol):
    @property
    def surrogate(self) -> Surrogate: ...


ModelType = TypeVar("ModelType", bound=_HasSurrogate)


def fit_on_ladder(
    fitter: type[Fitted], data: TrainingSet, conditioned: Callable[[Fitted], ModelType]
) -> ModelType:
    """The model of all the data, under the latest fit that they don't contradict."""
    n, ladder = len(data.X), _Ladder(fitter, data)
    check_size(n * data.num_tasks, data.num_tasks)
    rungs = ladder.rungs(TRUST.rung_steps, 2)
    if not rungs or not (fitted := ladder.climb(rungs)).scaling.explains(data.Y):
        return conditioned(ladder.fit(n))
    model, finer = conditioned(fitted), ladder.rungs(TRUST.surprised_rung_steps, 1)[-1]
    if finer > rungs[-1]:
        errors = model.surrogate.forecast_errors(min(n - rungs[-1], TRUST.checked_results))
        if checks.is_surprising(errors):
            fitted = ladder.fit(finer)
            return conditioned(fitted if fitted.scaling.explains(data.Y) else ladder.fit(n))
    return model


class _Ladder:
    def __init__(self, fitter: type[Fitted], data: TrainingSet) -> None:
        self._fitter, self._data = fitter, data

    def rungs(self, steps: int, least: int) -> list[int]:
        """The ladder's rungs up to the number of results, less those with too few for a fit."""
        rungs = [0]
        while (higher := rungs[-1] + max(least, rungs[-1] // steps)) <= len(self._data.X):
            rungs.append(higher)
        return [rung for rung in rungs if rung > self._too_few]

    def climb(self, rungs: list[int]) -> Fitted:
        """The fit at the last of these rungs."""
        return self.fit(rungs[-1], rungs[:-1] if (len(rungs) - 1) % TRUST.restart_every else None)

    def fit(self, size: int, below: list[int] | None = None) -> Fitted:
        """The fit of the first `size` results, which starts from that at the rungs `below` if
        it can.

        The latest few are remembered, to save time.
        """
        data, geometry = self._data.rows(slice(size)), self._data.geometry
        warp = (getattr(geometry.warp, field.name) for field in fields(geometry.warp))
        values = digest(
            data.X, data.Y, data.Yvar, data.fallback_scale, geometry.on_log_scale, *warp
        )
        key = (values, self._fitter, data.is_multitask, geometry.is_pool, data.X.device, not below)
        if (fitted := _remembered.get(key)) is not None:
            return fitted
        previous = self.climb(below) if below and self._has_like_spread(below[-1], size) else None
        if previous is not None and not previous.scaling.explains(data.Y):
            previous = None
        try:
            # What is remembered must not share memory with the caller, or its inference mode.
            own = map_tensors(data, lambda _, x: x.clone())
            return _remembered.keep(key, self._fitter.of(own, previous))
        except (ArithmeticError, torch.linalg.LinAlgError) as error:
            return self._earlier_fit(size, error)

    @cached_property
    def _too_few(self) -> int:
        return int(((~self._data.Y.isnan()).cumsum(0).amin(-1) < TRUST.fewest_values).sum())

    def _has_like_spread(self, earlier: int, later: int) -> bool:
        parts = (self._data.Y[:size] for size in (earlier, later))
        before, after = ((Y - Y.nanmean(0)).square().nanmean(0).sqrt() for Y in parts)
        return bool((after <= TRUST.restart_spread * before).all())

    def _earlier_fit(self, size: int, error: Exception) -> Fitted:
        advice = "Check the data for outliers, or pass noise_std."
        rungs = [rung for rung in self.rungs(TRUST.rung_steps, 2) if rung < size]
        if not rungs or not (fitted := self.climb(rungs)).scaling.explains(self._data.Y):
            raise InputError(f"Fitting the model failed ({error}). {advice}") from error
        warn(
            f"Fitting the model failed ({error}), so the last hyperparameters are kept. {advice}",
            FitWarning,
        )
        return fitted
