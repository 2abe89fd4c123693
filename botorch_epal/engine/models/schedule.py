"""When the default model is refitted. A fit depends on the results, in order, and on nothing else.

Hyperparameters are fitted to the results up to the last rung of a fixed ladder, and the model is
then conditioned on all of them. So a run, the same run loaded, and `fit_model` on its results are
one model, however the results were told. The fits at the rungs below also give true forecasts: a
result's error under hyperparameters that had not seen it.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from botorch_epal.engine.constants import TRUST
from botorch_epal.engine.models.training_set import Fitted, TrainingSet
from botorch_epal.engine.surrogates import checks
from botorch_epal.engine.surrogates.conditioned import check_size
from botorch_epal.engine.surrogates.surrogate import Surrogate
from botorch_epal.engine.surrogates.track_record import TrackRecord
from botorch_epal.engine.utils.tensors import digest, map_tensors
from botorch_epal.exceptions import FitWarning, InputError, warn


@lru_cache(maxsize=32)
def _remembered(key: Hashable) -> dict[str, Any]:
    """What has been worked out for one fit's results. Threads share it, and it only saves time."""
    return {}


class _HasSurrogate(Protocol):
    @property
    def surrogate(self) -> Surrogate: ...


ModelType = TypeVar("ModelType", bound=_HasSurrogate)


def fit_on_ladder(
    fitter: type[Fitted], data: TrainingSet, conditioned: Callable[[Fitted], ModelType]
) -> ModelType:
    """The model of all the data, under the latest fit that they don't contradict."""
    n, ladder = len(data.X), _Ladder(fitter, data)
    check_size(data.size * data.num_tasks, data.num_tasks)
    rungs = ladder.rungs(TRUST.rung_steps, 2)
    if not rungs or not (fitted := ladder.climb(rungs)).scaling.explains(data.Y):
        return conditioned(ladder.judged(ladder.fit(n), n))
    model = conditioned(ladder.judged(fitted, rungs[-1]))
    finer = max(ladder.rungs(TRUST.surprised_rung_steps, 1), default=0)
    if finer > rungs[-1]:
        errors = model.surrogate.forecast_errors(min(n - rungs[-1], TRUST.checked_results))
        if checks.is_surprising(errors):
            del model  # its factors may be large
            size = finer if ladder.fit(finer).scaling.explains(data.Y) else n
            return conditioned(ladder.judged(ladder.fit(size), size))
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
        data, known = self._data.rows(slice(size)), _remembered(self._key(size))
        if (key := "climbed" if below else "fresh") in known:
            return known[key]
        previous = self.climb(below) if below and self._has_like_spread(below[-1], size) else None
        if previous is not None and not previous.scaling.explains(data.Y):
            previous = None
        try:
            # What is remembered must not share memory with the caller, or its inference mode.
            own = map_tensors(data, lambda _, x: x.clone())
            return known.setdefault(key, self._fitter.of(own, previous))
        except (ArithmeticError, torch.linalg.LinAlgError) as error:
            return self._earlier_fit(size, error)

    def judged(self, fitted: Any, size: int) -> Fitted:
        """That fit of the first `size` results, with the errors of the fits before it.

        Among very many results, no single one moves a fit, so its own errors serve.
        """
        known = _remembered(self._key(size))
        if (judged := known.get("judged")) is not None and judged[0] is fitted:
            return judged[1]
        data, rungs = self._data.rows(slice(size)), self.rungs(TRUST.rung_steps, 2)
        rungs = [rung for rung in rungs if rung < size <= TRUST.fitted_designs]
        errors, end = torch.nan * data.Y, size
        for i in reversed(range(len(rungs))[-TRUST.judged_fits :]):
            earlier, told = self.climb(rungs[: i + 1]), data.rows(slice(end))
            if earlier.scaling.explains(told.Y):
                z = torch.cat([process.errors_in_turn() for process in earlier.processes(told)])
                errors[rungs[i] : end] = z.view(errors.shape[-1], -1).T[rungs[i] - end :]
            if (~errors.isnan()).sum(0).min() >= TrackRecord.width():
                break
            end = rungs[i]
        record = TrackRecord.of(errors, (~data.Y.isnan() & data.is_target.unsqueeze(-1)).sum(0))
        known["judged"] = judged = fitted, replace(fitted, track_record=record)
        return judged[1]

    def _key(self, size: int) -> Hashable:
        data, tensors = self._data.rows(slice(size)), dict[str, Tensor]()
        map_tensors(data, tensors.setdefault)
        values = (digest(*tensors.values()), *(x.shape for x in tensors.values()))
        return values, self._fitter, data.is_multitask, data.geometry.is_pool, data.X.device

    @cached_property
    def _too_few(self) -> int:
        return int(((~self._data.Y.isnan()).cumsum(0).amin(-1) < TRUST.fewest_values).sum())

    def _has_like_spread(self, earlier: int, later: int) -> bool:
        parts = (self._data.Y[:size] for size in (earlier, later))
        before, after = ((Y - Y.nanmean(0)).square().nanmean(0).sqrt() for Y in parts)
        return bool((after <= TRUST.restart_spread * before).all())

    def _earlier_fit(self, size: int, error: Exception) -> Fitted:
        advice = "Check the results for outliers, or state their noise."
        rungs = [rung for rung in self.rungs(TRUST.rung_steps, 2) if rung < size]
        if not rungs or not (fitted := self.climb(rungs)).scaling.explains(self._data.Y):
            raise InputError(f"Fitting the model failed ({error}). {advice}") from error
        warn(
            f"Fitting the model failed ({error}), so the last hyperparameters are kept. {advice}",
            FitWarning,
        )
        return fitted
